"""The latent-map Gaussian process of the paper, and its fit."""
