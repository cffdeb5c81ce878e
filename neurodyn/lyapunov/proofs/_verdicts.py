"""The two tests of a box, and the words for why neither settles it."""

import numpy as np

from ..._text import point
from ...compiler.intervals._affine import Form
from ._boxes import FEW, Boxes, Budget
from ._conditions import Conditions

# The matrix test is tried on boxes within this many of their own lengths of the equilibrium.
_NEAR = 16
# It costs more, so it goes on past the nearest few only if it passes this share of them.
_WORTHWHILE = 0.15


def settled(
    conditions: Conditions, boxes: Boxes, forms: list[Form], wanted: np.ndarray
) -> np.ndarray:
    """Whether both conditions hold on each box. Only `wanted` ones get the dearer test."""
    height, change = forms
    sure = (height.lo > 0) & (change.hi < 0)
    if conditions.core is None or conditions.rest is None:
        return sure
    centre, lengths = conditions.rest.point, boxes.hi - boxes.lo
    gaps = (np.maximum(boxes.lo - centre, centre - boxes.hi) / lengths).max(1)
    rows = np.flatnonzero(~sure & wanted & (gaps <= _NEAR))
    rows = rows[np.argsort(gaps[rows], kind="stable")]
    # Nothing else can settle those that touch the equilibrium.
    touching = int((gaps[rows] < 0.5).sum())
    stride = max(1, (len(rows) - touching) // FEW)
    trial = np.r_[rows[:touching], rows[touching::stride]]
    sure[trial] = conditions.core.passes(boxes.lo[trial], boxes.hi[trial])
    if stride > 1 and sure[trial[touching:]].mean() > _WORTHWHILE:
        others = np.setdiff1d(rows, trial)
        sure[others] = conditions.core.passes(boxes.lo[others], boxes.hi[others])
    return sure


def why_open(conditions: Conditions, lo: np.ndarray, hi: np.ndarray) -> str:
    """For a box that is too small to split."""
    cause = conditions.bounds.fault(lo, hi)
    if not cause:
        positive = conditions.bounds.ranges(lo[None], hi[None]).lo[0, 0] > 0
        slow = "dV/dt + rate·V" if conditions.rate else "dV/dt"
        cause = f"{slow if positive else 'V'} cannot be told from zero"
    return f"{cause}, near {place(conditions, lo)}"


def place(conditions: Conditions, y: np.ndarray) -> str:
    return point(np.where(np.abs(y) < 1e-12 * conditions.system.sides, 0, y), 8)


def obstacle(conditions: Conditions, budget: Budget) -> str:
    """Close the hole at the equilibrium, or else say why that cannot be done."""
    rest, core = conditions.rest, conditions.matrices
    if rest is None or conditions.close(budget):
        return ""
    if cause := (conditions.bounds if core is None else core.bounds).fault(
        rest.bounds.lo, rest.bounds.hi
    ):
        return f"at the equilibrium {cause}"
    if core is None and np.isfinite(conditions.offset).all() and conditions.offset.any():
        return (
            f"V is not least at the equilibrium, but about {point(conditions.offset, 8, 2)} from it"
        )
    if core is None:
        return "V has a slope or a kink at the equilibrium, and does not surely fall all round it"
    if not core.convex:
        return "V's Hessian is not positive definite at the equilibrium"
    speed = "faster than the rate" if conditions.rate else "in every direction"
    return f"along the flow linearised at the equilibrium, V does not surely fall {speed}"
