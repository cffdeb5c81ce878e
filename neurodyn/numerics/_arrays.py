"""Precision, the conversion and checking of users' arguments, and small helpers on arrays."""

import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, PyTree

from .._types import Seed
from ._jaxpr import ClosedJaxpr

T = TypeVar("T")


def float_type() -> np.dtype:
    """The precision that JAX is set to."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def machine_eps() -> float:
    """The relative rounding error of the precision that JAX is set to."""
    return float(np.finfo(float_type()).eps)


def by_precision(double: T, single: T) -> T:
    """The first value in float64, and the second in float32."""
    return double if float_type() == np.float64 else single


def is_traced(tree: PyTree) -> bool:
    """Whether any value is hidden by `jit`, `vmap` or `grad`, and so cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_number_list(value: object) -> bool:
    """Whether this is a nested list of numbers, which is one array and not a pytree."""
    if not isinstance(value, list | tuple | range) or type(value) not in (list, tuple, range):
        return False
    return all(
        isinstance(item, numbers.Number)
        or getattr(item, "shape", None) == ()
        or is_number_list(item)
        for item in value
    )


def host_floats(value: object, name: str) -> Any:
    """A float array, which stays on the host so that it can be checked, unless it is traced.

    It is NumPy's or JAX's according to the caller's context, which no static type can express.
    """
    if is_traced(value):
        return jnp.asarray(value).astype(float_type())
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(
            f"{name} has rows of different lengths. If it has parts of different sizes, give a "
            "list of arrays."
        ) from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, but it is {value!r:.60}.")
    with np.errstate(over="ignore"):
        return array.astype(float_type(), copy=False)


def floats(value: object, name: str) -> Array:
    """A float array on the device. An error message calls it `name`."""
    return jnp.asarray(host_floats(value, name))


def float_tree(tree: PyTree, name: str) -> PyTree:
    """A pytree of float arrays."""
    if not jax.tree.leaves(tree):
        raise ValueError(f"{name} is empty.")
    return jax.tree.map(lambda leaf: host_floats(leaf, name), tree, is_leaf=is_number_list)


def float_leaves(tree: T) -> T:
    """Make Python floats arrays, so that new values do not recompile, all in one precision."""

    def convert(leaf: PyTree) -> PyTree:
        real = eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
        if isinstance(leaf, float) or (real and leaf.dtype != float_type()):
            return floats(leaf, "A value")
        return leaf

    return jax.tree.map(convert, tree)


def positive(value: object, name: str, *, or_zero: bool = False) -> Array:
    """One finite, positive number."""
    array = host_floats(value, name)
    if array.shape != ():
        raise ValueError(f"{name} must be one number, but it has shape {array.shape}.")
    if not is_traced(array) and not (np.isfinite(array) and (array >= 0 if or_zero else array > 0)):
        least = "zero or more" if or_zero else "positive"
        raise ValueError(f"{name} must be {least} and finite, but it is {value}.")
    return array


def whole(value: object, name: str, least: int = 1) -> int:
    """A count. A float such as 1e6 is accepted."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        count = float(value)
        if count.is_integer() and count >= least:
            return int(value) if isinstance(value, numbers.Integral) else int(count)
    raise ValueError(f"{name} must be a whole number, at least {least}, but it is {value!r}.")


def random_key(key: Seed | None) -> Array:
    """A JAX key, from a key, a seed or nothing."""
    if key is None or isinstance(key, int | np.integer):
        return jax.random.key(0 if key is None else int(key))
    if not eqx.is_array(key):
        raise TypeError(f"key must be a JAX random key or a whole number, but it is {key!r}.")
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    return jax.random.wrap_key_data(jnp.asarray(key))


def numpy_generator(key: Seed | None) -> np.random.Generator:
    """For draws on the host, from a key, a seed or nothing."""
    return np.random.default_rng(np.asarray(jax.random.key_data(random_key(key))))


def probe_direction(size: int) -> np.ndarray:
    """A fixed direction with no symmetry. It is positive, so it stays in domains like x > 0."""
    return (0.5 + 0.5 * (np.arange(1, size + 1) * 0.6180339887498949 % 1)).astype(float_type())


def largest(values: Array, axis: int | None = None) -> Array:
    """The largest magnitude; zero for an empty array, and NaN if any entry is."""
    size = jnp.abs(values)
    if size.size == 0:  # The derivative of an empty maximum is NaN.
        return jnp.sum(size, axis)
    # XLA's vectorised maximum can drop a NaN, which would hide a failure.
    return jnp.where(jnp.isnan(size).any(axis), jnp.nan, jnp.max(size, axis, initial=0.0))


def ratio(top: Array, bottom: Array) -> Array:
    """top / bottom, with 0 / 0 = 0."""
    return top / jnp.where(top == 0, 1, bottom)


def positive_or(values: Array, default: Array | float) -> Array:
    """The values, with `default` in place of any that is not positive and finite."""
    return jnp.where((values > 0) & (values < jnp.inf), values, default)


def select(condition: Array | bool, yes: T, no: T) -> T:
    """`jnp.where`, for two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def constant(tree: T) -> T:
    """`stop_gradient`, for a pytree that may have leaves of any kind."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def differentiated_part(tree: T, tangents: PyTree) -> tuple[T, T]:
    """The leaves that have a tangent, and the rest, for a rule of `equinox.filter_custom_jvp`."""
    is_none = lambda leaf: leaf is None
    moves = jax.tree.map(lambda leaf: leaf is not None, tangents, is_leaf=is_none)
    return eqx.partition(tree, moves, is_leaf=is_none)


def detached(fn: Callable[[], T]) -> T:
    """Call `fn` with derivatives cut off from all that it closes over, users' closures included."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)()
    consts = [jax.lax.stop_gradient(c) if is_traced(c) else c for c in closed.consts]
    values = jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, consts))()
    return jax.tree.unflatten(jax.tree.structure(shapes), values)
