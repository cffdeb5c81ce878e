"""Traced functions as exact formulas over the reals, and sure bounds on them over boxes."""
