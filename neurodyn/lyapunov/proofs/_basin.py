"""The basin of an equilibrium by simulation, to guide learning or be drawn. It proves nothing."""

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...batching import chunk_size, map_rows
from ...integrate import Rodas4, UnrolledTsit5
from ...numerics import by_precision, float_type
from ._system import SymbolicSystem

# The fates of a start. It is unknown if the integrator ran out of steps.
CONVERGES, ESCAPES, UNKNOWN = range(3)

# The length of a run, in time constants of the slowest mode.
_DURATION = 300
# The most steps of a run.
_MOST_STEPS = 4000
# An implicit method is used if the ratio of the fastest decay rate to the slowest exceeds this.
_STIFFNESS_RATIO = 30
# The integrator's relative tolerance (float64, float32).
_TOLERANCE = (1e-6, 1e-4)


def fates(
    system: SymbolicSystem,
    centre: np.ndarray,
    modes: np.ndarray,
    near: np.ndarray,
    beyond: float,
    starts: np.ndarray,
) -> np.ndarray:
    """The fate of each start.

    Args:
        centre: The equilibrium.
        modes: The eigenvalues of the Jacobian there.
        near: A run converges once each entry is within this distance of the centre.
        beyond: It escapes if it leaves the box by this many sides, or has not converged at the end.
    """
    slowest = float(np.abs(np.real(modes)).min())
    solver = Rodas4() if -np.real(modes).min() > _STIFFNESS_RATIO * slowest else UnrolledTsit5()
    tolerance = by_precision(*_TOLERANCE)
    # States are measured in sides of the box, from the centre, and time in time constants.
    state = lambda u: centre + system.sides * u
    field = lambda t, u, args: system.velocity(state(u)) / system.sides / slowest
    converged = lambda u: (jnp.abs(u) <= near / system.sides).all()
    escaped = lambda u: ~system.contains(state(u), beyond).all()

    def fate(start: Array) -> Array:
        run = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            solver,
            0.0,
            float(_DURATION),
            0.01 * slowest / float(np.abs(modes).max()),
            start,
            stepsize_controller=diffrax.PIDController(
                tolerance, min(tolerance, 0.1 * float((near / system.sides).min()))
            ),
            event=diffrax.Event(lambda t, y, args, **_: converged(y) | escaped(y)),
            adjoint=diffrax.ForwardMode(),
            max_steps=_MOST_STEPS,
            throw=False,
        )
        end = jnp.asarray(run.ys)[-1]
        unfinished = run.result == diffrax.RESULTS.max_steps_reached
        return jnp.where(converged(end), CONVERGES, jnp.where(unfinished, UNKNOWN, ESCAPES))

    rows = ((starts - centre) / system.sides).astype(float_type())
    return map_rows(fate, (), rows, chunk_size(*rows.shape))
