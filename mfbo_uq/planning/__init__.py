"""The choice of the next run."""
