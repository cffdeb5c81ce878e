from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..toolkit import (
    Flat,
    Multipliers,
    by_precision,
    check_network,
    dot,
    is_traced,
    reads_time,
    scalar_gain,
    setting,
)
from ._base import AbstractNetwork


class FixedTime(AbstractNetwork):
    """Another network's paths, run at a speed that bounds the settling time (Garg and Panagou).

        ẏ = (c₁‖F‖^−α + c₂‖F‖^β) F

    If F is globally exponentially stable, with ‖F‖ ≥ m‖y − y*‖, one time bounds every start. For
    gradient flow on an m-strongly convex f it is (1/(c₁α) + 1/(c₂β))/m. `PrimalDual` with
    inequalities does not meet the condition. The energy is the wrapped network's.

    Args:
        network: Its field F must not depend on t.
        c1: c₁.
        c2: c₂.
        alpha: α, between 0 and 1.
        beta: β, above 0.
    """

    network: AbstractNetwork
    c1: Array
    c2: Array
    alpha: Array = setting()
    beta: Array = setting()
    integrator: ClassVar[str] = "rosenbrock"
    proximal: ClassVar[bool] = True

    def __init__(
        self,
        network: AbstractNetwork,
        c1: Any = 1.0,
        c2: Any = 1.0,
        alpha: Any = 0.5,
        beta: Any = 0.5,
    ) -> None:
        check_network(network)
        self.problem, self.network = network.problem, network
        self.c1, self.c2 = scalar_gain(c1, "c1"), scalar_gain(c2, "c2")
        self.alpha, self.beta = scalar_gain(alpha, "alpha"), scalar_gain(beta, "beta")
        if not is_traced(alpha) and alpha >= 1:
            raise ValueError(f"alpha must be between 0 and 1, but it is {alpha}.")

    def init(self, x0: PyTree) -> PyTree:
        state = self.network.init(x0)
        if reads_time(self.network, state):
            name = type(self.network).__name__
            raise ValueError(
                f"FixedTime changes the clock, so it cannot wrap this {name}, which reads t."
            )
        return state

    def __call__(self, t: Any, state: PyTree, args: Any = None) -> PyTree:
        field, unravel = ravel_pytree(self.network(t, state, None))
        # The factor stops growing at the very end, where an integrator would chatter for ever.
        square = dot(field, field) + by_precision(1e-12, 1e-6)
        return unravel(
            (self.c1 * square ** (-self.alpha / 2) + self.c2 * square ** (self.beta / 2)) * field
        )

    def predicted_rate(self, t: Any, start: PyTree, end: PyTree) -> Array:
        return jnp.inf * self.network.predicted_rate(t, start, end)

    def along(self, states: PyTree) -> AbstractNetwork:
        fitted = self.network.along(states)
        return self if fitted is self.network else eqx.tree_at(lambda n: n.network, self, fitted)

    def output(self, state: PyTree) -> PyTree:
        return self.network.output(state)

    def copies(self, state: PyTree) -> PyTree:
        return self.network.copies(state)

    def overshoots(self, t: Any, state: PyTree) -> Array | None:
        return self.network.overshoots(t, state)

    def lyapunov(self, t: Any, state: PyTree, equilibrium: PyTree = None) -> Array:
        return self.network.lyapunov(t, state, equilibrium)

    def lyapunov_applies(self, t: Any, state: PyTree, equilibrium: PyTree = None) -> Array:
        return self.network.lyapunov_applies(t, state, equilibrium)

    def restrict(self, state: PyTree) -> PyTree:
        return self.network.restrict(state)

    def judged(self, t: Any, state: PyTree) -> tuple[Flat, Multipliers | None]:
        return self.network.judged(t, state)

    def refuses(self, x0: PyTree) -> Array:
        return self.network.refuses(x0)

    def advice(self, status: str) -> str:
        return self.network.advice(status)
