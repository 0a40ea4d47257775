"""The terms that the kernels add up, each with its derivative."""
