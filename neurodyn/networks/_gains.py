"""Gains: positive numbers, positive vectors or positive definite matrices, unless signed."""

import dataclasses
import operator
import re
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..numerics._arrays import host_floats, is_traced, positive
from ..numerics._linalg import dot
from ..problems._functions import is_traced_function, untraced
from ..problems._problem import Problem


def setting(**options: Any) -> Any:
    """Declare a field that holds an array but is no gain, so that `tune` leaves it alone.

    Args:
        options: As for `equinox.field`.
    """
    return eqx.field(metadata={"gain": False}, **options)


def optional(**options: Any) -> Any:
    """Declare a gain that 0 switches off. `tune` leaves it at 0, and otherwise keeps it positive.

    Args:
        options: As for `equinox.field`.
    """
    return eqx.field(metadata={"optional": True}, **options)


def signed(**options: Any) -> Any:
    """Declare a field of your network a gain that may be negative or zero, such as a coupling.

    Write `coupling: float = signed(default=0.0)`. It may be an array of any shape.

    Args:
        options: As for `equinox.field`.
    """
    return eqx.field(metadata={"signed": True}, **options)


def signed_gain(value: Any, name: str) -> Array:
    """Finite numbers of any sign and shape, as an array. An error calls them `name`."""
    gain = host_floats(value, name)
    if not is_traced(gain) and not np.isfinite(gain).all():
        raise ValueError(f"{name} must be finite.")
    return jnp.asarray(gain)


def scalar_gain(value: Any, name: str, *, or_zero: bool = False) -> Array:
    """One finite, positive number, as an array. An error calls it `name`."""
    return jnp.asarray(positive(value, name, or_zero=or_zero))


def metric_gain(value: Any, name: str) -> Array:
    """A positive number, a positive vector or a positive definite matrix, for `amplify`."""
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
    """gain @ values, for any `metric_gain`. An error calls the gain `name`.

    The gain covers the first `size` rows, by default all. The rest, such as slacks, get its mean.
    """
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


def _gain_fields(module: Any, prefix: str = "") -> Iterator[tuple[str, dataclasses.Field, Any]]:
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        value = untraced(value) if is_traced_function(value) else value
        if field.metadata.get("static") or not field.metadata.get("gain", True):
            continue
        if isinstance(value, eqx.Module) and not isinstance(value, Problem):
            yield from _gain_fields(value, f"{prefix}{field.name}.")
        elif isinstance(value, float) or eqx.is_inexact_array(value):
            yield prefix + field.name, field, value
        elif _whole_gain(field, value):
            yield prefix + field.name, field, host_floats(value, field.name)


def _whole_gain(field: dataclasses.Field, value: Any) -> bool:
    """Whether integers stand for a real gain here, and not for a count, a power or indices."""
    if not eqx.is_array_like(value) or not jnp.issubdtype(jnp.result_type(value), jnp.integer):
        return False
    words = set(re.findall(r"[a-z]+", str(field.type).lower()))
    real = "float" in words or isinstance(field.default, float) or field.metadata.get("signed")
    array = bool(words & {"array", "ndarray", "scalar"}) and not words & {"int", "integer"}
    return bool(real) or (array and np.ndim(value) == 0)


def gains_of(module: Any) -> dict[str, Array]:
    """Every gain by name. One inside a guide or a wrapped network has a dotted name."""
    return {name: value for name, _, value in _gain_fields(module)}


def signed_gains(module: Any) -> set[str]:
    return {name for name, field, _ in _gain_fields(module) if field.metadata.get("signed")}


def optional_gains(module: Any) -> set[str]:
    return {name for name, field, _ in _gain_fields(module) if field.metadata.get("optional")}


def with_gains(network: Any, gains: dict[str, Any]) -> Any:
    """A copy of a network with these fields replaced, unchecked. A name may be dotted."""
    where = lambda network: [operator.attrgetter(name)(network) for name in gains]
    return eqx.tree_at(where, network, list(gains.values()), is_leaf=lambda leaf: leaf is None)


def with_problem(network: Any, problem: Problem) -> Any:
    """A copy with another problem, also in any network that it wraps."""
    is_problem = lambda node: isinstance(node, Problem)
    return jax.tree.map(lambda n: problem if is_problem(n) else n, network, is_leaf=is_problem)
