"""The extragradient method of Korpelevich (1976), in continuous time."""

from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import AbstractCorrectedNetwork, Splitting, scalar_gain


class Extragradient(AbstractCorrectedNetwork):
    """Steps by the operator at a point ahead, which damps rotation (Korpelevich; Antipin).

        y = Proj(x − αF(x)),    ẋ = κ(Proj(x − αF(y)) − x)

    It converges if F is monotone and αL < 1, where L is F's Lipschitz constant. The energy is
    ½‖x − x*‖². Proj is the projection on the bounds, or the proximal map of a regulariser. With
    `eq` or `ineq` the multipliers join x, and F and L are those of `toolkit.Splitting`'s operator.

    Args:
        problem: A variational inequality, a game or a convex problem.
        gain: κ.
        alpha: The step α.
    """

    gain: Array
    alpha: Array

    def __init__(self, problem: Problem, gain: ArrayLike = 1.0, alpha: ArrayLike = 0.1) -> None:
        self.problem = problem
        self.gain, self.alpha = scalar_gain(gain, "gain"), scalar_gain(alpha, "alpha")

    def __call__(self, t: ArrayLike, state: PyTree, args: PyTree = None) -> PyTree:
        s = Splitting(self.problem, state)
        y = s.inside(s.z + s.forward(self.alpha))
        return s.state(self.gain * s.move(s.operator(y), self.alpha))
