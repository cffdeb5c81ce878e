"""The statuses with which a run can end, and the advice for each. `_classify.py` chooses one."""

import enum
from collections.abc import Sequence
from typing import TypeAlias, overload

import numpy as np
from jaxtyping import Array

from ..numerics import is_traced


class Status(enum.IntEnum):
    """Saved studies hold these numbers, so only ever append."""

    SOLVED = 0
    FINISHED = 1
    UNFINISHED = 2
    MAX_STEPS = 3
    STALLED = 4
    DIVERGED = 5
    SINGULAR = 6
    NOT_FINITE = 7
    BAD_START = 8
    REFUSED = 9
    INFEASIBLE = 10
    UNBOUNDED = 11
    NOT_CONVEX = 12
    NOT_A_MINIMUM = 13
    LOW_PRECISION = 14
    DEGENERATE_CONSTRAINTS = 15
    ORBITING = 16
    STEP_TOO_LONG = 17
    DISAGREEING = 18
    NOISE_FLOOR = 19
    NO_FLOOR = 20
    GROWING = 21


# The code of a run that has not ended.
RUNNING = -1
STATUSES = tuple(status.name.lower().replace("_", " ") for status in Status)

_ADVICE = {
    "solved": "The KKT error is within the tolerance.",
    "finished": "The flow was followed to the last time.",
    "unfinished": "It reached t1 before it had settled within tol. Raise t1, or leave it out.",
    "max steps": "It ran out of steps. Raise max_steps, scale the problem, or try another network.",
    "stalled": "It stopped moving short of the tolerance. Try another start or another network, "
    "or float64 if this is float32.",
    "diverged": "The state grew without limit. The problem may be unbounded from this start; "
    "add bounds, or try another start.",
    "singular": "The field is singular here, most often because the constraints' Jacobian loses "
    "rank. Try another start, or solve(problem), which needs no full rank.",
    "not finite": "A function or its gradient is NaN or infinite. Check the data, and start inside "
    "the functions' domain.",
    "bad start": "The start holds NaN or infinity. Give a finite one.",
    "refused": "The network cannot take this start.",
    "infeasible": "It settled at an infeasible point. The constraints may have no common solution.",
    "unbounded": "The problem is unbounded: the objective keeps falling as a feasible x grows. "
    "Add the bound or constraint that is missing.",
    "not convex": "The QP is not convex: P is not positive semidefinite. For a local minimum, "
    "state it as a Problem.",
    "not a minimum": "It stopped at a saddle or a maximum, or on a kink with a slope down from it, "
    "of the objective or of a player's own cost. Try another start.",
    "low precision": "The tolerance is finer than the arithmetic can resolve. Raise tol, or leave "
    "float32 for float64 with jax.config.update('jax_enable_x64', True).",
    "degenerate constraints": "The constraints are degenerate near this point, as at a cusp, so "
    "their multipliers grow without limit and no answer can be confirmed. Restate them so that "
    "their gradients are independent there.",
    "orbiting": "It orbits: the state swings over the same range again and again, so more time "
    "will not help. Add damping, as AugmentedLagrangian's rho does, or try another network.",
    "step too long": "The step alpha is too long: over one step the operator changes by more than "
    "1/alpha times the move. Lower alpha until alpha·L < 1, where L is the operator's Lipschitz "
    "constant, or use solve(problem), which measures it.",
    "disagreeing": "The agents came to rest, but they disagree. They need integral action to agree "
    "exactly: set integral above 0.",
    "noise floor": "Noise keeps the error above the tolerance, and more time will not help. Lower "
    "sigma, raise the gain, or raise tol.",
    "no floor": "The error has reached no floor: even without its noise, the network would not get "
    "well under it in this time. Raise t1. If that does not help, the network does not converge "
    "here, or lets the noise add up, as FeasibleProjection does across its constraints.",
    "growing": "It was still moving away from an unstable equilibrium, at the exponential rate "
    "that growth_rate gives.",
}
_ADVICE_FOR_SYSTEMS = {
    "solved": "It rests at an equilibrium, to within the tolerance.",
    "unfinished": "It reached t1 before it had come to rest. Raise t1, or leave it out.",
    "max steps": "It ran out of steps before it came to rest. It may be slow, forced or chaotic: "
    "look at a trajectory, or raise max_steps.",
    "stalled": "It stopped moving where the field is not zero to within the tolerance, as on a "
    "jump of the field. In float32, try float64.",
    "diverged": "The state grew without limit.",
    "singular": "The field is singular here, or the state blew up in finite time.",
    "not finite": "The field or its Jacobian is NaN or infinite. Check args, and start inside the "
    "field's domain.",
    "orbiting": "It orbits: the state swings over the same range again and again, and does not "
    "come to rest.",
    "no floor": "The error has reached no floor: even without its noise, the system would not come "
    "to rest in this time.",
}


Names: TypeAlias = str | np.ndarray | Array
"""A name; an array of names, for a batch; or their codes, while JAX is tracing."""


@overload
def named(codes: np.ndarray, names: Sequence[str]) -> np.ndarray: ...
@overload
def named(codes: Array, names: Sequence[str]) -> Names: ...
def named(codes: np.ndarray | Array, names: Sequence[str]) -> Names:
    """A name, or an array of names for a batch. Traced codes stay numbers."""
    if is_traced(codes):
        return codes
    words = np.asarray(names)[np.asarray(codes)]
    return str(words) if words.ndim == 0 else words


def explain(status: str, extra: str = "", system: bool = False) -> str:
    """`system` says that the run was of a plain ODE, with no problem behind it."""
    advice = _ADVICE | _ADVICE_FOR_SYSTEMS if system else _ADVICE
    return f"{advice[status]} {extra}".strip()
