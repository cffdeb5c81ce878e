"""The forward–backward–forward method of Tseng (2000), in continuous time."""

from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import AbstractCorrectedNetwork, Splitting, scalar_gain


class ForwardBackwardForward(AbstractCorrectedNetwork):
    """One projection, and a correction that damps rotation (Tseng; Banert and Boţ).

        y = Proj(x − αF(x)),    ẋ = κ(y − x + α(F(x) − F(y)))

    It converges if F is monotone and αL < 1, where L is F's Lipschitz constant. The energy is
    ½‖x − x*‖². Proj, and any multipliers, are as for `Extragradient`. Unlike that, it can take x
    outside the bounds, so F must be defined there.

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
        F = s.operator(s.z)
        move = s.move(F, self.alpha)
        correction = self.alpha * (F - s.operator(s.inside(s.z + move)))
        return s.state(self.gain * (move + correction))

    def advice(self, status: str) -> str:
        if status in ("singular", "not finite") and self.problem.bounds is not None:
            return "ForwardBackwardForward can leave the bounds. Extragradient stays within them."
        return super().advice(status)
