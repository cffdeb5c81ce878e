"""How a study's attractors are marked and named in its plots."""

from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from .._text import counted, flatten, number, point, share_text
from ..integrate import Status
from ..studies import Study
from ..studies.attractors import Attractor
from ._style import dots, line

_MARKERS = {"minimum": "*", "saddle": "X", "maximum": "^", "degenerate": "D", "nash": "*"}
_MARKERS |= {"not nash": "X", "stable": "*", "unstable": "^", "neutral": "D"}
_NAMES = {"none": "answer", "unknown": "answer", "nash": "Nash point", "not nash": "not Nash"}
# More series than this cannot be told apart, so they are not named.
MOST_NAMED = 8
# Objectives under this may differ only by how nearly each run came to zero.
_NIL = 1e-10


def series(result: Study) -> np.ndarray:
    """Each start's attractor. Those at the floor of a noise come after the last."""
    rows = result._rows
    return np.where(rows.status == Status.NOISE_FLOOR, len(result.attractors), rows.attractor)


def mark(attractor: Attractor, index: int) -> dict[str, Any]:
    """The shape says what kind of point it is."""
    shape = _MARKERS.get(attractor.kind, "o")
    size = 13 if shape == "*" else 8
    return dots(index, marker=shape, ms=size, mec="black", mew=0.8, zorder=5)


def described(a: Attractor, named: list[Attractor]) -> str:
    """By its objective, or by its place if that would not tell it from another."""
    value = number(a.objective)
    alike = lambda b: number(b.objective) == value or max(abs(a.objective), abs(b.objective)) < _NIL
    placed = np.isnan(a.objective) or sum(map(alike, named)) > 1
    where = f" at {point(a.x, 2, 3)}" if placed else f", f = {value}"
    return (
        f"{_NAMES.get(a.kind, a.kind)}{'' if a.isolated else ' set'}{where}: {share_text(a.share)}"
    )


def study_key(
    result: Study, curves: bool = False, points: bool = False, marks: bool = True
) -> tuple[list, list]:
    """For each attractor, how its curves and its starts look, and its own mark."""

    def look(i: int) -> Line2D:
        own = (dots(i, ms=5) if points else {}) | (line(i) if curves else {})
        return Line2D([], [], **own)

    handles, labels = [], []
    for i, a in enumerate(result.attractors[:MOST_NAMED]):
        marked = marks and a.isolated and flatten(a.x).size > 1
        handles.append((look(i), Line2D([], [], **mark(a, i))) if marked else look(i))
        labels.append(described(a, result.attractors[:MOST_NAMED]))
    if rest := result.attractors[MOST_NAMED:]:
        handles.append(Line2D([], [], ls=""))
        labels.append(f"{counted(len(rest), 'other')}: {share_text(sum(a.share for a in rest))}")
    if floored := result.statuses.get("noise floor", 0):
        handles.append(look(len(result.attractors)))
        labels.append(f"at the noise floor: {share_text(floored / result.count)}")
    if unsolved := result.count - result.statuses.get("solved", 0) - floored:
        handles.append(look(-1))
        labels.append(f"unsolved: {share_text(unsolved / result.count)}")
    return handles, labels
