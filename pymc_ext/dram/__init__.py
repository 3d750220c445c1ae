"""Delayed-rejection adaptive Metropolis: the chain, and the PyMC step around it."""
