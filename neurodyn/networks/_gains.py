"""Gains: positive numbers, positive vectors or positive definite matrices, unless signed."""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._types import Numbers
from ..numerics import dot, host_floats, is_traced, positive
from ..problems import Problem, is_traced_function, untraced

Module = TypeVar("Module", bound=eqx.Module)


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

    Write `coupling: float = signed(default=0.0)`. It may be an array of any shape, or a module such
    as `equinox.nn.MLP`, a list or a dictionary, each of whose arrays is then such a gain.

    Args:
        options: As for `equinox.field`.
    """
    return eqx.field(metadata={"signed": True}, **options)


def signed_gain(value: Numbers, name: str) -> Array:
    """Finite numbers of any sign and shape, as an array. An error calls them `name`."""
    gain = host_floats(value, name)
    if not is_traced(gain) and not np.isfinite(gain).all():
        raise ValueError(f"{name} must be finite.")
    return jnp.asarray(gain)


def scalar_gain(value: Numbers, name: str, *, or_zero: bool = False) -> Array:
    """One finite, positive number, as an array. An error calls it `name`."""
    return jnp.asarray(positive(value, name, or_zero=or_zero))


def metric_gain(value: Numbers, name: str) -> Array:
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


class _Part(NamedTuple):
    """A field, or an item inside one, that may be a gain."""

    name: str
    value: PyTree
    field: dataclasses.Field
    mark: str | None
    """Either "signed" or "optional", from its own field or from the nearest one that holds it."""


_PROPERTY = dataclasses.field()


def _items(node: PyTree) -> dict[str, PyTree]:
    """The children of any pytree, by name, index or key."""
    children = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
    return {jax.tree_util.keystr(path, simple=True): child for path, child in children if path}


def _parts(module: eqx.Module, prefix: str = "", mark: str | None = None) -> Iterator[_Part]:
    """Every gain, and every marked field that holds none. Lists are entered only under a mark."""

    def inside(part: _Part) -> Iterator[_Part]:
        value = untraced(part.value) if is_traced_function(part.value) else part.value
        if isinstance(value, eqx.Module) and not isinstance(value, Problem):
            yield from _parts(value, f"{part.name}.", part.mark)
        elif isinstance(value, float) or eqx.is_inexact_array(value):
            yield part
        elif _whole_gain(part.field, value):
            yield part._replace(value=host_floats(value, part.name))
        elif part.mark and not isinstance(value, Problem):
            for key, item in _items(value).items():
                yield from inside(part._replace(name=f"{part.name}.{key}", value=item))

    for field in dataclasses.fields(module):
        own = next((word for word in ("signed", "optional") if field.metadata.get(word)), None)
        part = _Part(prefix + field.name, getattr(module, field.name), field, own or mark)
        tunable = field.metadata.get("gain", True) and not field.metadata.get("static")
        found = list(inside(part)) if tunable else []
        yield from found
        if own and not found and part.value is not None:
            yield part._replace(value=None)
    # A `System` keeps its parameters inside its problem, where no other gains are.
    for name in getattr(module, "_gain_properties", ()):
        yield from inside(_Part(prefix + name, getattr(module, name), _PROPERTY, "signed"))


def _whole_gain(field: dataclasses.Field, value: PyTree) -> bool:
    """Whether integers stand for a real gain here, and not for a count, a power or indices."""
    if not eqx.is_array_like(value) or not jnp.issubdtype(jnp.result_type(value), jnp.integer):
        return False
    words = set(re.findall(r"[a-z]+", str(field.type).lower()))
    real = "float" in words or isinstance(field.default, float) or field.metadata.get("signed")
    array = bool(words & {"array", "ndarray", "scalar"}) and not words & {"int", "integer"}
    return bool(real) or (array and np.ndim(value) == 0)


def gains_of(module: eqx.Module) -> dict[str, Array]:
    """Every gain by name. One inside a module, a list or a dictionary has a dotted name."""
    return {part.name: part.value for part in _parts(module) if part.value is not None}


def signed_gains(module: eqx.Module) -> set[str]:
    return _marked(module, "signed")


def optional_gains(module: eqx.Module) -> set[str]:
    return _marked(module, "optional")


def _marked(module: eqx.Module, mark: str) -> set[str]:
    return {part.name for part in _parts(module) if part.mark == mark and part.value is not None}


def empty_gains(module: eqx.Module) -> list[str]:
    """The fields that are marked as gains, but are static or hold no real numbers."""
    return [part.name for part in _parts(module) if part.value is None]


def _find(node: PyTree, name: str) -> PyTree:
    """What a dotted name stands for. A dictionary's key may itself hold a dot."""
    head, _, rest = name.partition(".")
    if isinstance(node, eqx.Module):
        return _find(getattr(node, head), rest) if rest else getattr(node, head)
    items = _items(node)
    key = max((key for key in items if f"{name}.".startswith(f"{key}.")), key=len)
    return items[key] if key == name else _find(items[key], name.removeprefix(f"{key}."))


def with_gains(network: Module, gains: dict[str, PyTree]) -> Module:
    """A copy of a network with these fields replaced, unchecked. A name may be dotted."""
    where = lambda network: [_find(network, name) for name in gains]
    return eqx.tree_at(where, network, list(gains.values()), is_leaf=lambda leaf: leaf is None)


def with_problem(network: Module, problem: Problem) -> Module:
    """A copy with another problem, also in any network that it wraps."""
    is_problem = lambda node: isinstance(node, Problem)
    return jax.tree.map(lambda n: problem if is_problem(n) else n, network, is_leaf=is_problem)
