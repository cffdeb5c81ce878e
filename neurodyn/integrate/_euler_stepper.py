"""Fixed steps: Euler's method, or with noise Euler and Maruyama's.

yₖ₊₁ = yₖ + h·F(tₖ, yₖ) + σ·√h·ξₖ,    ξₖ standard normal
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._flow import Flow
from ._loop import AbstractStepper, AbstractTermination, Carry, Progress, Stride
from ._status import RUNNING, Status


@dataclass(frozen=True)
class EulerStepper(AbstractStepper):
    """`Progress.solver_state` is the F of the last step."""

    time: Callable[[Array], Array]
    """tₖ as a function of k."""
    sigma: Array | None = None
    key: Array | None = None

    def init(self, flow: Flow) -> Progress:
        k = jnp.int32(0)
        t, dt, slope = self.time(k), self.time(k + 1) - self.time(k), jnp.zeros_like(flow.start)
        return Progress(t, dt, flow.start, solver_state=slope, steps=k, status=jnp.int32(RUNNING))

    def advance(
        self, flow: Flow, p: Progress, t1: Array, strictness: Array | float, ceiling: Array | None
    ) -> Stride:
        t, slope = self.time(p.steps + 1), flow.field(p.t, p.y)
        y = p.y + (t - p.t) * slope
        if self.sigma is not None and self.key is not None:
            # Single precision is quicker, and gives one path in both precisions.
            draw = jax.random.normal(jax.random.fold_in(self.key, p.steps), y.shape, "float32")
            y += self.sigma * jnp.sqrt(t - p.t) * draw
        after = p._replace(t=t, y=y, solver_state=slope, steps=p.steps + 1)
        return Stride.uncontrolled(p, after.stopped_if(t >= t1, Status.UNFINISHED))

    def velocity(self, flow: Flow, stride: Stride) -> tuple[Array, Array, Array]:
        return stride.before.t, stride.after.solver_state, stride.after.t - stride.before.t


@dataclass(frozen=True)
class AfterSteps(AbstractTermination[None]):
    """Stops after `count` blocks. If that is a Python int, the run has a reverse derivative.

    The backward pass then keeps about √count states (Griewank, 1992).
    """

    count: int | Array
    t1: Array
    all_kept: int = 100
    """Up to this count every state is kept, which compiles sooner."""

    def loop(
        self, going: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry
    ) -> Carry:
        if not isinstance(count := self.count, int):
            return jax.lax.fori_loop(0, count, lambda _, carry: body(carry), carry)
        loop = lambda n, f, c: jax.lax.fori_loop(0, n, jax.checkpoint(f, prevent_cse=False), c)
        step = lambda _, carry: body(carry)
        if count <= self.all_kept:
            return loop(count, step, carry)
        size = math.isqrt(count)
        # The last group of steps may reach past t1, where the field need not be finite.
        guarded = lambda k, carry: jax.lax.cond(k < count, body, lambda carry: carry, carry)
        inner = guarded if count % size else step
        group = lambda i, carry: loop(size, lambda j, carry: inner(i * size + j, carry), carry)
        return loop(-(-count // size), group, carry)
