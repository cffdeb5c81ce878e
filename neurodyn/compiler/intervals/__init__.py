"""Traced functions as exact formulas over the reals, and rigorous bounds on them over boxes.

`_translate.py` builds the expressions of `_formula.py`, and `_calculus.py` differentiates them.
`_enclosure.py` bounds them, with the interval arithmetic of `_interval.py` and the affine
arithmetic of `_affine.py`. `_rays.py` expands them about a point. Every proof relies on these
files.
"""

from ._affine import AffineForm, weighted
from ._branches import branch
from ._calculus import Differentiator, rebuilt, substituted
from ._deadline import OutOfTime, time_limit
from ._enclosure import Enclosure
from ._formula import (
    ZERO,
    Formula,
    between,
    combine,
    given,
    guards_of,
    in_order,
    inner,
    node,
    number,
    undefined,
    variables,
)
from ._interval import TINY, Interval, positive_definite
from ._rays import RadialSeries
from ._translate import formulas_match_jax, translate

__all__ = [
    "Differentiator",
    "Enclosure",
    "AffineForm",
    "Formula",
    "Interval",
    "OutOfTime",
    "RadialSeries",
    "TINY",
    "ZERO",
    "formulas_match_jax",
    "between",
    "branch",
    "combine",
    "given",
    "in_order",
    "inner",
    "node",
    "number",
    "positive_definite",
    "rebuilt",
    "guards_of",
    "substituted",
    "translate",
    "undefined",
    "time_limit",
    "variables",
    "weighted",
]
