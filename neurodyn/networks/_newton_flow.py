"""Continuous Newton's method on the KKT equations, by the null-space method."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import (
    GuidedGain,
    Lifted,
    Multipliers,
    dot,
    eigenvalues,
    jacobian,
    largest,
    null_basis,
    setting,
    shift_rule,
    shift_size,
    signed_gain,
    slowest,
    solve_general,
    solve_positive,
)
from ._base import AbstractNetwork, State


class NewtonFlow(AbstractNetwork):
    """Continuous Newton's method on the KKT equations (Barbarosou and Maratos).

        [[∇²L, Jᵀ], [J, 0]] (ẋ, λ̇) = −ρ(t) (∇L, h)

    L = f + λᵀh. Both h and ∇L scale by k(t), so the energy W = ½‖∇L‖² + ½‖h‖² obeys Ẇ = −2ρW and
    the rate is ρ. While the shift acts, only the law for h holds.

    Args:
        problem: Inequalities and bounds get hidden slacks.
        rho: The constant gain ρ; 1 by default.
        guide: In place of `rho`, a function k(t) that falls from 1 to 0. Then ρ = −k̇/k.
        shift: The reduced Hessian is shifted until its least eigenvalue is at least δ. A number is
            δ itself. "auto" takes δ from the curvatures and the slope, so the path does not depend
            on the size of f. "published" shifts to 1e-6, and only once that eigenvalue is no longer
            positive. With None, the flow is drawn to maxima too. A variational inequality or a
            game is never shifted.
    """

    rho: Array | None
    guide: Callable | None
    shift: PyTree = setting()

    def __init__(
        self,
        problem: Problem,
        rho: ArrayLike | None = None,
        guide: Callable | None = None,
        shift: str | float | Array | None = "auto",
    ) -> None:
        self.problem = problem
        self.rho, self.guide = GuidedGain.parse(rho, guide)
        # An operator has no minimum for a shift to prefer.
        self.shift = shift_rule(shift if getattr(problem, "has_objective", True) else None)

    def init(self, x0: PyTree, lam: ArrayLike | Sequence | None = None) -> State:
        """The state that starts from x0, with multipliers `lam`; by least squares by default."""
        start = Lifted.start(self.problem, x0)
        fitted = Lifted(self.problem, start).project(jnp.ones(()), 0.0)[1]
        lam = jnp.nan_to_num(fitted) if lam is None else signed_gain(lam, "lam")
        return State(start.x, start.s, jnp.broadcast_to(lam, fitted.shape))

    def _residuals(self, state: State) -> tuple[Lifted, Array, Array, Array]:
        lifted = Lifted(self.problem, state)
        h, J = jacobian(lifted.h, lifted.z)
        return lifted, jax.grad(lifted.f)(lifted.z) + dot(state.lam, J), h, J

    def _curvatures(self, state: State) -> tuple[Array, Array]:
        """The reduced Hessian's eigenvalues, and what is added to them."""
        lifted, slope, _, J = self._residuals(state)
        Z = null_basis(J)
        a = _spectrum(dot(Z.T, dot(lifted.hessian(state.lam), Z)))
        return a, shift_size(self.shift, a, dot(slope, Z), lifted.z)

    def __call__(self, t: ArrayLike, state: State, args: PyTree = None) -> State:
        lifted, slope, h, J = self._residuals(state)
        H, Z, gram = lifted.hessian(state.lam), null_basis(J), dot(J, J.T)
        reduced = dot(Z.T, dot(H, Z))
        if self.shift is not None:
            s = shift_size(self.shift, _spectrum(reduced), dot(slope, Z), lifted.z)
            reduced += s * jnp.eye(Z.shape[1])
        normal = -dot(solve_positive(gram, h), J)
        dz = normal - dot(Z, solve_general(reduced, dot(slope + dot(H, normal), Z)))
        dlam = -solve_positive(gram, dot(J, slope + dot(H, dz)))
        rho = GuidedGain(self.rho, self.guide).at(t)
        return lifted.state(rho * dz, rho * dlam)

    def lyapunov(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        _, slope, h, _ = self._residuals(state)
        return (dot(slope, slope) + dot(h, h)) / 2

    def lyapunov_applies(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return self._curvatures(state)[1] == 0

    def multipliers(self, t: ArrayLike, state: State) -> Multipliers:
        return Lifted(self.problem, state).split(state.lam)

    def predicted_rate(self, t: ArrayLike, start: State, end: State) -> Array:
        a, s = self._curvatures(end)
        rate = GuidedGain(self.rho, self.guide).rate(t)
        return rate * jnp.where(s > 0, slowest(jnp.append(a / (a + s), 1), rate * t), 1)

    def advice(self, status: str) -> str:
        if status in ("singular", "max steps") and self.shift is None:
            return "With no shift, NewtonFlow fails where the reduced Hessian is singular."
        published = getattr(self.shift, "name", None) == "published"
        if status in ("singular", "max steps") and published:
            return "The published shift is singular as a curvature falls to 0. Try shift='auto'."
        if status in ("unfinished", "max steps") and self.shift is not None:
            return "The shift slows an ill-conditioned problem. If it is convex, try shift=None."
        return ""


def _spectrum(matrix: Array) -> Array:
    """Its eigenvalues, found at unit size, so that a large f cannot overflow their squares."""
    size = jax.lax.stop_gradient(largest(matrix))
    return size * eigenvalues(matrix / jnp.where(size > 0, size, 1))
