"""Branch and bound over the whole box, until all of it is settled or a point breaks the claim."""

from typing import NamedTuple

import numpy as np

from ._boxes import FEW, Boxes, Budget, Queue, joined
from ._conditions import Breach, Conditions
from ._verdicts import Judge, obstacle, why_open

_SAMPLES = 2048
# Once no proof is possible, this many more boxes look for a counterexample.
_LAST_BOXES = 150_000
# So many of the smallest boxes go first, which soon finds a tiny flaw or a box too small to split.
_DIVERS = 8
# Points are tried at each halving of the distance to the equilibrium, down to this many.
_HALVINGS = 400
_MOST_KEPT = 10_000


class Outcome(NamedTuple):
    """`open` has up to 10,000 of the unsettled boxes, and `where` the corners around them all."""

    breach: Breach | None = None
    reason: str = ""
    share: float = 0.0
    open: Boxes | None = None
    where: tuple[np.ndarray, np.ndarray] | None = None
    hint: str = ""

    @property
    def proved(self) -> bool:
        return self.breach is None and not self.reason


def untried(lower: np.ndarray, upper: np.ndarray, reason: str) -> Outcome:
    return Outcome(None, reason, 1.0, Boxes(lower[None], upper[None], np.zeros(1)), (lower, upper))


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


def cover(conditions: Conditions, budget: Budget, reason: str = "", brief: bool = False) -> Outcome:
    """`reason`, if any, is why there can be no proof. A counterexample is then looked for, at
    a few points only if the search is to be `brief`.
    """
    system, sides = conditions.system, conditions.system.sides
    doubt = reason = reason or obstacle(conditions, budget)
    if breach := conditions.breach(likely_breaches(conditions)):
        return Outcome(breach, hint=doubt)
    if doubt and brief:
        return untried(system.lower, system.upper, doubt)
    queue, stuck, left, end = Queue(len(sides)), Queue(len(sides)), 1.0, np.inf
    judge = Judge(conditions)
    divers = Boxes(system.lower[None], system.upper[None], np.zeros(1))
    while (queue.size or divers.size) and budget.boxes < end:
        end = min(end, budget.boxes + _LAST_BOXES) if reason else end
        if limit := budget.ended(queue.bytes + stuck.bytes):
            reason = reason or limit
            break
        room = max(2, min(conditions.bounds.batch(len(sides)), budget.left))
        queue.push(divers.take(slice(room // 2, None)))
        boxes = divers.take(slice(room // 2)).halved(sides, min(FEW, room))
        boxes = joined([boxes, queue.pop((room - boxes.size) // 2).halved(sides)])
        forms = conditions.bounds.forms(boxes.lo, boxes.hi)
        sure = judge.settled(boxes, forms)
        left -= boxes.take(sure).shares(sides).sum()
        budget.spend(boxes.size, f"{max(left, 0):.2g} of the box is open")
        suspect = ~sure & ~((forms[0].centre > 0) & (forms[1].centre + forms[1].radius < 0))
        if suspect.any() and (breach := conditions.breach(boxes.centres[suspect])):
            return Outcome(breach, hint=doubt)
        boxes = boxes.take(~sure)
        boxes = boxes._replace(key=-boxes.lengths(sides).sum(1))
        stuck.push(small := boxes.take(boxes.key == 0))
        if small.size and not reason:
            reason = why_open(conditions, small.lo[0], small.hi[0])
        boxes = boxes.take(boxes.key < 0)
        order = np.argsort(-boxes.key, kind="stable")
        diving = 0 if stuck.size else _DIVERS
        divers = boxes.take(order[:diving])
        queue.push(boxes.take(order[diving:]))
    queue.push(divers)
    if not (parts := [*stuck, *queue]):
        return untried(system.lower, system.upper, doubt) if doubt else Outcome()
    share = max(sum(part.shares(sides).sum() for part in parts), np.finfo(float).tiny)
    ends = [(part.lo.min(0), part.hi.max(0)) for part in parts]
    where = np.min([lo for lo, _ in ends], 0), np.max([hi for _, hi in ends], 0)
    stride = -(-(queue.size + stuck.size) // _MOST_KEPT)
    kept = joined([part.take(slice(None, None, stride)) for part in parts]).take(slice(_MOST_KEPT))
    return Outcome(None, reason, min(float(share), 1.0), kept, where)
