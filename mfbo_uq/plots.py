"""Plots of a campaign. Each takes `ax=`, or makes a figure, and returns the axes."""

from mfbo_uq.report.fits import calibration, profile
from mfbo_uq.report.history import progress, spend
from mfbo_uq.report.maps import category_map, source_map
from mfbo_uq.report.sources import trust

__all__ = ["calibration", "category_map", "profile", "progress", "source_map", "spend", "trust"]
