"""The proximal gradient flow of Abbas and Attouch (2015)."""

from typing import ClassVar

from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import Multipliers, Splitting, check_only_bounds, projection_advice, scalar_gain
from ._base import AbstractNetwork


class ProximalFlow(AbstractNetwork):
    """The proximal gradient flow (Abbas and Attouch; Hassan-Moghaddam and Jovanović).

        ẋ = κ(prox(x − α∇f) − x)

    prox is the proximal map of αr, within any bounds. The energy f + r falls for any α, where it
    is finite. With an operator for ∇f, the energy is `toolkit.gap_energy`. x only tends to its
    zeros, so `solve` and `study` report one proximal step on, where they are exact.

    Args:
        problem: It may have a regulariser and bounds, and no other constraint.
        gain: κ.
        alpha: The step α. Far above 1/L, where ∇f has the Lipschitz constant L, it makes the field
            stiff.
    """

    gain: Array
    alpha: Array
    proximal: ClassVar[bool] = True
    matrix_free: ClassVar[bool] = True

    def __init__(self, problem: Problem, gain: ArrayLike = 1.0, alpha: ArrayLike = 1.0) -> None:
        self.problem = problem
        self.gain, self.alpha = scalar_gain(gain, "gain"), scalar_gain(alpha, "alpha")

    def __check_init__(self) -> None:
        check_only_bounds(self)

    def __call__(self, t: ArrayLike, state: PyTree, args: PyTree = None) -> PyTree:
        s = Splitting(self.problem, state)
        return s.state(self.gain * s.forward(self.alpha))

    def lyapunov(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        s = Splitting(self.problem, state)
        if self.problem.has_objective:
            return s.flat.objective(s.z)
        return s.energy(self.alpha, equilibrium)

    def lyapunov_applies(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        s = Splitting(self.problem, state)
        if self.problem.has_objective:
            return s.is_inside()
        return s.energy_applies(self.alpha, equilibrium)

    def restrict(self, state: PyTree) -> PyTree:
        return Splitting(self.problem, state).restricted()

    def multipliers(self, t: ArrayLike, state: PyTree) -> Multipliers:
        return Splitting(self.problem, state).multipliers(self.alpha)

    def advice(self, status: str) -> str:
        return projection_advice(self, status)
