"""Solves with the Jacobian of the KKT equations by CGLS, each checked by its true residual."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import (
    LeastSquaresIterate,
    Linear,
    by_precision,
    equilibrate,
    largest,
    least_squares,
    magnitude,
    probes,
    transposed,
)
from ..problems import Vector
from ._kkt_equations import KKTEquations
from ._polish import AbstractJacobianSolver, Linearisation, Polished


@dataclasses.dataclass(frozen=True)
class KrylovJacobianSolver(AbstractJacobianSolver[None]):
    rtol: tuple[float, float] = (1e-12, 1e-6)
    """The relative residual (float64, float32) that the iteration aims at."""
    max_residual: float = 1e-3
    """The largest that is accepted. Rounding leaves about ε times the condition number."""
    max_iterations: int = 50_000

    def blank(self, like: Vector) -> None:
        return None

    def newton_step(self, here: Linearisation) -> tuple[Vector, None]:
        return self._solve(here.jacobian, here.residual, jnp.array(True))[0], None

    def errors(
        self,
        equations: KKTEquations,
        before: Linearisation,
        after: Linearisation,
        factors: None,
        needed: Array,
    ) -> Vector:
        """A random change in ∇f has a response only if x is isolated, and the same response after
        the step only if the root is simple.
        """
        y, left = after.at.y, _scales(before.jacobian, after.at.y)[0]
        rhs = jnp.where(equations.unused(after.at), 0, probes(y.size)[-1]).at[equations.n :].set(0)
        response = self._solve(before.jacobian, rhs / left, needed)[0]
        return jnp.full_like(y, largest(left * after.jacobian(response) - rhs))

    def root(self, equations: KKTEquations, polished: Polished[None], needed: Array) -> Vector:
        """The derivatives are NaN unless their equations were solved."""
        at = polished.at

        def solve(linear: Linear, b: Vector) -> Vector:
            x, residual = self._solve(linear, b, needed)
            return jnp.where(residual <= self.max_residual, x, jnp.nan)

        tangent_solve = lambda linear, b: jax.lax.custom_linear_solve(linear, b, solve, solve)
        root = jax.lax.custom_root(
            lambda y: equations(at._replace(y=y)), at.y, lambda _, y: y, tangent_solve
        )
        # XLA's simplifier fails on an empty slice of a concatenation: see `_foreign_calls.py`.
        return jax.lax.optimization_barrier(root)

    def _solve(self, linear: Linear, b: Vector, needed: Array) -> tuple[Vector, Array]:
        """The solution, and its relative residual in the equilibrated equations."""
        adjoint, (left, right) = transposed(linear, b), _scales(linear, b)
        forward, backward = lambda v: left * linear(right * v), lambda v: right * adjoint(left * v)
        rtol, size = by_precision(*self.rtol), largest(left * b)

        def keep_going(at: LeastSquaresIterate) -> Array:
            # The second test stops it if the equations have no solution.
            residual = largest(at.residual)
            return (
                needed & (residual > rtol * size) & (largest(at.normal_residual) > rtol * residual)
            )

        x = least_squares(forward, backward, left * b, keep_going, self.max_iterations).x
        return right * x, largest(left * b - forward(x)) / jnp.where(size > 0, size, 1)


def _scales(linear: Linear, like: Vector) -> tuple[Vector, Vector]:
    adjoint = transposed(linear, like)
    return equilibrate(lambda v: magnitude(linear, v), lambda v: magnitude(adjoint, v), like)
