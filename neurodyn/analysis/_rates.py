"""Fitting a rate of convergence while the trajectory runs.

The speed ‖ẏ‖ falls at the same rate as the error, so the limit need not be known. A mark is set
each time the speed has fallen by a fixed factor, and the last marks give the slope of its log.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..integrate._flow import total
from ..integrate._stepper import Progress, Stepper
from ..numerics._arrays import by_precision, float_type, select

DECAYS = ("exponential", "slower than exponential", "finite time", "not measured")
EXPONENTIAL, SLOWER, FINITE_TIME, UNMEASURED = range(4)


class Marks(NamedTuple):
    """Times and squared speeds, newest first. A speed of infinity is a mark not yet set."""

    times: tuple[Array, ...]
    squares: tuple[Array, ...]


def no_marks() -> Marks:
    zero = jnp.zeros((), float_type())
    return Marks((zero,) * 4, (zero + jnp.inf,) * 4)


def above_noise(stepper: Stepper, before: Progress, after: Progress) -> Array:
    """Whether a stride moved far enough, against the integrator's tolerance, to be believed."""
    return stepper.distance(before.y, after.y) > by_precision(100.0, 10.0) ** 2


def mark(marks: Marks, t: Array, velocity: Any, believed: Array, floor: Array) -> Marks:
    square = total(jnp.square, velocity)
    believed = believed & (square > floor**2)
    fallen = believed & (square < marks.squares[0] * by_precision(0.1, 0.25))
    # A trajectory that speeds up again, as on leaving a saddle, starts its record afresh.
    risen = believed & (square > marks.squares[1])
    older = select(risen, no_marks().squares[:3], marks.squares[:3])
    return select(fallen | risen, Marks((t, *marks.times[:3]), (square, *older)), marks)


def fit(marks: Marks, predicted: Array) -> tuple[Array, Array]:
    """The rate, or NaN if the decay is not exponential, and the kind of decay."""
    t, level = jnp.stack(marks.times), jnp.log(jnp.stack(marks.squares)) / 2
    known = jnp.isfinite(level)
    last = jnp.where(
        known[2], (level[2] - level[0]) / (t[0] - t[2]), jnp.diff(level)[0] / (t[0] - t[1])
    )

    # A power law's time constant grows steadily with t; a change of mode makes it jump once.
    constants = -jnp.diff(t) / jnp.diff(level)
    growth = constants[:2] / constants[1:]
    steady = (growth > 1.07).all() & ((growth.max() < growth.min() ** 2) | (growth.min() > 1.5))
    agrees = jnp.abs(last / predicted - 1) < 0.1
    slower = jnp.where(known[3], steady, known[2] & (growth[0] > 1.3)) & ~agrees
    decay = jnp.select(
        [predicted == jnp.inf, ~known[1], slower], [FINITE_TIME, UNMEASURED, SLOWER], EXPONENTIAL
    )
    return jnp.where(decay == EXPONENTIAL, last, jnp.nan), decay.astype(jnp.int8)
