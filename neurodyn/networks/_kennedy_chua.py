"""The penalty network of Kennedy and Chua (1988)."""

from collections.abc import Sequence
from typing import ClassVar

from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import (
    Flat,
    Multipliers,
    descend,
    half_square,
    metric_gain,
    scalar_gain,
)
from ._base import AbstractNetwork


class KennedyChua(AbstractNetwork):
    """Gradient flow on a quadratic penalty, with n neurons (Kennedy and Chua).

        E = f + (γ/2)(‖g⁺‖² + ‖h‖²),    ẋ = −κ∇E

    The energy is E. The limit violates each active constraint by its multiplier over γ, so it is a
    success only if that is within the tolerance.

    Args:
        problem: Any smooth problem.
        gain: κ: a number, a vector or a positive definite matrix.
        weight: The penalty γ.
    """

    gain: Array
    weight: Array
    integrator: ClassVar[str] = "rosenbrock"

    def __init__(
        self, problem: Problem, gain: ArrayLike | Sequence = 1.0, weight: ArrayLike = 1e4
    ) -> None:
        self.problem = problem
        self.gain, self.weight = metric_gain(gain, "gain"), scalar_gain(weight, "weight")

    def __call__(self, t: ArrayLike, state: PyTree, args: PyTree = None) -> PyTree:
        return descend(self, self.gain, t, state)

    def lyapunov(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        flat = Flat(self.problem, state)
        return flat.f(flat.x) + self.weight * half_square(flat.breaches(flat.x))

    def multipliers(self, t: ArrayLike, state: PyTree) -> Multipliers:
        flat = Flat(self.problem, state)
        return flat.split(self.weight * flat.h(flat.x), self.weight * flat.g(flat.x))

    def advice(self, status: str) -> str:
        if status not in ("infeasible", "stalled", "unfinished", "max steps"):
            return ""
        return "KennedyChua's limit is off by O(1/γ), where γ is its penalty weight. Raise weight."
