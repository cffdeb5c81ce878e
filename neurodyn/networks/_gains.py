"""Gains: positive numbers, positive vectors or positive definite matrices."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics._arrays import host_floats, is_traced, positive
from ..numerics._linalg import dot


def setting(**options: Any) -> Any:
    """A field that is an array but not a gain, so `tune` leaves it alone."""
    return eqx.field(metadata={"gain": False}, **options)


def scalar_gain(value: Any, name: str) -> Array:
    return jnp.asarray(positive(value, name))


def metric_gain(value: Any, name: str) -> Array:
    gain = host_floats(value, name)
    if gain.ndim == 0:
        return scalar_gain(value, name)
    if gain.ndim > 2 or gain.shape[0] != gain.shape[-1] or gain.size == 0:
        raise ValueError(f"{name} must be a number, a vector or a square matrix: got {gain.shape}.")
    if not is_traced(gain):
        if not np.isfinite(gain).all():
            raise ValueError(f"{name} must be finite.")
        if gain.ndim == 1 and gain.min() <= 0:
            raise ValueError(f"{name} must be positive, but it holds {gain.min():g}.")
        lopsided = np.abs(gain - gain.T).max() > 1e-5 * np.abs(gain).max()
        if gain.ndim == 2 and (lopsided or np.linalg.eigvalsh(gain)[0] <= 0):
            raise ValueError(f"{name} must be symmetric and positive definite.")
    return jnp.asarray(gain)


def amplify(gain: Array, values: Array, name: str, size: int | None = None) -> Array:
    """gain @ values. The gain covers the first `size` rows; the rest, slacks, get its mean."""
    if gain.ndim == 0:
        return gain * values
    size = values.shape[0] if size is None else size
    if gain.shape[0] != size:
        raise ValueError(f"{name} has shape {gain.shape}, but it must act on {size} states.")
    if gain.ndim == 2:
        head, mean = dot(gain, values[:size]), jnp.trace(gain) / size
    else:
        head, mean = gain.reshape(-1, *[1] * (values.ndim - 1)) * values[:size], jnp.mean(gain)
    return jnp.concatenate([head, mean * values[size:]])
