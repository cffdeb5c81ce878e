"""The problem with each inequality written as g + s² = 0, so that only equalities remain."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..numerics import (
    dot,
    eigenvalues,
    eigvals,
    largest,
    lu_solver,
    machine_eps,
    null_basis,
    ratio,
    solve_positive,
)
from ..problems import Flat, Multipliers, Problem, Vector, jacobian
from ..problems.optimality import typical_size
from ._base import State, as_start, slowest
from ._gains import amplify

# Gauss–Newton steps towards h = 0. They converge quadratically, if at all.
_RESTORING_STEPS = 8


class Lifted:
    """The problem at a state, with each inequality and finite bound written as g + s² = 0.

    That leaves: minimise f(z) subject to h(z) = 0, where z = (x, s).

    Attributes:
        z: The state's x and slacks, as one vector.
        n: How many entries of z are x.
        flat: The `Flat` problem.
    """

    def __init__(self, problem: Problem, state: PyTree) -> None:
        self._wrapped = isinstance(state, State)
        self._s = state.s if self._wrapped else None
        self.flat = Flat(problem, state.x if self._wrapped else state)
        self.n = self.flat.x.size
        self.z = self.flat.x if self._s is None else jnp.concatenate([self.flat.x, self._s])

    @staticmethod
    def start(problem: Problem, x0: PyTree, floor: float = 1e-2, bare: bool = False) -> PyTree:
        """The `State` for x0, with slacks that keep a feasible start feasible.

        A slack of zero would stay there, so an active or violated constraint gets s² = `floor`.
        With `bare`, a problem that needs no slacks gets x0 itself.
        """
        x0 = as_start(x0)
        flat = Flat(problem, x0)
        if flat.p == 0:
            return x0 if bare else State(x0)
        g = flat.g(flat.x)
        return State(x0, s=jnp.sqrt(jnp.where(g < -(machine_eps() ** 0.75), -g, floor)))

    def f(self, z: Vector) -> Array:
        """The objective."""
        return self.flat.f(z[: self.n])

    def h(self, z: Vector) -> Vector:
        """The equalities, and then g + s²."""
        x = z[: self.n]
        if self._s is None:
            return self.flat.h(x)
        return jnp.concatenate([self.flat.h(x), self.flat.g(x) + z[self.n :] ** 2])

    def state(self, z: Vector, lam: Vector | None = None) -> PyTree:
        """A vector like z, and any multipliers, in the structure of the state."""
        x = self.flat.unravel(z[: self.n])
        return State(x, None if self._s is None else z[self.n :], lam) if self._wrapped else x

    def hessian(self, lam: Vector) -> Array:
        """The Hessian of f + λᵀh at z."""
        return jax.jacfwd(jax.grad(lambda z: self.f(z) + dot(lam, self.h(z))))(self.z)

    def split(self, lam: Vector) -> Multipliers:
        """The multipliers of h, as `Multipliers`."""
        return self.flat.split(lam[: self.flat.m], lam[self.flat.m :])

    def infeasibility(self) -> Array:
        """About how far z is from h = 0, as a fraction of max(1, |z|)."""
        h, J = jacobian(self.h, self.z)
        return largest(ratio(h, largest(J * typical_size(self.z)[None, :], 1)))

    def feasible(self) -> Vector:
        """A point near z at which h = 0, or z itself if Gauss–Newton steps do not find one."""

        def step(_: Array, z: Vector) -> Vector:
            h, J = jacobian(self.h, z)
            return z - dot(solve_positive(dot(J, J.T), h), J)

        z = jax.lax.fori_loop(0, _RESTORING_STEPS, step, self.z)
        return jnp.where(largest(self.h(z)) <= largest(self.h(self.z)), z, self.z)

    def project(self, mu: Array, rho: Array | float) -> tuple[Vector, Vector]:
        """The velocity −M(∇f + Jᵀλ), and the λ that makes ḣ = −ρh. M is the gain μ."""
        gradient = jax.grad(self.f)(self.z)
        h, J = jacobian(self.h, self.z)
        if J.shape[0] > J.shape[1]:
            raise ValueError(
                "There are more equalities than variables, so J cannot have full row rank. "
                "Use AugmentedLagrangian, or solve(problem)."
            )
        if mu.ndim == 0:
            lam = solve_positive(dot(J, J.T), rho / mu * h - dot(J, gradient))
        else:
            normals = amplify(mu, J.T, "mu", self.n)
            lam = solve_positive(dot(J, normals), rho * h - dot(gradient, normals))
        return -amplify(mu, gradient + dot(lam, J), "mu", self.n), lam

    def tangent_rate(self, mu: Array, t: ArrayLike) -> Array:
        """μ·a_min, where a_min is the least positive eigenvalue of the reduced Hessian."""
        basis = null_basis(jacobian(self.h, self.z)[1])
        if basis.shape[1] == 0:
            return jnp.array(jnp.inf)
        reduced = dot(basis.T, dot(self.hessian(self.project(mu, 0.0)[1]), basis))
        if mu.ndim == 0 and not self.flat.problem.can_rotate:
            return slowest(mu * eigenvalues(reduced), t)
        # In the metric M, the rates are the eigenvalues of (ZᵀM⁻¹Z)⁻¹ ZᵀHZ.
        gain = amplify(mu, jnp.eye(self.z.size), "mu", self.n)
        metric = dot(basis.T, lu_solver(gain)(basis))
        return slowest(eigvals(lu_solver(metric)(reduced)).real, t)
