"""Maximising over boxes, levels, constraints and pools."""
