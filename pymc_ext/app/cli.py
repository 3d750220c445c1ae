"""The entry point that the ``pck`` script of an earlier installation calls."""

from pymc_ext.cli import main

__all__ = ["main"]
