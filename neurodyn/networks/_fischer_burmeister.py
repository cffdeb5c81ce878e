"""Gradient flow on a Fischer–Burmeister merit function, without the equalities' multipliers."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import (
    Flat,
    Multipliers,
    at,
    descend,
    dot,
    fischer_burmeister,
    half_square,
    jacobian,
    metric_gain,
    scalar_gain,
    setting,
    solve_gram,
)
from ._base import AbstractNetwork, State


class FischerBurmeister(AbstractNetwork):
    """A gradient flow on the KKT residual, with n + p neurons (Keyshamsvand and Nazemi).

        η = (Π(∇f + Gᵀu) + A⁺(Ax − b),  φ_ε(u, h − Gx)),    E = ½‖η‖²,    ẏ = −κ∇E

    The state is y = (x, u): the projector Π = I − A⁺A removes the equalities' multipliers. φ_ε is
    the smoothed Fischer–Burmeister function. The energy is E. For a convex QP every equilibrium is
    the answer; for other problems A and G are the Jacobians at x, and the flow can stall.

    Args:
        problem: Finite bounds count among the p inequalities.
        gain: κ: a number, or a vector or positive definite matrix over y.
        epsilon: ε. The answer is off by O(ε), or O(√ε) where a multiplier and its slack are zero.
    """

    gain: Array
    epsilon: Array = setting()
    integrator: ClassVar[str] = "rosenbrock"

    def __init__(
        self, problem: Problem, gain: ArrayLike | Sequence = 1.0, epsilon: ArrayLike = 1e-20
    ) -> None:
        self.problem = problem
        self.gain, self.epsilon = metric_gain(gain, "gain"), scalar_gain(epsilon, "epsilon")

    def init(self, x0: PyTree) -> State:
        x0 = super().init(x0)
        return State(x0, u=jnp.ones(Flat(self.problem, x0).p))

    def _eta(self, state: State) -> tuple[Array, Multipliers]:
        point = at(self.problem, state.x)
        A = jacobian(point.flat.h, point.flat.x)[1]
        slope = point.slope(jnp.zeros_like(point.h), state.u)
        lam = solve_gram(A, point.h - dot(A, slope))
        smooth = fischer_burmeister(state.u, -point.g, self.epsilon)
        return jnp.concatenate([slope + dot(lam, A), smooth]), point.flat.split(lam, state.u)

    def __call__(self, t: ArrayLike, state: State, args: PyTree = None) -> State:
        return descend(self, self.gain, t, state)

    def lyapunov(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return half_square(self._eta(state)[0])

    def multipliers(self, t: ArrayLike, state: State) -> Multipliers:
        return self._eta(state)[1]
