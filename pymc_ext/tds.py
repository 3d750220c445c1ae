"""Hydrogen traps from thermal desorption spectra, in physical units: `pck tds` from Python."""

from pymc_ext.app.tds.experiment import simulate
from pymc_ext.app.tds.inference import fit

__all__ = ["fit", "simulate"]
