"""Interval branch and bound over the whole box (Moore, Kearfott and Cloud, 2009).

A box on which the conditions are verified is discarded, and any other is bisected. The search ends
with a proof when no box is left, or with a counterexample when a condition fails at a box's centre.
It is undecided if the budget runs out, or if a box becomes too small to bisect.
"""

from typing import NamedTuple

import numpy as np

from ._box_test import BoxTest
from ._boxes import Boxes, joined, one_box
from ._budget import Budget
from ._conditions import LyapunovConditions, Violation
from ._reasons import why_not_locally, why_undecided
from ._system import SymbolicSystem
from ._work_list import WorkList

# The number of random points that are tried as counterexamples before the search.
_SAMPLES = 2048
# Points on lines through the equilibrium are tried too, at distances 2⁻ᵏ for k under this.
_HALVINGS = 400
# Once no proof is possible, this many more boxes are searched for a counterexample.
_EXTRA_BOXES = 150_000
# The outline for a plot is made from at most this many undecided boxes.
_OUTLINE_INPUT = 200_000
# They are rounded outwards to a grid with this many cells to a side.
_OUTLINE_CELLS = 256
# At most this many of the results are kept.
_OUTLINE_BOXES = 10_000


class SearchOutcome(NamedTuple):
    """A proof, a counterexample, or the part of the box that is undecided."""

    violation: Violation | None = None
    reason: str = ""
    """Why a part is undecided."""
    hint: str = ""
    """Advice to add to the reason, or to the description of the violation."""
    undecided: float = 0.0
    """That part's fraction of the volume."""
    outline: Boxes | None = None
    """A coarse approximation to it, for a plot."""
    hull: tuple[np.ndarray, np.ndarray] | None = None
    """The corners of its interval hull."""
    inner_radius: float = 0.0
    """For a proof, the largest half-width of the inner box."""

    @property
    def proved(self) -> bool:
        return self.violation is None and not self.reason and not self.undecided


def all_undecided(system: SymbolicSystem, reason: str) -> SearchOutcome:
    corners = system.lower, system.upper
    return SearchOutcome(reason=reason, undecided=1.0, outline=one_box(*corners), hull=corners)


def trial_points(conditions: LyapunovConditions) -> np.ndarray:
    """Likely counterexamples: random points, and points at every scale on lines through y*."""
    system, test = conditions.system, conditions.definiteness
    points = system.sample(np.random.default_rng(0), _SAMPLES)
    if conditions.equilibrium is None:
        return points
    centre, offset = conditions.equilibrium.point, np.nan_to_num(conditions.offset)
    directions = np.r_[points[:2] - centre, test.weakest_directions if test else offset[None]]
    scales = 0.5 ** np.arange(_HALVINGS)[:, None, None]
    lines = (centre + scales * np.r_[directions, -directions]).reshape(-1, len(centre))
    return np.r_[points, np.unique(lines, axis=0)]


def branch_and_bound(
    conditions: LyapunovConditions, budget: Budget, obstacle: str = "", brief: bool = False
) -> SearchOutcome:
    """Prove or refute the conditions on the system's box.

    Args:
        obstacle: Why no proof is possible, if that is known. Only a counterexample is then sought.
        brief: If no proof is possible, look for one only among the `trial_points`.
    """
    system, sides = conditions.system, conditions.system.sides
    if not obstacle and not conditions.verify_locally(budget):
        obstacle = why_not_locally(conditions)
    if violation := conditions.violation(trial_points(conditions)):
        return SearchOutcome(violation=violation, hint=obstacle)
    if obstacle and brief:
        return all_undecided(system, obstacle)
    work, test = WorkList(one_box(system.lower, system.upper), sides), BoxTest(conditions)
    reason, limit, left, end = obstacle, "", 1.0, np.inf
    while work.least < np.inf and budget.boxes < end:
        if limit := budget.exhausted(work.bytes):
            break
        boxes = work.split(min(conditions.bounds.batch(len(sides)), budget.left))
        value, decrease = conditions.bounds.forms(boxes.lo, boxes.hi)
        verified = test.verified(boxes, value, decrease)
        left -= boxes.take(verified).volumes(sides).sum()
        budget.spend(boxes.size, f"{max(left, 0):.2%} of the box is open")
        suspect = ~verified & ~((value.centre > 0) & (decrease.centre + decrease.radius < 0))
        if violation := conditions.violation(boxes.centres[suspect]):
            return SearchOutcome(violation=violation, hint=obstacle)
        work.keep(boxes.largest_first(sides).take(~verified))
        if work.unsplittable.size and not reason:
            reason = why_undecided(conditions, next(iter(work)))
        end = min(end, budget.boxes + _EXTRA_BOXES) if reason else end
    if not (parts := list(work)):
        if obstacle:
            return all_undecided(system, obstacle)
        return SearchOutcome(inner_radius=conditions.inner_radius.max())
    if not reason and budget.boxes and conditions.bounds.fault(parts[0].lo[0], parts[0].hi[0]):
        limit += f". In the smallest box {why_undecided(conditions, parts[0])}"
    return _partly_undecided(parts, sides, reason or limit)


def _partly_undecided(parts: list[Boxes], sides: np.ndarray, reason: str) -> SearchOutcome:
    # The fraction must not underflow, since zero would mean a proof.
    fraction = np.clip(sum(part.volumes(sides).sum() for part in parts), np.finfo(float).tiny, 1)
    lower = np.min([part.lo.min(0) for part in parts], 0)
    upper = np.max([part.hi.max(0) for part in parts], 0)
    outline = _outline(parts, lower, sides / _OUTLINE_CELLS)
    return SearchOutcome(
        reason=reason, undecided=float(fraction), outline=outline, hull=(lower, upper)
    )


def _outline(parts: list[Boxes], origin: np.ndarray, cell: np.ndarray) -> Boxes:
    """A sample of the boxes, rounded outwards to a grid."""
    stride = -(-sum(part.size for part in parts) // _OUTLINE_INPUT)
    sample = joined([part.take(slice(None, None, stride)) for part in parts])
    cells = np.c_[np.floor((sample.lo - origin) / cell), np.ceil((sample.hi - origin) / cell)]
    lo, hi = np.split(np.unique(cells, axis=0), 2, 1)
    boxes = Boxes(lo=origin + lo * cell, hi=origin + hi * cell, key=np.zeros(len(lo)))
    return boxes.take(slice(None, None, boxes.size // _OUTLINE_BOXES + 1))
