from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..problems._problem import Problem
from ..toolkit import (
    GuidedGain,
    Lifted,
    Multipliers,
    dot,
    eigenvalues,
    jacobian,
    null_basis,
    scalar_gain,
    setting,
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
        shift: δ. The reduced Hessian is shifted until its least eigenvalue is at least δ. With
            None, the flow is drawn to maxima too, and fails where that Hessian is singular.
    """

    rho: Array | None
    guide: Callable | None
    shift: Array | None = setting()

    def __init__(
        self, problem: Problem, rho: Any = None, guide: Callable | None = None, shift: Any = 0.1
    ) -> None:
        self.problem = problem
        self.rho, self.guide = GuidedGain.parse(rho, guide)
        off = shift is None or (isinstance(shift, int | float) and shift == 0)
        self.shift = None if off else scalar_gain(0.1 if shift is True else shift, "shift")

    def init(self, x0: PyTree, lam: Any = None) -> State:
        """The state that starts from x0, with multipliers `lam`; by least squares by default."""
        start = Lifted.start(self.problem, x0)
        fitted = Lifted(self.problem, start).project(jnp.ones(()), 0.0)[1]
        lam = jnp.nan_to_num(fitted) if lam is None else signed_gain(lam, "lam")
        return State(start.x, start.s, jnp.broadcast_to(lam, fitted.shape))

    def _residuals(self, state: State) -> tuple[Lifted, Array, Array, Array]:
        lifted = Lifted(self.problem, state)
        h, J = jacobian(lifted.h, lifted.z)
        return lifted, jax.grad(lifted.f)(lifted.z) + dot(state.lam, J), h, J

    def _curvatures(self, state: State) -> Array:
        lifted, _, _, J = self._residuals(state)
        Z = null_basis(J)
        return eigenvalues(dot(Z.T, dot(lifted.hessian(state.lam), Z)))

    def _added(self, curvatures: Array) -> Array:
        if self.shift is None or curvatures.size == 0:
            return jnp.zeros(())
        return jnp.maximum(self.shift - curvatures[0], 0)

    def __call__(self, t: Any, state: State, args: Any = None) -> State:
        lifted, slope, h, J = self._residuals(state)
        H, Z, gram = lifted.hessian(state.lam), null_basis(J), dot(J, J.T)
        reduced = dot(Z.T, dot(H, Z))
        if self.shift is not None:
            reduced += self._added(eigenvalues(reduced)) * jnp.eye(Z.shape[1])
        normal = -dot(solve_positive(gram, h), J)
        dz = normal - dot(Z, solve_general(reduced, dot(slope + dot(H, normal), Z)))
        dlam = -solve_positive(gram, dot(J, slope + dot(H, dz)))
        rho = GuidedGain(self.rho, self.guide).at(t)
        return lifted.state(rho * dz, rho * dlam)

    def lyapunov(self, t: Any, state: State, equilibrium: PyTree = None) -> Array:
        _, slope, h, _ = self._residuals(state)
        return (dot(slope, slope) + dot(h, h)) / 2

    def lyapunov_applies(self, t: Any, state: State, equilibrium: PyTree = None) -> Array:
        return self._added(self._curvatures(state)) == 0

    def multipliers(self, t: Any, state: State) -> Multipliers:
        return Lifted(self.problem, state).split(state.lam)

    def predicted_rate(self, t: Any, start: State, end: State) -> Array:
        a = self._curvatures(end)
        added = self._added(a)
        rate = GuidedGain(self.rho, self.guide).rate(t)
        return rate * jnp.where(added > 0, slowest(jnp.append(a / (a + added), 1), rate * t), 1)

    def advice(self, status: str) -> str:
        if status in ("singular", "max steps") and self.shift is None:
            return "With no shift, NewtonFlow fails where the reduced Hessian is singular."
        return ""
