"""Messages that say why a proof is left undecided."""

import numpy as np

from ..._text import point
from ._boxes import Boxes
from ._conditions import LyapunovConditions
from ._format import state_text


def why_undecided(conditions: LyapunovConditions, boxes: Boxes) -> str:
    """Why the first of these boxes, which is very small, is not verified."""
    lo, hi = boxes.lo[0], boxes.hi[0]
    cause = conditions.bounds.fault(lo, hi)
    if not cause:
        positive = conditions.bounds.ranges(lo[None], hi[None]).lo[0, 0] > 0
        decrease = "dV/dt + rate·V" if conditions.rate else "dV/dt"
        cause = f"{decrease if positive else 'V'} cannot be told from zero"
    return f"{cause}, near {state_text(conditions.system, lo)}"


def why_not_locally(conditions: LyapunovConditions) -> str:
    """Why `conditions.verify_locally` failed."""
    equilibrium, test = conditions.equilibrium, conditions.definiteness
    assert equilibrium is not None
    bounds = conditions.bounds if test is None else test.bounds
    if cause := bounds.fault(equilibrium.bounds.lo, equilibrium.bounds.hi):
        return f"at the equilibrium {cause}"
    if conditions.too_stiff:
        return "the flow is too stiff for an equilibrium that is known only to rounding"
    if test is None and np.isfinite(conditions.offset).all() and conditions.offset.any():
        return (
            f"V is not least at the equilibrium, but about {point(conditions.offset, 8, 2)} from "
            "it; centre V on the result's .equilibrium"
        )
    if test is None:
        return "V has a slope or a kink at the equilibrium, and does not surely fall all round it"
    if not test.convex:
        return "V's Hessian is not positive definite at the equilibrium"
    speed = "faster than the rate" if conditions.rate else "in every direction"
    return f"along the flow linearised at the equilibrium, V does not surely fall {speed}"
