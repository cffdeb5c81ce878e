"""The gradient projection flow for feasible starts."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import (
    Lifted,
    Multipliers,
    by_precision,
    is_traced,
    machine_eps,
    metric_gain,
)
from ._base import AbstractNetwork


class FeasibleProjection(AbstractNetwork):
    """Projected gradient flow from a feasible start (Barbarosou and Maratos).

        ẋ = −μ Π ∇f

    Π projects on the tangent space of h = 0, so h stays zero. The energy is f, and the rate is
    μ·a_min, where a_min is the least eigenvalue of the reduced Hessian.

    Args:
        problem: Inequalities and bounds get hidden slacks.
        mu: The gain μ: a number, a vector or a positive definite matrix.
    """

    mu: Array
    feasible_within: ClassVar[tuple[float, float]] = (1e-6, 1e-4)
    """Internal: a start further than this from h = 0 is refused; in float64 and in float32."""

    def __init__(self, problem: Problem, mu: ArrayLike | Sequence = 1.0) -> None:
        self.problem = problem
        self.mu = metric_gain(mu, "mu")

    def _start(self, x0: PyTree) -> PyTree:
        return Lifted.start(self.problem, x0, floor=machine_eps() ** 0.75, bare=True)

    def init(self, x0: PyTree) -> PyTree:
        refused = self.refuses(x0)
        if not is_traced(refused) and refused:
            raise ValueError(self.advice("refused"))
        return self._start(x0)

    def __call__(self, t: ArrayLike, state: PyTree, args: PyTree = None) -> PyTree:
        lifted = Lifted(self.problem, state)
        return lifted.state(lifted.project(self.mu, 0.0)[0])

    def lyapunov(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        lifted = Lifted(self.problem, state)
        return lifted.f(lifted.z)

    def restrict(self, state: PyTree) -> PyTree:
        lifted = Lifted(self.problem, state)
        return lifted.state(lifted.feasible())

    def multipliers(self, t: ArrayLike, state: PyTree) -> Multipliers:
        lifted = Lifted(self.problem, state)
        return lifted.split(lifted.project(self.mu, 0.0)[1])

    def predicted_rate(self, t: ArrayLike, start: PyTree, end: PyTree) -> Array:
        return Lifted(self.problem, end).tangent_rate(self.mu, jnp.asarray(t))

    def refuses(self, x0: PyTree) -> Array:
        distance = Lifted(self.problem, self._start(x0)).infeasibility()
        return jnp.asarray(distance > by_precision(*self.feasible_within))

    def advice(self, status: str) -> str:
        if status not in ("refused", "infeasible"):
            return ""
        return (
            "FeasibleProjection needs a feasible start: it never corrects an infeasible one. "
            "GradientProjection accepts any start."
        )
