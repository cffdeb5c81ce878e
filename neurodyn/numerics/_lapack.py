"""Factorisations that are safe under `vmap`. The rest of the package calls no other.

On a CPU, jaxlib spreads a batch of factorisations over XLA's threads while it blocks one of them.
As many such calls at once as there are cores then deadlock. It does not spread a batch that is
little work, so every batch here is cut into pieces that small.
"""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, PyTree

from ._arrays import machine_eps
from ._foreign_calls import keep_calls

# Just under the work at which jaxlib begins to spread a batch.
SERIAL_WORK = 190_000
# A generous estimate of the work of an eigenvalue problem or an SVD, in units of n³.
SPECTRAL_WORK = 40
# The same for a QR factorisation.
_QR_WORK = 4
# Eigenvalues within this many roundings of the largest cannot be told apart.
_SAME_ULPS = 100

T = TypeVar("T")
Matrix = Float[Array, "n n"]
_exact = functools.partial(jnp.matmul, precision="highest")


def _serial(fn: Callable[..., T], work: int, *args: Array, columns: bool = False) -> T:
    """`fn(*args)`, of `work` operations. With `columns`, the last is a matrix of right sides."""
    call = jax.jit(lambda *args: keep_calls(fn(*args)))

    @custom_vmap
    def many(*args: Array) -> PyTree:
        piece = SERIAL_WORK // max(1, work * (args[-1].shape[-1] if columns else 1))
        if len(args[0]) <= max(piece, 1):
            return jax.vmap(call)(*args)
        # A size that divides the batch leaves no remainder to compile.
        piece = max(k for k in range(1, max(piece, 1) + 1) if len(args[0]) % k == 0)
        return jax.lax.map(lambda row: call(*row), args, batch_size=piece)

    @many.def_vmap
    def _(size: int, batched: list[bool], *args: Array) -> tuple[PyTree, PyTree]:
        if columns and not any(batched[:-1]):
            wide = jnp.moveaxis(args[-1], 0, -1)
            out = many(*args[:-1], wide.reshape(*wide.shape[:2], -1))
            return jnp.moveaxis(out.reshape(wide.shape), -1, 0), True
        full = [
            a if b else jnp.broadcast_to(a, (size, *a.shape))
            for a, b in zip(args, batched, strict=True)
        ]
        count = full[0].shape[1]
        out = many(*(a.reshape(size * count, *a.shape[2:]) for a in full))
        out = jax.tree.map(lambda a: a.reshape(size, count, *a.shape[1:]), out)
        return out, jax.tree.map(lambda _: True, out)

    in_pieces = lambda *args: jax.tree.map(lambda a: a[0], many(*(a[None] for a in args)))
    # Where there is an accelerator, a trace does not know which device it will be compiled for.
    if jax.default_backend() == "cpu":
        return in_pieces(*args)
    return jax.lax.platform_dependent(*args, cpu=in_pieces, default=call)


def _substitute(fn: Callable[..., Array], factors: tuple[Array, ...], rhs: Array) -> Array:
    n = rhs.shape[0]
    return _serial(fn, n * n, *factors, rhs.reshape(n, -1), columns=True).reshape(rhs.shape)


def lu_solver(matrix: Matrix) -> Callable[[Array], Array]:
    """Factorise once; the result solves for a vector or a matrix, and can be differentiated."""
    n = matrix.shape[0]
    factors = _serial(lambda a: jax.lax.linalg.lu(a)[::2], n**3, jax.lax.stop_gradient(matrix))

    def forward(lu: Array, order: Array, b: Array) -> Array:
        half = jsl.solve_triangular(lu, b[order], lower=True, unit_diagonal=True)
        return jsl.solve_triangular(lu, half)

    def backward(lu: Array, order: Array, b: Array) -> Array:
        half = jsl.solve_triangular(lu, b, trans=1)
        x = jsl.solve_triangular(lu, half, trans=1, lower=True, unit_diagonal=True)
        return x[jnp.argsort(order)]

    return lambda rhs: jax.lax.custom_linear_solve(
        lambda x: _exact(matrix, x),
        rhs,
        lambda _, b: _substitute(forward, factors, b),
        lambda _, b: _substitute(backward, factors, b),
    )


