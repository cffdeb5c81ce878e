"""Results for a file that maximises f, which is solved by minimising −f."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from ..problems.optimality import KINDS
from ..search import Search
from ..solving import Solution
from ..studies import Comparison, Study

_Result = TypeVar("_Result", Solution, Comparison, Search, Study)
_OPPOSITE = {"minimum": "maximum", "maximum": "minimum"}


def as_maximisation(result: _Result) -> _Result:
    """The result with the values of f, and with the kind of point that each is for f.

    Multipliers stay as they are: for f, they are the slopes of the maximum in the right-hand sides.
    """
    # Subtracting from zero gives 0, where negating would print -0.
    if isinstance(result, Solution):
        kind = np.asarray(KINDS.index(_OPPOSITE.get(str(result.kind), str(result.kind))))
        return replace(result, objective=0 - result.objective, kind_code=kind)
    if isinstance(result, Search):
        return replace(result, objective=0 - result.objective, history=0 - result.history)
    if isinstance(result, Comparison):
        entries = [replace(entry, objective=0 - entry.objective) for entry in result.entries]
        return replace(result, entries=entries)
    attractors = [
        replace(a, objective=0 - a.objective, kind=_OPPOSITE.get(a.kind, a.kind))
        for a in result.attractors
    ]
    return replace(result, attractors=attractors)
