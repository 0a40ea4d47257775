"""The inputs of a new campaign, worked out from its tables."""
