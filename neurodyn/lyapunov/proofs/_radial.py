"""Verifying the conditions near an exact equilibrium y* that is degenerate, by a polar blow-up.

The test of `_definiteness.py` fails for ẏ = −y³, whose Jacobian is singular, and for V = |y|, which
has no Hessian. Substitute y = y* + r·d, with d on the surface of a box about zero. Expansion in
powers of r gives W = rᵖ·a(d, r) and Ẇ + rate·W = r^q·b(d, r), where a and b need not vanish at
r = 0. Branch and bound over (d, r) then finds an R such that a > 0 and b < 0 for all r ≤ R.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...compiler.intervals import (
    Enclosure,
    Formula,
    Interval,
    RadialSeries,
    in_order,
    number,
    variables,
)
from ._boxes import Boxes, faces
from ._budget import Budget
from ._equilibrium import VerifiedEquilibrium, evaluate_exactly
from ._system import SymbolicSystem
from ._work_list import WorkList

# The most boxes in (d, r) that are tested.
_MOST_BOXES = 100_000
# The expansion multiplies a formula's size, so it is not tried on a V̇ of more nodes than this.
_MOST_NODES = 1_500


class VerifiedBox(NamedTuple):
    """A box around the equilibrium, on which both conditions hold."""

    lower: np.ndarray
    upper: np.ndarray

    def passes(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """Whether each of the boxes [lo, hi] lies within this one."""
        return np.asarray(((self.lower <= lo) & (hi <= self.upper)).all(1))


def _factors(
    system: SymbolicSystem,
    equilibrium: VerifiedEquilibrium,
    energy: Formula,
    derivative: Formula,
    rate: float,
) -> Enclosure | None:
    """a and b, as functions of (d, r). None unless p > 0, that is, unless V is continuous at y*."""
    *direction, radius = variables(len(equilibrium.entries) + 1)
    rays, constant, linear = RadialSeries(radius), Fraction(0), Fraction(1)
    along_ray = {
        y: {constant: entry, linear: d * number(side)}
        for y, entry, d, side in zip(
            system.variables, equilibrium.entries, direction, system.sides, strict=True
        )
    }
    V, V_dot = rays.series([energy, derivative], along_ray)
    (centre_value,), _ = evaluate_exactly([energy], system.variables, equilibrium.entries)
    W = rays.total([1, -1], [V, {constant: centre_value}])
    if min(W) <= 0:
        return None
    return Enclosure([rays.factor(W), rays.factor(rays.total([1, rate], [V_dot, W]))])


def verify_radially(
    system: SymbolicSystem,
    equilibrium: VerifiedEquilibrium,
    energy: Formula,
    derivative: Formula,
    rate: float,
    budget: Budget,
) -> VerifiedBox | None:
    """A box with y* in its interior on which the conditions hold, or None if none is found."""
    if len(in_order([derivative])) > _MOST_NODES:
        return None
    if (factors := _factors(system, equilibrium, energy, derivative, rate)) is None:
        return None
    sides = np.ones(len(system.sides) + 1)
    surface = faces(-sides[1:], sides[1:])
    ones = np.ones((surface.size, 1))
    # A box's key is its least r, so everything under the least key is verified.
    work = WorkList(
        Boxes(lo=np.c_[surface.lo, 0 * ones], hi=np.c_[surface.hi, ones], key=0 * ones[:, 0]), sides
    )
    target, end = 1.0, budget.boxes + _MOST_BOXES
    holds = lambda found: (found.lo[0] > 0) & (found.hi[1] < 0)
    while work.least < target and budget.boxes < end and not budget.exhausted(work.bytes):
        boxes = work.split(min(factors.batch(len(sides)), budget.left), target)
        budget.spend(boxes.size, "at the equilibrium")
        boxes = boxes.take(~holds(factors.ranges(boxes.lo, boxes.hi)))
        boxes = boxes._replace(key=boxes.lo[:, -1])
        # Aim for half the least r at which a point fails, where the bounds are still easy.
        points = np.r_[boxes.centres, np.c_[boxes.centres[:, :-1], boxes.key]]
        target = points[~holds(factors.ranges(points)), -1].min(initial=2 * target) / 2
        work.keep(boxes)
        target = min(target, work.unsplittable.least)
    radius, bounds = (Interval(system.sides) * min(target, work.least)).lo, equilibrium.bounds
    box = VerifiedBox(lower=(bounds - radius).hi, upper=(bounds + radius).lo)
    return box if ((box.lower < bounds.lo) & (bounds.hi < box.upper)).all() else None
