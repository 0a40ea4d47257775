"""Runners and current results. Run each from the repository's root: python -m benchmarks.race."""