def solve_once(matrix: Matrix, rhs: Array) -> Array:
    """Solve for one vector, with no derivative. Eliminating it with the matrix is quicker."""
    n = rhs.size

    def solve(augmented: Array) -> Array:
        upper = jax.lax.linalg.lu(augmented)[0]
        return jsl.solve_triangular(upper[:, :n], upper[:, n])

    augmented = jnp.concatenate([matrix, rhs[:, None]], axis=1)
    return _serial(solve, (n + 1) ** 3, jax.lax.stop_gradient(augmented))


def cholesky(matrix: Matrix) -> Matrix:
    """The lower factor, which is NaN unless the matrix is positive definite. No derivative."""
    factor = lambda a: jax.lax.linalg.cholesky(a, symmetrize_input=False)
    return _serial(factor, matrix.shape[0] ** 3, jax.lax.stop_gradient(matrix))


def cholesky_solve(matrix: Matrix, factor: Matrix, rhs: Array) -> Array:
    solve = lambda _, b: _substitute(lambda c, b: jsl.cho_solve((c, True), b), (factor,), b)
    return jax.lax.custom_linear_solve(lambda x: _exact(matrix, x), rhs, solve, symmetric=True)


@jax.custom_jvp
def eigh(matrix: Matrix) -> tuple[Array, Matrix]:
    """Ascending eigenvalues, and eigenvectors. The derivative stays finite at repeated values."""
    return _serial(
        lambda a: tuple(jnp.linalg.eigh(a)), SPECTRAL_WORK * matrix.shape[0] ** 3, matrix
    )


@eigh.defjvp
def _eigh_jvp(
    primals: tuple[Matrix], tangents: tuple[Matrix]
) -> tuple[tuple[Array, Matrix], tuple[Array, Matrix]]:
    values, vectors = eigh(primals[0])
    rotated = _exact(vectors.T, _exact((tangents[0] + tangents[0].T) / 2, vectors))
    gaps = values[None, :] - values[:, None]
    apart = jnp.abs(gaps) > _SAME_ULPS * machine_eps() * jnp.max(jnp.abs(values))
    mixing = jnp.where(apart, 1 / jnp.where(apart, gaps, 1), 0) * rotated
    return (values, vectors), (jnp.diag(rotated), _exact(vectors, mixing))


def eigvals(matrix: Matrix) -> Array:
    """The complex eigenvalues of any square matrix. No derivative."""
    finite = jnp.where(jnp.isfinite(matrix), jax.lax.stop_gradient(matrix), 0)
    return _serial(jnp.linalg.eigvals, SPECTRAL_WORK * matrix.shape[0] ** 3, finite)


def svd(matrix: Float[Array, "m n"]) -> tuple[Array, Array, Array]:
    """The thin U, the singular values and Vᵀ. They are NaN unless it is finite. No derivative."""
    factor = lambda a: tuple(jnp.linalg.svd(a, full_matrices=False))
    finite = jnp.isfinite(matrix)
    work = SPECTRAL_WORK * matrix.size * min(matrix.shape)
    u, values, vt = _serial(factor, work, jnp.where(finite, jax.lax.stop_gradient(matrix), 0))
    return u, jnp.where(finite.all(), values, jnp.nan), vt


def orthogonal_factor(matrix: Float[Array, "n m"]) -> Matrix:
    """The square Q of a QR factorisation. No derivative."""
    factor = lambda a: jnp.linalg.qr(a, mode="complete")[0]
    return _serial(factor, _QR_WORK * max(matrix.shape) ** 3, jax.lax.stop_gradient(matrix))
