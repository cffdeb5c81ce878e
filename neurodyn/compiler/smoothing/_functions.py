"""Smooth approximations of max, clip and norms, with a parameter ε > 0.

All are built on the Chen–Harker–Kanzow–Smale function, which is in the class of Chen and
Mangasarian (1996):

    max(a, b) ≈ (a + b + √((a − b)² + ε²))/2.

It exceeds the maximum by at most ε/2, and its second derivative in a is at most 1/(2ε): the usual
trade between accuracy and curvature (Nesterov, 2005). Each function accepts huge and infinite
operands.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Array

from ..._types import Real


def _far(value: Array) -> float:
    """A distance from a kink at which smoothing adds nothing, and whose square is still finite."""
    return 1e100 if value.dtype == jnp.float64 else 1e15


def _excess(a: Array, b: Real, epsilon: Real) -> Real:
    """The excess over the maximum, (√((a − b)² + ε²) − |a − b|)/2, free of cancellation."""
    gap = jnp.where(a > b, a - b, b - a)
    # Between equal infinities the gap is NaN, which also counts as far.
    gap = jnp.where(gap < _far(gap), gap, _far(gap))
    return epsilon**2 / (2 * (jnp.sqrt(gap**2 + epsilon**2) + gap))


def _larger(a: Array, b: Real) -> Array:
    """The maximum. At a tie it follows b, as the derivative of `_excess` expects."""
    return jnp.where((a > b) | (a != a), a, b)


def soft_max(a: Array, b: Real, epsilon: Real) -> Array:
    """(a + b + √((a − b)² + ε²))/2."""
    return _larger(a, b) + _excess(a, b, epsilon)


def soft_clip(x: Array, low: Array, high: Array, epsilon: Real) -> Array:
    """clip(x, low, high), for low ≤ high. Unlike nested smooth maxima, it stays above `low`."""
    exact = -_larger(-_larger(x, low), -high)
    excess = _excess(x, low, epsilon) - _excess(-x, -high, epsilon)
    return jnp.where(low == high, high, exact + excess)


def soft_norm(parts: Sequence[Array], epsilon: Real) -> Array:
    """√(Σ part² + ε²)."""
    sizes = [jnp.abs(part) for part in parts]
    near = functools.reduce(jnp.logical_and, [size < _far(size) for size in sizes])
    squares = sum(jnp.where(near, part, 0) ** 2 for part in parts)
    outside = functools.reduce(jnp.hypot, [jnp.where(near, 1, size) for size in sizes])
    return jnp.where(near, jnp.sqrt(squares + epsilon**2), outside)


def soft_reduce(values: Array, axes: Sequence[int], epsilon: Real) -> Array:
    """The maximum along axes, by a balanced tree of `soft_max`.

    Its curvature decays algebraically with the distance from a kink, so Newton's method detects the
    kink from afar. That of log-sum-exp decays exponentially.
    """
    kept = [size for axis, size in enumerate(values.shape) if axis not in axes]
    values = jnp.moveaxis(values, tuple(axes), tuple(range(len(axes)))).reshape(-1, *kept)
    while (half := len(values) // 2) > 0:
        paired = soft_max(values[:half], values[half : 2 * half], epsilon)
        values = jnp.concatenate([paired, values[2 * half :]])
    return values[0]
