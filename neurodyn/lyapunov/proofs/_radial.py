"""The test at an exact equilibrium where matrices say nothing, as for ẋ = −x³ or V = |x|.

With y = y* + r·d, for d on the faces of a box, W and its change are each a power of r times a
factor. Bounds on those factors, from r = 0 outwards, settle a whole box around y*.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...compiler.intervals import Enclosure, Formula, Interval, Rays, number, variables
from ._boxes import Boxes, faces
from ._budget import Budget
from ._frontier import Frontier
from ._rest import Rest, at_exactly
from ._system import System

_MOST_BOXES = 100_000
# Series make a formula many times larger, so none past this many parts is tried.
MOST_PARTS = 1_500


class Settled(NamedTuple):
    """A box around the equilibrium, on which both conditions hold."""

    lower: np.ndarray
    upper: np.ndarray

    def passes(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        return np.asarray(((self.lower <= lo) & (hi <= self.upper)).all(1))


def _factors(
    system: System, rest: Rest, energy: Formula, change: Formula, rate: float
) -> Enclosure | None:
    """Of W and of its change, in d and then r. None unless V tends to its own value at y*."""
    *ways, distance = variables(len(rest.entries) + 1)
    rays, none = Rays(distance), Fraction(0)
    pairs = zip(rest.entries, ways, system.sides, strict=True)
    lines = [{none: own, Fraction(1): way * number(side)} for own, way, side in pairs]
    value, fall = rays.series([energy, change], dict(zip(system.variables, lines, strict=True)))
    (base,), _ = at_exactly([energy], system.variables, rest.entries)
    height = rays.total([1, -1], [value, {none: base}])
    if min(height) <= 0:
        return None
    return Enclosure([rays.factor(height), rays.factor(rays.total([1, rate], [fall, height]))])


def settle_around(
    system: System, rest: Rest, energy: Formula, change: Formula, rate: float, budget: Budget
) -> Settled | None:
    if (factors := _factors(system, rest, energy, change, rate)) is None:
        return None
    sides = np.ones(len(system.sides) + 1)
    ways = faces(-sides[1:], sides[1:])
    ends = np.ones((ways.size, 1))
    frontier = Frontier(
        Boxes(np.c_[ways.lo, 0 * ends], np.c_[ways.hi, ends], 0 * ends[:, 0]), sides
    )
    reach, end = 1.0, budget.boxes + _MOST_BOXES
    holds = lambda found: (found.lo[0] > 0) & (found.hi[1] < 0)
    while frontier.least < reach and budget.boxes < end and not budget.ended(frontier.bytes):
        boxes = frontier.split(min(factors.batch(len(sides)), budget.left), reach)
        budget.spend(boxes.size, "at the equilibrium")
        boxes = boxes.take(~holds(factors.ranges(boxes.lo, boxes.hi)))
        boxes = boxes._replace(key=boxes.lo[:, -1])
        points = np.r_[boxes.centres, np.c_[boxes.centres[:, :-1], boxes.key]]
        reach = points[~holds(factors.ranges(points)), -1].min(initial=2 * reach) / 2
        frontier.keep(boxes)
        reach = min(reach, frontier.stuck.least)
    radius = (Interval(system.sides) * min(reach, frontier.least)).lo
    box = Settled((rest.bounds - radius).hi, (rest.bounds + radius).lo)
    return box if ((box.lower < rest.bounds.lo) & (rest.bounds.hi < box.upper)).all() else None
