"""Kinks rounded over a width ε. Each minds neither an infinite operand nor a huge one."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array


def _far(value: Array) -> float:
    """A distance from a kink at which rounding adds nothing, and whose square does not overflow."""
    return 1e100 if value.dtype == jnp.float64 else 1e15


def _bump(a: Any, b: Any, epsilon: Any) -> Array:
    """(√((a − b)² + ε²) − |a − b|)/2, written so that it does not cancel."""
    gap = jnp.where(a > b, a - b, b - a)
    # Between equal infinities the gap is NaN, and this takes it for far.
    gap = jnp.where(gap < _far(gap), gap, _far(gap))
    return epsilon**2 / (2 * (jnp.sqrt(gap**2 + epsilon**2) + gap))


def _larger(a: Any, b: Any) -> Array:
    """The maximum. At a tie it follows b, as the derivative of `_bump` expects."""
    return jnp.where((a > b) | (a != a), a, b)


def soft_max(a: Array, b: Any, epsilon: Any) -> Array:
    """(a + b + √((a − b)² + ε²))/2."""
    return _larger(a, b) + _bump(a, b, epsilon)


def soft_clip(x: Array, low: Any, high: Any, epsilon: Any) -> Array:
    """For low ≤ high. Unlike a soft minimum of a soft maximum, it never strays below `low`."""
    sharp = -_larger(-_larger(x, low), -high)
    bumps = _bump(x, low, epsilon) - _bump(-x, -high, epsilon)
    return jnp.where(low == high, high, sharp + bumps)


def soft_norm(parts: Sequence[Array], epsilon: Any) -> Array:
    """√(Σ part² + ε²)."""
    sizes = [jnp.abs(part) for part in parts]
    near = functools.reduce(jnp.logical_and, [size < _far(size) for size in sizes])
    squares = sum(jnp.where(near, part, 0) ** 2 for part in parts)
    outside = functools.reduce(jnp.hypot, [jnp.where(near, 1, size) for size in sizes])
    return jnp.where(near, jnp.sqrt(squares + epsilon**2), outside)


def soft_reduce(values: Array, axes: Sequence[int], epsilon: Any) -> Array:
    """Pairs, then pairs of pairs. Unlike log-sum-exp, this lets a solver feel a kink coming."""
    kept = [size for axis, size in enumerate(values.shape) if axis not in axes]
    values = jnp.moveaxis(values, tuple(axes), tuple(range(len(axes)))).reshape(-1, *kept)
    while (half := len(values) // 2) > 0:
        paired = soft_max(values[:half], values[half : 2 * half], epsilon)
        values = jnp.concatenate([paired, values[2 * half :]])
    return values[0]
