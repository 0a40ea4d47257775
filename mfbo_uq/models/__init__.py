"""Kernels, likelihood, priors and the model built from them."""
