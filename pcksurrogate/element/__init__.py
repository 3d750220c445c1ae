"""One Polynomial-Chaos-Kriging model: basis, LAR selection, Kriging and compiled kernels."""
