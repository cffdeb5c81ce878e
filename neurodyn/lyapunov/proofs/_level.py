"""The highest level of W under which both conditions hold, and which keeps off the box's faces.

Each box's key is a sure floor under W, at those of its points that break a condition or lie on a
face. The least key is therefore a proved level, whenever the search stops.
"""

from typing import NamedTuple

import numpy as np

from ...compiler.intervals import Form, weighted
from ._boxes import faces, joined, one_box
from ._budget import Budget
from ._conditions import Conditions
from ._cover import likely_breaches
from ._frontier import Frontier
from ._verdicts import Judge, why_open
from ._words import where

_MOST_FLAWS = 512


class Level(NamedTuple):
    """No level over `ceiling` is true of this W. `flaws` are low points that break a condition."""

    value: float
    ceiling: float
    limit: str
    flaws: np.ndarray
    cut_short: bool


def _floor(height: Form, change: Form) -> np.ndarray:
    """Where the change is not negative, W ≥ W − μ·change for μ ≥ 0. The best μ zeroes a slope."""
    weights = np.nan_to_num(np.maximum(height.slopes / change.slopes, 0), posinf=0)
    tilted = np.abs(height.slopes - weights[:, None] * change.slopes).sum(1)
    gains = np.nan_to_num(-weights * (change.centre + change.radius) - tilted, nan=-np.inf)
    weight = np.take_along_axis(weights, gains.argmax(0)[None], 0)[0]
    floor = weighted(0, (1, -1), (height, change.scaled(weight))).lo
    return np.where(height.lo > 0, np.fmax(floor, height.lo), height.lo)


class _Ceiling:
    """The lowest points seen that the region must leave out."""

    def __init__(self, conditions: Conditions) -> None:
        self.conditions, self.value, self.limit = conditions, np.inf, ""
        self.flaws, self._heights = np.zeros((0, len(conditions.system.sides))), np.zeros(0)

    def look(self, points: np.ndarray) -> None:
        system = self.conditions.system
        points, found = self.conditions.at(points)
        face = system.on_faces(points)
        broken = face | (found.hi[0] < 0) | (found.lo[1] > 0) | ~found.known[1]
        rows = np.flatnonzero(broken & found.known[0])
        if len(rows) and found.hi[0, i := rows[found.hi[0, rows].argmin()]] < self.value:
            slow = "stops falling at that rate" if self.conditions.rate else "stops falling"
            what = (
                f"V {slow}" if found.known[1, i] else self.conditions.bounds.fault(*points[[i, i]])
            )
            what = "V is lower than at the equilibrium" if found.hi[0, i] < 0 else what
            what = "it meets the edge of the box" if face[i] and found.hi[0, i] >= 0 else what
            self.value = float(found.hi[0, i])
            self.limit = f"{what}, near {where(system, points[i])}"
        heights = np.r_[self._heights, found.hi[0, rows]]
        kept = np.argsort(heights, kind="stable")[:_MOST_FLAWS]
        self.flaws, self._heights = np.r_[self.flaws, points[rows]][kept], heights[kept]


def highest_level(conditions: Conditions, budget: Budget, tolerance: float) -> Level:
    """It ends within a share `tolerance` of the ceiling, unless a box or the budget stops it."""
    system, ceiling, judge = conditions.system, _Ceiling(conditions), Judge(conditions)
    sides, walls = conditions.reach, faces(system.lower, system.upper)
    whole = one_box(system.lower, system.upper, -np.inf)
    ceiling.look(np.r_[walls.centres, likely_breaches(conditions)])
    frontier, stuck, short = Frontier(joined([whole, walls]), sides), np.inf, ""
    # Boxes over the target are dropped, and only the least of their keys is kept.
    dropped = np.inf
    while frontier.least < (target := min(ceiling.value, stuck) * (1 - tolerance)) and target > 0:
        if short := budget.ended(frontier.bytes):
            break
        boxes = frontier.split(min(conditions.bounds.batch(len(sides)), budget.left), target)
        height, change = forms = conditions.bounds.forms(boxes.lo, boxes.hi)
        solid = (boxes.lo < boxes.hi).all(1)
        floors = np.fmax(boxes.key, np.where(solid, _floor(height, change), height.lo))
        sure = solid & judge.settled(boxes, forms, solid & (floors < target))
        low = ~sure & (floors < target)
        dropped = min(dropped, floors[~sure & ~low].min(initial=np.inf))
        suspect = low & (~solid | ~(change.centre + change.radius < 0) | (height.centre < 0))
        ceiling.look(boxes.centres[suspect])
        frontier.keep(boxes._replace(key=floors).take(low))
        stuck, proved = frontier.stuck.least, max(min(frontier.least, target), 0)
        budget.spend(boxes.size, f"level {proved:.4g} of {ceiling.value:.4g}")
    value, limit = float(min(frontier.least, stuck, dropped)), short or ceiling.limit
    if not short and stuck < ceiling.value * (1 - tolerance):
        limit = why_open(conditions, next(iter(frontier)))
    if not short and value <= 0:
        limit += "; if that is a second well of V, make the box smaller"
    return Level(value, ceiling.value, limit, ceiling.flaws, bool(short))
