"""The parts of a problem or a network as short text. Only NumPy is used, so nothing compiles."""

import dataclasses
import functools
import textwrap
from collections.abc import Collection, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._text import counted, plain
from ..numerics import is_traced
from ._functions import AbstractBuiltIn, _Function, is_traced_function, untraced

_WIDTH = 88
# An array with more entries is given by its shape and range, and a list by its first items.
_MOST_ENTRIES = 16
# Nesting is cut off here, which also ends a list that holds itself.
_DEEPEST = 6


def bracketed(opening: str, items: Iterable[str], closing: str = ")") -> str:
    """The items between brackets, filled into lines."""
    text = opening
    for i, item in enumerate(items):
        fits = len(text.rpartition("\n")[2]) + len(item) + 3 <= _WIDTH and "\n" not in item
        item = textwrap.indent(item, "  ")
        text += item[2:] if i == 0 else f", {item[2:]}" if fits else f",\n{item}"
    return text + closing


def field_texts(module: eqx.Module, omit: Collection[str] = (), depth: int = 0) -> list[str]:
    """`name=value` for each field that is set."""
    # The static fields of one of equinox's layers only repeat the shapes of its arrays.
    is_layer = type(module).__module__.startswith("equinox.")
    values = {
        field.name: getattr(module, field.name, None)
        for field in dataclasses.fields(module)
        if field.repr and field.name not in omit and not (is_layer and field.metadata.get("static"))
    }
    return [f"{name}={value_text(v, depth + 1)}" for name, v in values.items() if v is not None]


def function_texts(**functions: object) -> list[str]:
    """`name=function` for each of the user's that has a name or data of its own."""
    own = {n: fn for n, fn in functions.items() if not isinstance(fn, AbstractBuiltIn | None)}
    texts = {name: value_text(fn) for name, fn in own.items()}
    return [f"{name}={text}" for name, text in texts.items() if text != "<lambda>"]


def value_text(value: object, depth: int = 0) -> str:
    """Numbers by their values, functions by their names, and containers by their contents."""
    value = untraced(value) if is_traced_function(value) else value  # pyright: ignore[reportArgumentType]
    value = value.fn if isinstance(value, _Function) else value
    if isinstance(value, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct | float):
        return _array_text(np.float64(value) if isinstance(value, float) else value)
    if isinstance(value, str | int | complex | None):
        return _shortened(repr(value))
    name = plain(type(value).__name__)
    if depth > _DEEPEST:
        return f"{name}(…)"
    inner = functools.partial(value_text, depth=depth + 1)
    if isinstance(value, eqx.Module):
        if type(value).__repr__.__module__.startswith("neurodyn."):
            return repr(value)
        return bracketed(f"{name}(", field_texts(value, depth=depth))
    if isinstance(value, Mapping):
        return bracketed("{", _first(f"{inner(k)}: {inner(v)}" for k, v in value.items()), "}")
    if isinstance(value, tuple) and (names := getattr(value, "_fields", None)):
        return bracketed(f"{name}(", map("{}={}".format, names, map(inner, value)))
    if isinstance(value, list):
        return bracketed("[", _first(map(inner, value)), "]")
    if isinstance(value, tuple):
        return bracketed("(", _first(map(inner, value)), ",)" if len(value) == 1 else ")")
    if isinstance(value, functools.partial):
        keywords = [f"{plain(key)}={inner(item)}" for key, item in value.keywords.items()]
        return bracketed("partial(", [*map(inner, (value.func, *value.args)), *keywords])
    if callable(value) and isinstance(own := getattr(value, "__name__", None), str):
        return _shortened(own)
    if not jax.tree_util.all_leaves([value]):
        return bracketed(f"{name}(", _first(map(inner, jax.tree.leaves(value))))
    return f"<{name}>"


def _first(texts: Iterable[str]) -> list[str]:
    shown = [text for _, text in zip(range(_MOST_ENTRIES + 1), texts, strict=False)]
    return shown if len(shown) <= _MOST_ENTRIES else [*shown[:-1], "…"]


def _shortened(text: str) -> str:
    return plain(text if len(text) <= _WIDTH // 2 else f"{text[: _WIDTH // 2]}…")


def _array_text(array: jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct) -> str:
    shape = "×".join(map(str, array.shape))
    outline = f"{shape} array" if len(array.shape) > 1 else "number"
    outline = counted(array.shape[0], "number") if len(array.shape) == 1 else outline
    if is_traced(array):
        return f"<{outline}, traced>"
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return f"<{shape} random keys>" if shape else "<random key>"
    if isinstance(array, jax.ShapeDtypeStruct) or not _readable(array):
        return f"<{outline}>"
    values = np.asarray(array)
    if values.dtype.kind not in "biufc" and not jnp.issubdtype(values.dtype, jnp.floating):
        return f"<{shape} array of {values.dtype}>" if shape else _shortened(repr(values.item()))
    if 0 < values.size <= _MOST_ENTRIES:
        return _entries(values.tolist())
    if not values.size or values.dtype.kind == "c":
        return f"<{outline}>"
    known = values[~np.isnan(values)]
    if not known.size:
        return f"<{outline}, all NaN>"
    low, high = _entries(known.min().item()), _entries(known.max().item())
    extent = f"all {low}" if low == high else f"from {low} to {high}"
    return f"<{outline}, {extent}{', with NaN' * (known.size < values.size)}>"


def _readable(array: jax.Array | np.ndarray | np.generic) -> bool:
    """A donated buffer has no values, and another host holds some of a distributed array's."""
    if not isinstance(array, jax.Array):
        return True
    return not array.is_deleted() and array.is_fully_addressable


def _entries(values: list | complex) -> str:
    if isinstance(values, list):
        return bracketed("[", map(_entries, values), "]")
    return str(values) if isinstance(values, int) else f"{values:.6g}"
