"""The linear system of a Newton step on the KKT conditions, and solvers for it.

Every Newton method in the package solves the regularised saddle-point system

    [ H   Cᵀ ] [ dx ]   [ a ]
    [ C   −D ] [ dw ] = [ b ]

where H is the Hessian of the Lagrangian, C the constraints' Jacobian and D ≥ 0 is diagonal
(Nocedal and Wright, 2006, sections 16.2 and 19.3). As in lineax, the system only describes the
blocks, and a solver decides how they are stored and solved. A new kind of storage, such as sparse
matrices, is one more subclass of `AbstractKKTSolver`.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._krylov import LeastSquaresIterate, Linear, least_squares, transposed
from ._lapack import lu_solver
from ._linalg import dot, solve_general


class KKTSystem(NamedTuple):
    """The blocks. Each is a matrix, or a function that multiplies a vector by that matrix."""

    hessian: Array | Linear
    """H, of shape (n, n)."""
    jacobian: Array | Linear
    """C, of shape (m, n)."""
    regularization: Array
    """The diagonal of D, of shape (m,)."""
    jacobian_t: Array | Linear | None = None
    """The upper right block, if it is not the transpose of the matrix `jacobian`."""
    projection: Callable[[Array, Array], Array] | None = None
    """A linear map Π that makes the first block row Π(H·dx + Cᵀ·dw, dx). A semismooth Newton method
    uses it to replace stationarity by dx = 0 for a variable that a bound or a kink holds."""

    def mv(self, dx: Array, dw: Array) -> tuple[Array, Array]:
        """The product of the whole matrix with (dx, dw), by block rows."""
        top = _times(self.hessian, dx) + _times(self._upper_right(), dw)
        top = top if self.projection is None else self.projection(top, dx)
        return top, _times(self.jacobian, dx) - self.regularization * dw

    def as_matrix(self) -> Array:
        """The whole matrix. Every block must be a matrix."""
        top = jnp.concatenate([_matrix(self.hessian), _matrix(self._upper_right())], axis=1)
        if self.projection is not None:
            top = jax.vmap(self.projection, 1, 1)(top, jnp.eye(*top.shape, dtype=top.dtype))
        bottom = jnp.concatenate([_matrix(self.jacobian), -jnp.diag(self.regularization)], axis=1)
        return jnp.concatenate([top, bottom])

    def condensed(self) -> Array:
        """H + CᵀD⁻¹C, the Schur complement that is left when dw is eliminated. It needs D > 0.

        It is positive definite exactly when the whole matrix has the inertia (n, m, 0).
        """
        scaled = _matrix(self.jacobian) / self.regularization[:, None]
        return _matrix(self.hessian) + dot(_matrix(self._upper_right()), scaled)

    def _upper_right(self) -> Array | Linear:
        return _matrix(self.jacobian).T if self.jacobian_t is None else self.jacobian_t


def _times(block: Array | Linear, v: Array) -> Array:
    return dot(block, v) if isinstance(block, Array) else block(v)


def _matrix(block: Array | Linear) -> Array:
    if callable(block):
        raise TypeError("This needs the blocks of the KKT system as matrices, and not functions.")
    return block


class KKTStep(NamedTuple):
    dx: Array
    dw: Array
    last_iterate: LeastSquaresIterate | None = None
    """From an iterative solver, whose caller must check the residual. None from a direct one."""


class AbstractKKTSolver(abc.ABC):
    @abc.abstractmethod
    def factor(self, system: KKTSystem) -> Callable[[Array, Array], KKTStep]:
        """Do the work that all right-hand sides share. The result solves for one, (a, b)."""


@dataclasses.dataclass(frozen=True)
class DenseKKTSolver(AbstractKKTSolver):
    """Gaussian elimination with partial pivoting, on the whole matrix."""

    scale_diagonal: bool = False
    """Whether to scale symmetrically so that no diagonal entry exceeds 1. A barrier term on the
    diagonal can be huge, and its row would otherwise win pivots in other columns."""
    solve: Callable[[Array, Array], Array] | None = None
    """`solve(matrix, rhs)`, for a system with one right-hand side. By default the LU factors are
    computed once and kept."""

    def factor(self, system: KKTSystem) -> Callable[[Array, Array], KKTStep]:
        matrix, scale = system.as_matrix(), None
        if self.scale_diagonal:
            diagonal = jnp.concatenate([jnp.diag(_matrix(system.hessian)), system.regularization])
            scale = 1 / jnp.sqrt(1 + jnp.abs(diagonal))
            matrix = scale[:, None] * matrix * scale[None, :]
        solve = lu_solver(matrix) if self.solve is None else functools.partial(self.solve, matrix)

        def solution(a: Array, b: Array) -> KKTStep:
            rhs = jnp.concatenate([a, b])
            found = solve(rhs) if scale is None else scale * solve(scale * rhs)
            return KKTStep(dx=found[: a.size], dw=found[a.size :])

        return solution


@dataclasses.dataclass(frozen=True)
class KrylovKKTSolver(AbstractKKTSolver):
    """BiCGStab and then CGLS, as in `least_squares`. It needs only products with the blocks."""

    keep_going: Callable[[LeastSquaresIterate], Array]
    """Whether to iterate further. Its vectors hold both blocks, with dx first."""
    atol: Array
    """The norm of the residual at which BiCGStab stops."""
    max_iterations: int

    def factor(self, system: KKTSystem) -> Callable[[Array, Array], KKTStep]:
        def solution(a: Array, b: Array) -> KKTStep:
            n, rhs = a.size, jnp.concatenate([a, b])
            product = lambda v: jnp.concatenate(system.mv(v[:n], v[n:]))
            adjoint = transposed(product, rhs)
            last = least_squares(
                product, adjoint, rhs, self.keep_going, self.max_iterations, self.atol
            )
            return KKTStep(dx=last.x[:n], dw=last.x[n:], last_iterate=last)

        return solution


def solve_kkt(H: Array, C: Array, D: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """The dx and dw with H·dx + Cᵀ·dw = a and C·dx − D·dw = b, for a vector D ≥ 0.

    Each constraint's row is divided by 1 + D, so D may run from nearly 0 to nearly infinity.
    """
    system = KKTSystem(H, C / (1 + D)[:, None], D / (1 + D), jacobian_t=C.T)
    step = DenseKKTSolver(solve=solve_general).factor(system)(a, b / (1 + D))
    return step.dx, step.dw
