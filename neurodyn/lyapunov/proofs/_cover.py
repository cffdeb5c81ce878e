"""Branch and bound over the whole box, until all of it is settled or a point breaks the claim."""

from typing import NamedTuple

import numpy as np

from ._boxes import Boxes, joined, one_box
from ._budget import Budget
from ._conditions import Breach, Conditions
from ._frontier import Frontier
from ._system import System
from ._verdicts import Judge, obstacle, why_open

_SAMPLES = 2048
# Once no proof is possible, this many more boxes look for a counterexample.
_LAST_BOXES = 150_000
# Points are tried at each halving of the distance to the equilibrium, down to this many.
_HALVINGS = 400
# For a picture, so many open boxes are widened to a grid, and so many of those are kept.
_MOST_READ, _CELLS, _MOST_KEPT = 200_000, 256, 10_000


class Outcome(NamedTuple):
    """`open` is a rough outline of the unsettled boxes, and `where` the corners around them all."""

    breach: Breach | None = None
    reason: str = ""
    share: float = 0.0
    open: Boxes | None = None
    where: tuple[np.ndarray, np.ndarray] | None = None
    hint: str = ""
    blur: float = 0.0

    @property
    def proved(self) -> bool:
        return self.breach is None and not self.reason and not self.share


def untried(system: System, reason: str) -> Outcome:
    corners = system.lower, system.upper
    return Outcome(None, reason, 1.0, one_box(*corners), corners)


def likely_breaches(conditions: Conditions) -> np.ndarray:
    """Random points, and lines through the equilibrium at every scale."""
    system, rng = conditions.system, np.random.default_rng(0)
    points = system.draw(rng, _SAMPLES)
    if conditions.rest is None:
        return points
    matrices = conditions.matrices
    centre, offset = conditions.rest.point, np.nan_to_num(conditions.offset)
    ways = np.r_[points[:2] - centre, matrices.ways if matrices else offset[None]]
    scales = 0.5 ** np.arange(_HALVINGS)[:, None, None]
    lines = np.unique((centre + scales * np.r_[ways, -ways]).reshape(-1, len(centre)), axis=0)
    return np.r_[points, lines]


def cover(conditions: Conditions, budget: Budget, doubt: str = "", brief: bool = False) -> Outcome:
    """`doubt`, if any, is why there can be no proof.

    Only a counterexample is then looked for, and at just a few points if the search is `brief`.
    """
    system, sides = conditions.system, conditions.system.sides
    reason = doubt = doubt or obstacle(conditions, budget)
    if breach := conditions.breach(likely_breaches(conditions)):
        return Outcome(breach, hint=doubt)
    if doubt and brief:
        return untried(system, doubt)
    frontier = Frontier(one_box(system.lower, system.upper), sides)
    judge, left, end, limit = Judge(conditions), 1.0, np.inf, ""
    while frontier.least < np.inf and budget.boxes < end:
        if limit := budget.ended(frontier.bytes):
            break
        boxes = frontier.split(min(conditions.bounds.batch(len(sides)), budget.left))
        height, change = forms = conditions.bounds.forms(boxes.lo, boxes.hi)
        sure = judge.settled(boxes, forms)
        left -= boxes.take(sure).shares(sides).sum()
        budget.spend(boxes.size, f"{max(left, 0):.2%} of the box is open")
        suspect = ~sure & ~((height.centre > 0) & (change.centre + change.radius < 0))
        if breach := conditions.breach(boxes.centres[suspect]):
            return Outcome(breach, hint=doubt)
        frontier.keep(boxes._replace(key=-boxes.lengths(sides).sum(1)).take(~sure))
        if frontier.stuck.size and not reason:
            reason = why_open(conditions, next(iter(frontier)))
        end = min(end, budget.boxes + _LAST_BOXES) if reason else end
    if not (parts := list(frontier)):
        return untried(system, doubt) if doubt else Outcome(blur=conditions.blur.max())
    if not reason and budget.boxes and conditions.bounds.fault(parts[0].lo[0], parts[0].hi[0]):
        limit += f". In the smallest box {why_open(conditions, parts[0])}"
    return _left_open(parts, sides, reason or limit)


def _left_open(parts: list[Boxes], sides: np.ndarray, reason: str) -> Outcome:
    share = np.clip(sum(part.shares(sides).sum() for part in parts), np.finfo(float).tiny, 1)
    ends = [(part.lo.min(0), part.hi.max(0)) for part in parts]
    where = np.min([lo for lo, _ in ends], 0), np.max([hi for _, hi in ends], 0)
    stride = -(-sum(part.size for part in parts) // _MOST_READ)
    read = joined([part.take(slice(None, None, stride)) for part in parts])
    origin, cell = where[0], sides / _CELLS
    cells = np.c_[np.floor((read.lo - origin) / cell), np.ceil((read.hi - origin) / cell)]
    lo, hi = np.split(np.unique(cells, axis=0), 2, 1)
    kept = Boxes(origin + lo * cell, origin + hi * cell, np.zeros(len(lo)))
    return Outcome(
        None, reason, float(share), kept.take(slice(None, None, kept.size // _MOST_KEPT + 1)), where
    )
