"""The two tests of a box, and the words for why neither settles it."""

from typing import Any

import numpy as np

from ..._text import point
from ...compiler.intervals import Form
from ._boxes import FEW, Boxes
from ._budget import Budget
from ._conditions import Conditions
from ._radial import Settled
from ._words import where

# The matrix test is tried on boxes within this many of their own lengths of the equilibrium.
_NEAR = 16
# It costs more, so it goes on past a sample only if it passes this share. If not, it rests for
# up to this many batches.
_WORTHWHILE, _LONGEST_PAUSE = 0.3, 31


class Judge:
    """Tells on which boxes both conditions hold, and learns when the dearer test is a waste."""

    def __init__(self, conditions: Conditions) -> None:
        self._conditions, self._wait, self._pause = conditions, 0, 0

    def settled(self, boxes: Boxes, forms: list[Form], wanted: Any = True) -> np.ndarray:
        """Only `wanted` boxes get the test that reaches the equilibrium."""
        (height, change), core, rest = forms, self._conditions.core, self._conditions.rest
        sure = (height.lo > 0) & (change.hi < 0)
        if core is None or rest is None:
            return sure
        if isinstance(core, Settled):
            return sure | core.passes(boxes.lo, boxes.hi)
        away = np.maximum(boxes.lo - rest.point, rest.point - boxes.hi)
        gaps, left = (away / (boxes.hi - boxes.lo)).max(1), ~sure & wanted
        # Nothing else can settle the boxes that touch the equilibrium.
        touching = np.flatnonzero(left & (gaps < 0.5))
        near = np.flatnonzero(left & (gaps >= 0.5) & (gaps <= _NEAR) & (self._wait <= 0))
        trial, self._wait = near[:: len(near) // FEW + 1], self._wait - 1
        rows = np.r_[touching, trial]
        sure[rows] = core.passes(boxes.lo[rows], boxes.hi[rows])
        if len(trial) and sure[trial].mean() > _WORTHWHILE:
            rows, self._pause = np.setdiff1d(near, trial), 0
            sure[rows] = core.passes(boxes.lo[rows], boxes.hi[rows])
        elif len(trial):
            self._wait = self._pause = min(2 * self._pause + 1, _LONGEST_PAUSE)
        return sure


def why_open(conditions: Conditions, boxes: Boxes) -> str:
    """For the first of these boxes, which is tiny."""
    lo, hi = boxes.lo[0], boxes.hi[0]
    cause = conditions.bounds.fault(lo, hi)
    if not cause:
        positive = conditions.bounds.ranges(lo[None], hi[None]).lo[0, 0] > 0
        slow = "dV/dt + rate·V" if conditions.rate else "dV/dt"
        cause = f"{slow if positive else 'V'} cannot be told from zero"
    return f"{cause}, near {where(conditions.system, lo)}"


def obstacle(conditions: Conditions, budget: Budget) -> str:
    """Close the hole at the equilibrium, or else say why that cannot be done."""
    rest, core = conditions.rest, conditions.matrices
    if rest is None or conditions.close(budget):
        return ""
    if cause := (conditions.bounds if core is None else core.bounds).fault(
        rest.bounds.lo, rest.bounds.hi
    ):
        return f"at the equilibrium {cause}"
    if conditions.too_stiff:
        return "the flow is too stiff for an equilibrium that is known only to rounding"
    if core is None and np.isfinite(conditions.offset).all() and conditions.offset.any():
        return (
            f"V is not least at the equilibrium, but about {point(conditions.offset, 8, 2)} from "
            "it; centre V on the result's .equilibrium"
        )
    if core is None:
        return "V has a slope or a kink at the equilibrium, and does not surely fall all round it"
    if not core.convex:
        return "V's Hessian is not positive definite at the equilibrium"
    speed = "faster than the rate" if conditions.rate else "in every direction"
    return f"along the flow linearised at the equilibrium, V does not surely fall {speed}"
