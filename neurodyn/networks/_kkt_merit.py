"""Gradient flow on a Fischer–Burmeister merit function of the whole KKT system."""

from collections.abc import Sequence
from typing import ClassVar

from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import (
    AbstractMultiplierNetwork,
    descend,
    half_square,
    kkt_residual,
    metric_gain,
    scalar_gain,
    setting,
)
from ._base import State


class KKTMerit(AbstractMultiplierNetwork):
    """Gradient flow on the whole KKT residual, with n + m + p neurons (Nazemi and Effati).

        Ψ = (∇ₓL, h, φ_ε(u, −g)),    ẏ = −κ∇½‖Ψ‖²

    The energy is ½‖Ψ‖². Unless the problem is convex, the flow can stall or find a maximum.

    Args:
        problem: Any smooth problem.
        gain: κ: a number, or a vector or positive definite matrix over y = (x, λ, u).
        epsilon: The smoothing ε of the Fischer–Burmeister function φ.
    """

    gain: Array
    epsilon: Array = setting()
    integrator: ClassVar[str] = "rosenbrock"

    def __init__(
        self, problem: Problem, gain: ArrayLike | Sequence = 1.0, epsilon: ArrayLike = 1e-20
    ) -> None:
        self.problem = problem
        self.gain, self.epsilon = metric_gain(gain, "gain"), scalar_gain(epsilon, "epsilon")

    def __call__(self, t: ArrayLike, state: State, args: PyTree = None) -> State:
        return descend(self, self.gain, t, state)

    def lyapunov(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return half_square(kkt_residual(self.problem, state, self.epsilon))
