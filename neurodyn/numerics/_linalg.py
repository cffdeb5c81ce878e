"""Linear algebra that is unrolled for tiny systems.

Under `vmap`, a LAPACK call or a matrix product on a 2 × 2 system costs far more than its
arithmetic, and a circuit cannot make LAPACK's calls.
"""

import contextlib
import contextvars
import functools
import operator
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._arrays import machine_eps
from ._lapack import cholesky, cholesky_solve, eigh, lu_solver, orthogonal_factor

# Systems up to this size are unrolled. Past it, that is slow to compile and no faster.
_TINY = 6
# Likewise for a matrix product, in multiplications.
_TINY_PRODUCT = 512
# Elimination leaves an error of about n·ε in a pivot, so one under this multiple of n·ε is zero.
_PIVOT_ULPS = 8
# A ridge, in the same unit. It must be well above that, or a repeated row would still be singular.
_RIDGE_ULPS = 64

_whole = contextvars.ContextVar("whole_solves", default=False)


@contextlib.contextmanager
def whole_solves() -> Iterator[None]:
    """Trace `solve_general` as one operation. A proof could not tell which pivots it takes."""
    token = _whole.set(True)
    try:
        yield
    finally:
        _whole.reset(token)


def dot(a: Array, b: Array) -> Array:
    """a @ b, for vectors and matrices, at full precision on any device."""
    if a.size * (b.shape[1] if b.ndim == 2 else 1) > _TINY_PRODUCT:
        # GPUs default to a reduced precision that no tolerance here survives.
        return jnp.matmul(a, b, precision="highest")
    if b.ndim == 1:
        return jnp.sum(a * (b if a.ndim == 1 else b[None, :]), axis=-1)
    if a.ndim == 1:
        return jnp.sum(a[:, None] * b, axis=0)
    return jnp.sum(a[:, :, None] * b[None, :, :], axis=1)


def solve_positive(matrix: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve a positive definite system. The answer is NaN if it is singular up to rounding."""
    n = rhs.size
    if n == 0:
        return rhs
    floor = _PIVOT_ULPS * n * machine_eps()
    if n > _TINY:
        factor = cholesky(matrix)
        regular = jnp.all(jnp.diag(factor) ** 2 > floor * jnp.diag(matrix))
        return jnp.where(regular, cholesky_solve(matrix, factor, rhs), jnp.nan)
    rows = [[matrix[i, j] if j >= i else rhs[i] for j in range(n)] + [rhs[i]] for i in range(n)]
    # A product is much quicker than a quotient, and the pivots are known before the right side.
    inverses = []
    for k in range(n):
        pivot = rows[k][k]
        inverses.append(
            jnp.where(pivot > floor * matrix[k, k], 1 / pivot, jnp.nan) if k else 1 / pivot
        )
        for i in range(k + 1, n):
            weight = rows[k][i] * inverses[k]
            for j in range(i, n + 1):
                rows[i][j] = rows[i][j] - weight * rows[k][j]
    return _back_substitute(rows, inverses)


def solve_general(matrix: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    """Solve a square system, with partial pivoting."""
    n = rhs.size
    if n == 0:
        return rhs
    if n > _TINY or _whole.get():
        return lu_solver(matrix)(rhs)
    rows = list(jnp.concatenate([matrix, rhs[:, None]], axis=1))
    for k in range(n):
        for i in range(k + 1, n):
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            rows[k], rows[i] = jnp.where(swap, rows[i], rows[k]), jnp.where(swap, rows[k], rows[i])
        for i in range(k + 1, n):
            rows[i] = rows[i] - rows[i][k] / rows[k][k] * rows[k]
    return _back_substitute(rows, [1 / rows[k][k] for k in range(n)])


def _back_substitute(rows: Sequence[Sequence[Array] | Array], inverses: Sequence[Array]) -> Array:
    n = len(rows)
    x: dict[int, Array] = {}
    for i in reversed(range(n)):
        known = (rows[i][j] * x[j] for j in x)
        x[i] = functools.reduce(operator.sub, known, rows[i][n]) * inverses[i]
    return jnp.stack([x[i] for i in range(n)])


def null_basis(jacobian: Float[Array, "m n"]) -> Float[Array, "n n-m"]:
    """Orthonormal columns that span the null space of a matrix of full row rank."""
    m, n = jacobian.shape
    basis = jnp.asarray(np.eye(n), jacobian.dtype)
    for k in range(m) if m <= _TINY else ():
        basis = _reflect(basis, jacobian[k])
    if m == n:
        return basis[:, :0]
    if m > _TINY:
        basis = orthogonal_factor(jacobian.T)[:, m:]
        # The complete QR has no derivative. Projecting changes no value, and supplies one.
        gram = dot(jacobian, jacobian.T)
        basis = basis - dot(jacobian.T, lu_solver(gram)(dot(jacobian, basis)))
    return basis


def _reflect(basis: Array, row: Array) -> Array:
    """The part of `basis` orthogonal to `row`, by one Householder reflection."""
    v = dot(row, basis)
    size = jnp.sqrt(dot(v, v))
    v = jnp.concatenate([v[:1] + jnp.where(v[0] < 0, -size, size), v[1:]])
    return basis[:, 1:] - (2 / dot(v, v)) * dot(basis, v)[:, None] * v[None, 1:]


def eigenvalues(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The eigenvalues of a symmetric matrix, in ascending order."""
    n = matrix.shape[0]
    if n <= 1:
        return matrix.reshape(n)
    if n > 2:
        return eigh(matrix)[0]
    mean = (matrix[0, 0] + matrix[1, 1]) / 2
    a, b = (matrix[0, 0] - matrix[1, 1]) / 2, matrix[0, 1]
    # Scaled, so that no square underflows or overflows.
    size = jax.lax.stop_gradient(jnp.maximum(jnp.abs(a), jnp.abs(b)))
    square = (a / (unit := jnp.where(size == 0, 1, size))) ** 2 + (b / unit) ** 2
    # The `where` keeps the derivative finite at a double eigenvalue.
    gap = size * jnp.sqrt(jnp.where(size == 0, 1, square))
    return jnp.stack([mean - gap, mean + gap])


def solve_gram(jacobian: Float[Array, "m n"], rhs: Float[Array, " m"]) -> Float[Array, " m"]:
    """Solve JJᵀx = rhs. A ridge lets rows repeat, and one refinement removes its bias."""
    return solve_ridged(dot(jacobian, jacobian.T), rhs)


def solve_ridged(gram: Float[Array, "m m"], rhs: Float[Array, " m"]) -> Float[Array, " m"]:
    """`solve_gram`, given JJᵀ."""
    diagonal = (
        jnp.stack([gram[i, i] for i in range(rhs.size)])
        if 0 < rhs.size <= _TINY
        else jnp.diag(gram)
    )
    ridge = _RIDGE_ULPS * rhs.size * machine_eps() * jnp.where(diagonal > 0, diagonal, 1)
    ridged = jnp.where(np.eye(rhs.size, dtype=bool), gram + ridge[None, :], gram)
    first = solve_positive(ridged, rhs)
    return first + solve_positive(ridged, ridge * first)
