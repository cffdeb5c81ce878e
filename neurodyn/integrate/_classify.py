"""The status of a run, from what is known about it.

Integrators and solvers only report facts, as an `Evidence`. Several can hold at once: a run that
diverges may also overflow and use up its steps. `classify` holds the order of precedence.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

from .._types import Real
from ..numerics import by_precision, machine_eps
from ._status import RUNNING, Status

# float32 reaches this KKT error reliably, and a smaller one only by chance.
SINGLE_FLOOR = 1e-4
# No error can be shown to be under this multiple of the machine epsilon.
_SMALLEST_TOLERANCE = 10
# Scaled multipliers above this (float64, float32) are taken to be unbounded. It is about 1/√ε.
_UNBOUNDED_MULTIPLIER = (1e8, 1e4)


class Evidence(NamedTuple):
    """Facts about a run, each a boolean scalar. One that is left out is not known to hold."""

    bad_start: ArrayLike = False
    """The start holds NaN or infinity."""
    refused: ArrayLike = False
    """The network cannot take the start."""
    converged: ArrayLike = False
    """The end point passed the test of success, such as the KKT test."""
    not_a_minimum: ArrayLike = False
    """There is a direction of descent from that point. It counts only if the run converged."""
    finished: ArrayLike = False
    """The run was only asked to reach a final time, and did."""
    step_too_long: ArrayLike = False
    """The network's step α breaks αL < 1, where L is the operator's Lipschitz constant."""
    disagreeing: ArrayLike = False
    """The agents are at rest, with different copies of x."""
    infeasible: ArrayLike = False
    """The multipliers are a certificate that the constraints cannot hold, at least near x."""
    unbounded: ArrayLike = False
    """The objective falls without limit over feasible points."""
    diverged: ArrayLike = False
    """The state grew without limit."""
    not_finite: ArrayLike = False
    """A function or a derivative is NaN or infinite."""
    not_convex: ArrayLike = False
    """The method needs a convex problem, and this one is not."""
    singular: ArrayLike = False
    """The field is not finite, or the step size collapsed."""
    stalled: ArrayLike = False
    """The iterates stopped making progress."""
    out_of_steps: ArrayLike = False
    """The budget of steps is spent."""
    below_precision: ArrayLike = False
    """See `past_precision`. This and the next two explain a run that stopped short of success."""
    degenerate_constraints: ArrayLike = False
    """The constraints' gradients become dependent, so that no bounded multipliers exist."""
    at_rest_infeasible: ArrayLike = False
    """The run is at rest at a point that violates the constraints."""


def classify(evidence: Evidence, stop: ArrayLike = RUNNING) -> Array:
    """The status of highest precedence that the evidence supports.

    Args:
        evidence: What is known about the run.
        stop: The status with which an inner loop ended, if any. It counts as evidence for itself,
            and is the result if nothing ranks higher.
    """
    e = evidence
    stopped_by = lambda status: False if stop is RUNNING else stop == status
    converged = _any(e.converged, stopped_by(Status.SOLVED))
    short = (Status.STALLED, Status.MAX_STEPS, Status.UNFINISHED, Status.DEGENERATE_CONSTRAINTS)
    stopped_short = _any(e.stalled, e.out_of_steps, *map(stopped_by, short))
    precedence = [
        (Status.BAD_START, e.bad_start),
        (Status.REFUSED, e.refused),
        (Status.NOT_A_MINIMUM, _both(converged, e.not_a_minimum)),
        (Status.SOLVED, e.converged),
        (Status.FINISHED, e.finished),
        (Status.STEP_TOO_LONG, e.step_too_long),
        (Status.DISAGREEING, e.disagreeing),
        (Status.INFEASIBLE, e.infeasible),
        (Status.UNBOUNDED, e.unbounded),
        (Status.DIVERGED, e.diverged),
        (Status.NOT_FINITE, e.not_finite),
        (Status.NOT_CONVEX, e.not_convex),
        (Status.SINGULAR, e.singular),
        (Status.LOW_PRECISION, _both(stopped_short, e.below_precision)),
        (Status.DEGENERATE_CONSTRAINTS, _both(stopped_short, e.degenerate_constraints)),
        (Status.INFEASIBLE, _both(stopped_short, e.at_rest_infeasible)),
        (Status.STALLED, e.stalled),
        (Status.MAX_STEPS, e.out_of_steps),
    ]
    result = jnp.asarray(stop, jnp.int32)
    # The rows below all of the evidence could only repeat `stop`, so they are not traced.
    while precedence and precedence[-1][1] is False:
        precedence.pop()
    for status, holds in reversed(precedence):
        holds = _any(holds, stopped_by(status))
        if holds is not False:
            result = jnp.where(holds, jnp.int32(status), result)
    return result


def _any(*facts: ArrayLike) -> ArrayLike:
    """Logical or. Facts that were left out add nothing to the traced program."""
    result: ArrayLike = False
    for fact in facts:
        if fact is not False:
            result = fact if result is False else jnp.logical_or(result, fact)
    return result


def _both(first: ArrayLike, second: ArrayLike) -> ArrayLike:
    return False if first is False or second is False else jnp.logical_and(first, second)


def past_precision(tol: Real, error: Array) -> Array:
    """Whether rounding explains why a run ended with this KKT error, short of `tol`."""
    near_floor = (error < SINGLE_FLOOR) & (tol < by_precision(0.0, SINGLE_FLOOR))
    return jnp.logical_or(near_floor, tol < _SMALLEST_TOLERANCE * machine_eps())


def multipliers_prove_infeasibility(multiplier: Array, violated: Array, x_diverged: Array) -> Array:
    """Whether the multipliers w have grown into a certificate of local infeasibility.

    Divide ∇f + Cᵀw = 0 by ‖w‖, where C is the constraints' Jacobian. As ‖w‖ → ∞ the objective drops
    out, and what is left is the stationarity of the violation as w weighs it: a Fritz John point,
    or for linear constraints the certificate of Farkas's lemma.

    Args:
        multiplier: ‖w‖∞, in units in which ∇f and each row of C have a size of about 1.
        violated: Whether the constraints are violated by more than the tolerance.
        x_diverged: Whether x has diverged, which makes w grow on a feasible problem too.
    """
    return (multiplier > by_precision(*_UNBOUNDED_MULTIPLIER)) & violated & ~x_diverged
