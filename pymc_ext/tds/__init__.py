"""Hydrogen traps from thermal desorption spectra, in physical units: ``pck tds`` from Python.

An experiment file describes a specimen, the stages that it goes through, and its measured spectra.
`fit` finds how many traps explain them, with each trap's binding energy and density.
`simulate` computes the spectra of given traps.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

__all__ = ["fit", "simulate"]

if TYPE_CHECKING:
    from pymc_ext.tds.experiment import read_experiment
    from pymc_ext.tds.inference import fit, fit_experiment
    from pymc_ext.tds.simulation import read_simulation, simulate, write_simulation
else:
    __getattr__, __dir__ = lazy_names(__name__)
