"""Hydrogen traps from thermal desorption spectra, in physical units: ``pck tds`` from Python.

An experiment file describes a specimen and its measured spectra. `fit` finds how many traps explain
them, with each trap's binding energy and density. `simulate` computes the spectra of given traps.
"""

from typing import TYPE_CHECKING

from pcksurrogate._support import lazy_names

__all__ = ["fit", "simulate"]

if TYPE_CHECKING:
    from pymc_ext.tds.experiment import read_experiment, simulate
    from pymc_ext.tds.inference import fit, fit_experiment
else:
    __getattr__, __dir__ = lazy_names(__name__)
