from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..toolkit import (
    AbstractWrapper,
    by_precision,
    check_network,
    dot,
    is_traced,
    reads_time,
    scalar_gain,
    setting,
)
from ._base import AbstractNetwork


class FixedTime(AbstractWrapper):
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

    c1: Array
    c2: Array
    alpha: Array = setting()
    beta: Array = setting()
    integrator: ClassVar[str] = "rosenbrock"  # pyright: ignore[reportIncompatibleMethodOverride]
    tracks_time: ClassVar[bool] = False
    matrix_free: ClassVar[bool] = False  # pyright: ignore[reportIncompatibleMethodOverride]

    def __init__(
        self,
        network: AbstractNetwork,
        c1: ArrayLike = 1.0,
        c2: ArrayLike = 1.0,
        alpha: ArrayLike = 0.5,
        beta: ArrayLike = 0.5,
    ) -> None:
        check_network(network)
        self.problem, self.network = network.problem, network
        self.c1, self.c2 = scalar_gain(c1, "c1"), scalar_gain(c2, "c2")
        self.alpha, self.beta = scalar_gain(alpha, "alpha"), scalar_gain(beta, "beta")
        if not is_traced(alpha) and np.asarray(alpha) >= 1:
            raise ValueError(f"alpha must be between 0 and 1, but it is {alpha}.")

    def init(self, x0: PyTree) -> PyTree:
        state = self.network.init(x0)
        if reads_time(self.network, state):
            name = type(self.network).__name__
            raise ValueError(
                f"FixedTime changes the clock, so it cannot wrap this {name}, which reads t."
            )
        return state

    def _factor(self, field: Array) -> Array:
        # The factor stops growing at the very end, where an integrator would chatter for ever.
        square = dot(field, field) + by_precision(1e-12, 1e-6)
        return self.c1 * square ** (-self.alpha / 2) + self.c2 * square ** (self.beta / 2)

    def __call__(self, t: ArrayLike, state: PyTree, args: None = None) -> PyTree:
        field, unravel = ravel_pytree(self.network(t, state, None))
        return unravel(self._factor(field) * field)

    def lyapunov_margin(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        factor = self._factor(ravel_pytree(self.network(t, state, None))[0])
        return factor * self.network.lyapunov_margin(t, state, equilibrium)

    def predicted_rate(self, t: ArrayLike, start: PyTree, end: PyTree) -> Array:
        return jnp.inf * self.network.predicted_rate(t, start, end)
