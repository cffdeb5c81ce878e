"""A trajectory at the solver's own steps."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._adaptive_stepper import AdaptiveStepper
from ._flow import Flow
from ._loop import AtFinalTime, Observer, Stride, run
from ._tolerance import StepTolerance


class _Recorder(Observer[Array]):
    """Keeps a row of t and y for the start, and for each step that is tried."""

    def __init__(self, flow: Flow, max_steps: int) -> None:
        self.flow, self.max_steps = flow, max_steps

    def init(self) -> Array:
        return jnp.tile(jnp.append(0, self.flow.start), (self.max_steps + 1, 1))

    def update(self, rows: Array, stride: Stride) -> Array:
        return rows.at[stride.after.steps].set(jnp.append(stride.after.t, stride.after.y))


def every_step(
    flow: Flow, solver: diffrax.AbstractSolver, t1: float, rtol: float, atol: float, max_steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """The times and the flat states, up to t1 or a failure. A rejected step repeats its row."""
    tolerance = StepTolerance(rtol, atol, tol=rtol, kink_width=lambda t: None)
    stepper = AdaptiveStepper(solver, tolerance, max_steps=max_steps)
    rule = AtFinalTime(jnp.asarray(t1))
    end = jax.jit(lambda: run(flow, stepper, rule, [_Recorder(flow, max_steps)]))()
    rows = np.asarray(end.observations[0])[: int(end.last.steps) + 1]
    return rows[:, 0], rows[:, 1:]
