"""Changing a campaign that is under way, with no run lost."""
