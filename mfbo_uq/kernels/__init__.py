"""The terms that the kernels of `LMGP` add up, each with its derivative."""
