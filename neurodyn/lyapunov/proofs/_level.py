"""The highest level c such that {W < c} is a region of attraction (Khalil, 2002, section 8.2).

Let B be the set of points that violate a condition or lie on a face of the box. Then c is the
minimum of W over B. It is found by best-first interval branch and bound, the Moore–Skelboe
algorithm (Skelboe, 1974). Each box's key is a lower bound on W over its intersection with B. The
least key is therefore a proved level, whenever the search stops.
"""

from typing import NamedTuple

import numpy as np

from ...compiler.intervals import AffineForm, weighted
from ._box_test import BoxTest
from ._boxes import faces, joined, one_box
from ._branch_and_bound import trial_points
from ._budget import Budget
from ._conditions import LyapunovConditions
from ._format import state_text
from ._reasons import why_undecided
from ._work_list import WorkList


class LevelBounds(NamedTuple):
    """Bounds on c."""

    lower: float
    """The level that is proved."""
    upper: float
    reason: str
    """What keeps the proved level from being higher."""
    counterexamples: np.ndarray
    """The points of B with the least W, from which a better V can be learned."""
    out_of_budget: bool


def _lower_bound(value: AffineForm, decrease: AffineForm) -> np.ndarray:
    """A lower bound on W where D = Ẇ + rate·W ≥ 0, in each box, by Lagrangian relaxation.

    There W ≥ W − μD for any μ ≥ 0. For affine forms, the bound on the right side is concave and
    piecewise linear in μ, so the best μ is among those that cancel one of its slopes.
    """
    multipliers = np.nan_to_num(np.maximum(value.slopes / decrease.slopes, 0), posinf=0)
    spread = np.abs(value.slopes - multipliers[:, None] * decrease.slopes).sum(1)
    bounds = np.nan_to_num(-multipliers * (decrease.centre + decrease.radius) - spread, nan=-np.inf)
    best = np.take_along_axis(multipliers, bounds.argmax(0)[None], 0)[0]
    relaxed = weighted(0, (1, -1), (value, decrease.scaled(best))).lo
    return np.where(value.lo > 0, np.fmax(relaxed, value.lo), value.lo)


class _Incumbent:
    """The lowest points of B found so far.

    Attributes:
        value: The least W among them, which is an upper bound on c.
        reason: Why that point is in B.
    """

    max_points = 512
    """How many of the points are kept."""

    def __init__(self, conditions: LyapunovConditions) -> None:
        self.conditions, self.value, self.reason = conditions, np.inf, ""
        self.points, self._values = np.zeros((0, len(conditions.system.sides))), np.zeros(0)

    def update(self, points: np.ndarray) -> None:
        system, found = self.conditions.system, self.conditions.at(points)
        points, value, decrease = found.points, found.value.hi, found.decrease
        on_face = system.on_faces(points)
        excluded = on_face | (value < 0) | (decrease.lo > 0) | ~decrease.known
        rows = np.flatnonzero(excluded & found.value.known)
        if len(rows) and value[i := rows[value[rows].argmin()]] < self.value:
            if value[i] < 0:
                cause = "V is lower than at the equilibrium"
            elif on_face[i]:
                cause = "it meets the edge of the box"
            elif decrease.known[i]:
                cause = (
                    "V stops falling at that rate" if self.conditions.rate else "V stops falling"
                )
            else:
                cause = self.conditions.bounds.fault(points[i], points[i])
            self.value, self.reason = (
                float(value[i]),
                f"{cause}, near {state_text(system, points[i])}",
            )
        values = np.r_[self._values, value[rows]]
        kept = np.argsort(values, kind="stable")[: self.max_points]
        self.points, self._values = np.r_[self.points, points[rows]][kept], values[kept]


def highest_level(conditions: LyapunovConditions, budget: Budget, tolerance: float) -> LevelBounds:
    """Search until the bounds on c agree to a relative `tolerance`, or the budget runs out."""
    system, incumbent, test = conditions.system, _Incumbent(conditions), BoxTest(conditions)
    sides, boundary = conditions.aspect, faces(system.lower, system.upper)
    incumbent.update(np.r_[boundary.centres, trial_points(conditions)])
    work = WorkList(joined([one_box(system.lower, system.upper, -np.inf), boundary]), sides)
    # The least keys of the boxes that are too small to bisect, and of those pruned by the target.
    unsplittable, pruned, limit = np.inf, np.inf, ""
    while (
        work.least < (target := min(incumbent.value, unsplittable) * (1 - tolerance)) and target > 0
    ):
        if limit := budget.exhausted(work.bytes):
            break
        boxes = work.split(min(conditions.bounds.batch(len(sides)), budget.left), target)
        value, decrease = conditions.bounds.forms(boxes.lo, boxes.hi)
        # The other boxes are parts of faces, which lie wholly in B.
        solid = (boxes.lo < boxes.hi).all(1)
        keys = np.fmax(boxes.key, np.where(solid, _lower_bound(value, decrease), value.lo))
        verified = solid & test.verified(boxes, value, decrease, solid & (keys < target))
        active = ~verified & (keys < target)
        pruned = min(pruned, keys[~verified & ~active].min(initial=np.inf))
        suspect = active & (~solid | ~(decrease.centre + decrease.radius < 0) | (value.centre < 0))
        incumbent.update(boxes.centres[suspect])
        work.keep(boxes._replace(key=keys).take(active))
        unsplittable, proved = work.unsplittable.least, max(min(work.least, target), 0)
        budget.spend(boxes.size, f"level {proved:.4g} of {incumbent.value:.4g}")
    lower, reason = float(min(work.least, unsplittable, pruned)), limit or incumbent.reason
    if not limit and unsplittable < incumbent.value * (1 - tolerance):
        reason = why_undecided(conditions, next(iter(work)))
    if not limit and lower <= 0:
        reason += "; if that is a second well of V, make the box smaller"
    return LevelBounds(
        lower=lower,
        upper=incumbent.value,
        reason=reason,
        counterexamples=incumbent.points,
        out_of_budget=bool(limit),
    )
