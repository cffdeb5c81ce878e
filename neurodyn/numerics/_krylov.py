"""Matrix-free linear algebra: a matrix A is known only by its products with vectors."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import bicgstab
from jaxtyping import Array, DTypeLike

from ._arrays import by_precision, float_type, largest, ratio, select
from ._linalg import dot

Linear = Callable[[Array], Array]

# The number of probe vectors. The terms of a row can cancel in one, but hardly in all.
_PROBES = 4
# Longer probes are computed at run time, since a compiler copies constants many times.
_LONGEST_CONSTANT = 1_000
# Odd multipliers of a xorshift-multiply hash, which makes consecutive integers look random.
_HASH = (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35)
# This many power iterations underestimate a norm by a few percent.
_POWER_ITERATIONS = 20
# BiCGStab needs about this many iterations at a condition number of 1,000.
_BICGSTAB_ITERATIONS = 200
# The residual (float64, float32) at which `definiteness` accepts. A standard normal component is
# this small with about this probability, which is so the chance of a wrong "positive definite".
_DEFINITE_RESIDUAL = (1e-7, 1e-3)
# A curvature under this multiple of ε‖A‖ has no known sign.
_CURVATURE_ULPS = 100


def _opaque_zero(dtype: DTypeLike) -> Array:
    """A zero that XLA cannot fold. It folds long constants by an interpreter, at 1 µs an entry."""
    return jax.lax.optimization_barrier(jnp.zeros((), dtype))


def probes(size: int, turn: Array | None = None) -> Array:
    """Fixed pseudo-random rows, with entries between ½ and 1 in size.

    The first row is positive, and the others have mixed signs. `turn` is an integer seed.
    """
    turn = _opaque_zero(np.uint32) if turn is None and size > _LONGEST_CONSTANT else turn
    xp = np if turn is None else jnp
    bits = xp.arange(1, _PROBES * size + 1, dtype=np.uint32).reshape(_PROBES, size)
    bits = bits if turn is None else bits + turn.astype(np.uint32) * np.uint32(_HASH[0])
    for factor in _HASH:
        bits = (bits ^ (bits >> 16)) * np.uint32(factor)
    sizes = 0.5 + (bits >> 9).astype(float_type()) / 2**24
    mixed = (np.arange(_PROBES) > 0)[:, None] & ((bits >> 8) & 1 == 1)
    # Short probes are NumPy constants, which serve wherever a JAX array does.
    return xp.where(mixed, -sizes, sizes)  # pyright: ignore[reportReturnType]


def magnitude(linear: Linear, v: Array, mixed: bool = False, turn: Array | None = None) -> Array:
    """A lower estimate of |A|·v, from `probes`. Products that are not finite count as zero.

    With `mixed`, only probes of mixed signs are used. It then estimates the 2-norm of each row's
    terms, and not their sum.
    """
    products = jax.vmap(linear)(probes(v.size, turn)[int(mixed) :] * v[None, :])
    # Row by row, since XLA would fold a reduction of the zeros that an empty A gives.
    return functools.reduce(jnp.maximum, jnp.where(jnp.isfinite(products), jnp.abs(products), 0))


def transposed(linear: Linear, like: Array) -> Linear:
    """Aᵀ, for an A that takes vectors like this one."""
    pullback = jax.vjp(linear, jnp.zeros_like(like))[1]
    return lambda v: pullback(v)[0]


def _power_iteration(linear: Linear, like: Array) -> Array:
    """‖Av‖/‖v‖ at each iteration."""

    def step(v: Array, _: None) -> tuple[Array, Array]:
        size = jnp.linalg.norm(v := linear(v))
        return ratio(v, size), size

    v = probes(like.size)[-1]
    return jax.lax.scan(step, v / jnp.linalg.norm(v), length=_POWER_ITERATIONS)[1]


def norm(linear: Linear, like: Array) -> Array:
    """A lower estimate of ‖A‖₂, by power iteration on AᵀA."""
    adjoint = transposed(linear, like)
    return jnp.sqrt(_power_iteration(lambda v: adjoint(linear(v)), like)[-1])


def spectral_radius(linear: Linear, like: Array) -> Array:
    """A rough estimate. It is a geometric mean, since a complex pair makes ‖Av‖/‖v‖ oscillate."""
    return jnp.exp(jnp.mean(jnp.log(_power_iteration(linear, like)[_POWER_ITERATIONS // 2 :])))


class LeastSquaresIterate(NamedTuple):
    x: Array
    residual: Array
    """b − Ax."""
    normal_residual: Array
    """Aᵀ(b − Ax), the residual of the normal equations."""


# The iterate, the search direction, and the number of iterations.
_CGLSState = tuple[LeastSquaresIterate, Array, Array]


def least_squares(
    linear: Linear,
    adjoint: Linear,
    b: Array,
    keep_going: Callable[[LeastSquaresIterate], Array],
    max_iterations: int,
    atol: Array | None = None,
) -> LeastSquaresIterate:
    """Minimise ‖Ax − b‖ by CGLS (Hestenes and Stiefel, 1952), for as long as `keep_going` says.

    CGLS takes any A, skew or singular too, and keeps only a few vectors, but it squares the
    condition number. So for a square A, give `atol`. BiCGStab (van der Vorst, 1992), which is far
    quicker when it works, is then tried first, until ‖Ax − b‖ ≤ atol.
    """

    def step(carry: _CGLSState) -> _CGLSState:
        at, direction, count = carry
        image, square = linear(direction), dot(at.normal_residual, at.normal_residual)
        length = ratio(square, dot(image, image))
        residual = at.residual - length * image
        normal = adjoint(residual)
        after = LeastSquaresIterate(
            x=at.x + length * direction, residual=residual, normal_residual=normal
        )
        return after, normal + ratio(dot(normal, normal), square) * direction, count + 1

    def unfinished(carry: _CGLSState) -> Array:
        at, _, count = carry
        return keep_going(at) & (count < max_iterations) & (largest(at.normal_residual) > 0)

    normal = adjoint(b)
    zero = jnp.full_like(normal, _opaque_zero(normal.dtype))
    first = LeastSquaresIterate(x=zero, residual=b, normal_residual=normal)
    if atol is not None:
        count = jnp.where(keep_going(first), _BICGSTAB_ITERATIONS, 0)
        x = bicgstab(linear, b, tol=0, atol=atol, maxiter=count)[0]  # pyright: ignore[reportArgumentType]
        residual = b - linear(x)
        quick = LeastSquaresIterate(x=x, residual=residual, normal_residual=adjoint(residual))
        first = select(dot(residual, residual) < dot(b, b), quick, first)
    return jax.lax.while_loop(unfinished, step, (first, first.normal_residual, jnp.int32(0)))[0]


class Definiteness(NamedTuple):
    """With neither result, the matrix is singular or too ill-conditioned to tell."""

    positive: Array
    """Whether it is positive definite."""
    down: Array
    """A direction of negative curvature, or zero if none was met."""


class _ConjugateGradient(NamedTuple):
    residual: Array
    direction: Array
    sign: Array
    """That of the curvature along the last direction."""
    norm: Array
    """A lower estimate of ‖A‖."""
    iterations: Array


def definiteness(
    linear: Linear, project: Linear, like: Array, needed: Array, max_iterations: int
) -> Definiteness:
    """Whether a symmetric A is positive definite on the range of `project`, an invariant subspace.

    It runs conjugate gradients on a random right-hand side. Until they meet a direction whose
    curvature is not positive, they cannot reduce the residual's component along such an eigenvector
    (Royer, O'Neill and Wright, 2020). So if they converge, there is none. Unless `needed`, no
    iteration is made.
    """
    b = project(jax.random.normal(jax.random.key(0), like.shape, like.dtype))
    converged = lambda r: dot(r, r) <= by_precision(*_DEFINITE_RESIDUAL) ** 2

    def step(s: _ConjugateGradient) -> _ConjugateGradient:
        p, square = s.direction, dot(s.residual, s.residual)
        image = linear(p)
        curvature = dot(p, image) / dot(p, p)
        size = jnp.maximum(s.norm, jnp.linalg.norm(image) / jnp.linalg.norm(p))
        rounding = _CURVATURE_ULPS * jnp.finfo(b.dtype).eps * size
        sign = jnp.where(jnp.abs(curvature) > rounding, jnp.sign(curvature), 0)
        residual = s.residual - square / dot(p, image) * image
        direction = residual + dot(residual, residual) / square * p
        residual, direction = select(sign > 0, (residual, direction), (s.residual, p))
        return _ConjugateGradient(
            residual=residual,
            direction=direction,
            sign=sign,
            norm=size,
            iterations=s.iterations + 1,
        )

    def unfinished(s: _ConjugateGradient) -> Array:
        return needed & (s.sign > 0) & ~converged(s.residual) & (s.iterations < max_iterations)

    one = jnp.ones((), b.dtype)
    first = _ConjugateGradient(
        residual=b, direction=b, sign=one, norm=0 * one, iterations=jnp.int32(0)
    )
    last = jax.lax.while_loop(unfinished, step, first)
    return Definiteness(
        positive=needed & converged(last.residual), down=jnp.where(last.sign < 0, last.direction, 0)
    )
