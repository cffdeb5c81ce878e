"""The locally competitive algorithm of Rozell, Johnson, Baraniuk and Olshausen (2008)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import Flat, Multipliers, check_only_bounds, scalar_gain
from ._base import AbstractNetwork


class LocallyCompetitive(AbstractNetwork):
    """Neurons that fire over a threshold (Rozell, Johnson, Baraniuk and Olshausen).

        x = prox(u),    u̇ = κ(x − u − ∇f(x))

    The state u holds the neurons' potentials, and prox is the proximal map of r, within any bounds.
    So x has exact zeros at every moment. u starts where it gives x₀, and at 0 where x₀ is 0. The
    energy f(x) + r(x) falls, but does not depend on a potential under its threshold.

    Args:
        problem: It may have a regulariser and bounds, and no other constraint.
        gain: κ.
    """

    gain: Array
    proximal: ClassVar[bool] = True
    matrix_free: ClassVar[bool] = True

    def __init__(self, problem: Problem, gain: ArrayLike = 1.0) -> None:
        self.problem = problem
        self.gain = scalar_gain(gain, "gain")

    def __check_init__(self) -> None:
        check_only_bounds(self)

    def init(self, x0: PyTree) -> PyTree:
        flat = Flat(self.problem, super().init(x0))
        return flat.unravel(flat.x + jnp.nan_to_num(jax.grad(flat.r)(flat.x), posinf=0, neginf=0))

    def output(self, state: PyTree) -> PyTree:
        u = Flat(self.problem, state)
        return u.unravel(u.prox(u.x))

    def __call__(self, t: ArrayLike, state: PyTree, args: PyTree = None) -> PyTree:
        u = Flat(self.problem, state)
        x = u.prox(u.x)
        return u.unravel(self.gain * (x - u.x - u.gradient(x)))

    def lyapunov(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        flat = Flat(self.problem, self.output(state))
        return flat.objective(flat.x)

    def multipliers(self, t: ArrayLike, state: PyTree) -> Multipliers:
        u = Flat(self.problem, state)
        bound = u.prox(u.x, bounded=False) - u.prox(u.x)
        return Multipliers(eq=u.x[:0], ineq=u.x[:0], bound=bound)
