"""Hydrogen traps from thermal desorption spectra, in physical units: ``pck tds`` from Python.

An experiment file describes a specimen, the stages that it goes through, and its measured spectra.
`fit` finds how many traps explain them, with each trap's binding energy and density.
`simulate` computes the spectra of given traps.
"""

import lazy_loader

__all__ = ["fit", "simulate"]

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
