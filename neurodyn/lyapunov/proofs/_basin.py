"""The basin of an equilibrium by simulation, to guide a search or be drawn. It proves nothing."""

from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...batching import chunk_size, map_rows
from ...integrate import Rodas4, UnrolledTsit5
from ...numerics import by_precision, float_type
from ._system import System

ARRIVES, MISSES, UNKNOWN = range(3)

# A run lasts this many of the slowest time constant, or this many steps.
_LIFETIMES, _MOST_STEPS = 300, 4000
# With modes this far apart, an explicit method would use its steps up.
_STIFF = 30
_TOLERANCE = (1e-6, 1e-4)


def fates(
    system: System,
    centre: np.ndarray,
    modes: np.ndarray,
    near: np.ndarray,
    beyond: float,
    starts: np.ndarray,
) -> np.ndarray:
    """A start arrives once it is within `near` of the centre, in every entry.

    It misses if it leaves the box by `beyond` of its sides, or is still away at the end. `modes`
    are the eigenvalues of the Jacobian at the centre.
    """
    slowest = float(np.abs(np.real(modes)).min())
    solver = Rodas4() if -np.real(modes).min() > _STIFF * slowest else UnrolledTsit5()
    tolerance = by_precision(*_TOLERANCE)
    # States are measured in sides of the box, from the centre, and time in lifetimes.
    state = lambda u: centre + system.sides * u
    field = lambda t, u, args: system.velocity(state(u)) / system.sides / slowest
    arrived = lambda u: (jnp.abs(u) <= near / system.sides).all()
    gone = lambda u: ~system.holds(state(u), beyond).all()

    def fate(start: Any) -> Array:
        run = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver,
            0.0,
            float(_LIFETIMES),
            0.01 * slowest / float(np.abs(modes).max()),
            start,
            stepsize_controller=diffrax.PIDController(
                tolerance, min(tolerance, 0.1 * float((near / system.sides).min()))
            ),
            event=diffrax.Event(lambda t, y, args, **_: arrived(y) | gone(y)),
            adjoint=diffrax.ForwardMode(),
            max_steps=_MOST_STEPS,
            throw=False,
        )
        end = jnp.asarray(run.ys)[-1]
        unfinished = run.result == diffrax.RESULTS.max_steps_reached
        return jnp.where(arrived(end), ARRIVES, jnp.where(unfinished, UNKNOWN, MISSES))

    rows = ((starts - centre) / system.sides).astype(float_type())
    return map_rows(fate, (), rows, chunk_size(*rows.shape))
