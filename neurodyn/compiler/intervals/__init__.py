"""Traced functions as exact formulas over the reals, and rigorous bounds on them over boxes.

`_translate.py` builds the expressions of `_formula.py`, and `_calculus.py` differentiates them.
`_enclosure.py` bounds them, with the interval arithmetic of `_interval.py` and the affine
arithmetic of `_affine.py`. `_rays.py` expands them about a point. Every proof relies on these
files.
"""

from ._affine import Form, weighted
from ._branches import branch
from ._calculus import Calculus, rebuilt, substituted
from ._deadline import OutOfTime, until
from ._enclosure import Enclosure
from ._formula import (
    ZERO,
    Formula,
    between,
    combine,
    given,
    in_order,
    inner,
    node,
    number,
    risks_of,
    undefined,
    variables,
)
from ._interval import TINY, Interval, positive_definite
from ._rays import Rays
from ._translate import agrees, translate

__all__ = [
    "Calculus",
    "Enclosure",
    "Form",
    "Formula",
    "Interval",
    "OutOfTime",
    "Rays",
    "TINY",
    "ZERO",
    "agrees",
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
    "risks_of",
    "substituted",
    "translate",
    "undefined",
    "until",
    "variables",
    "weighted",
]
