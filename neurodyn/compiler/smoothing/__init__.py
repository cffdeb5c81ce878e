"""Smoothing of nonsmooth functions, by a transformation of their jaxprs.

A kink is a point where a continuous function has no derivative, as in `abs`, `max`, a clip or a
norm at zero. `_analysis.py` finds those that depend on x, and `_transform.py` replaces each by a
smooth function of `_functions.py`. `_check.py` tests the result.
"""

from ._analysis import Trait, trait_union
from ._functions import soft_max
from ._smooth import smoothed, traits

__all__ = ["Trait", "smoothed", "soft_max", "traits", "trait_union"]
