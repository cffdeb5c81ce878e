"""Signatures and compiled kernels as JSON, for the disk cache.

A class or a function is written by its name, so only those of this package and of the libraries in
`LIBRARIES` are accepted: the cache's keys include their code or their versions. Anything else
raises `NotEncodable`, and is then not saved.
"""

import base64
import dataclasses
import enum
import sys
import types
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.core import ShapedArray
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from ..problems import Program

Json: TypeAlias = "None | bool | int | float | str | list[Json]"

LIBRARIES = ("jax", "jaxlib", "numpy", "equinox", "diffrax", "llvmlite")
_MODULES = ("neurodyn", "builtins", "_operator", *LIBRARIES)
# Parameters of JAX's primitives that their `repr` describes fully.
_PRINTED = ("UnspecifiedValue", "Mesh", "AbstractMesh", "NamedSharding")


class NotEncodable(Exception):
    """The value has no description that would mean the same in another process."""


def _named(name: str) -> object:
    module, _, attribute = name.partition(":")
    if module.partition(".")[0] not in _MODULES or not hasattr(sys.modules.get(module), attribute):
        raise NotEncodable(name)
    return getattr(sys.modules[module], attribute)


def _name_of(value: object) -> str:
    name = f"{getattr(value, '__module__', '')}:{getattr(value, '__qualname__', '')}"
    if _named(name) is not value or any(map(_is_patch, _attributes(value))):
        raise NotEncodable(name)
    return name


def _attributes(value: object) -> list[object]:
    """Those of a class and its bases, as they are stored."""
    bases = (base for base in getattr(value, "__mro__", ()) if base.__module__ != "builtins")
    return [item for base in bases for item in vars(base).values()]


def _is_patch(attribute: object) -> bool:
    """Whether it is a function from the user's code, which they have put into a library's class."""
    function = attribute.fget if isinstance(attribute, property) else attribute
    if not isinstance(function, types.FunctionType):
        return False
    package = function.__globals__.get("__name__", "").partition(".")[0]
    return not (
        package in _MODULES or package in sys.stdlib_module_names or "namedtuple" in package
    )


def _example_of(structure: Any) -> PyTree:
    """For a `PyTreeDef`, which JAX does not export in a form that pyright accepts."""
    return structure.unflatten([0] * structure.num_leaves)


def encoded(value: object) -> Json:
    """A number or a string, or a list of a tag and some parts."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value  # pyright: ignore[reportReturnType]
    if isinstance(value, bytes):
        return ["bytes", base64.b64encode(value).decode()]
    if isinstance(value, np.dtype):
        return ["dtype", value.name]
    if isinstance(value, np.ndarray):
        return ["array", *map(encoded, (value.tobytes(), value.dtype, value.shape))]
    if isinstance(value, ShapedArray | jax.ShapeDtypeStruct):
        tag = "aval" if isinstance(value, ShapedArray) else "shape"
        return [tag, *map(encoded, (value.shape, value.dtype, bool(value.weak_type)))]
    if isinstance(value, PyTreeDef):
        return ["tree", encoded(_example_of(value))]
    if isinstance(value, dict) and kind is dict:
        return ["dict", *map(encoded, value.items())]
    if isinstance(value, list | tuple) and (kind in (list, tuple) or hasattr(value, "_fields")):
        return ["sequence", _name_of(kind), *map(encoded, value)]
    if isinstance(value, Program):
        if value.key is None or value.failures or not value.reusable:
            raise NotEncodable("a function that has no trace")
        return ["program", encoded(value.key)]
    if isinstance(value, enum.Enum) or (kind.__name__ in _PRINTED and _name_of(kind)):
        return ["repr", _name_of(kind), repr(value)]
    if (
        isinstance(value, type)
        or "__qualname__" in getattr(value, "__dict__", ())
        or not dataclasses.is_dataclass(value)
    ):
        return ["name", "NoneType" if value is type(None) else _name_of(value)]
    fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.compare}
    return ["object", _name_of(kind), encoded(fields)]


def decoded(data: Json) -> object:
    """The inverse, for data, pytrees and instances of our own classes. No constructor is run."""
    if not isinstance(data, list):
        return data
    match [data[0], *map(decoded, data[1:])]:
        case ["bytes", str(text)]:
            return base64.b64decode(text)
        case ["dtype", str(name)]:
            return np.dtype(name)
        case ["array", bytes(content), np.dtype() as dtype, tuple(shape)]:
            return np.frombuffer(content, dtype).reshape(shape)
        case ["aval" | "shape" as tag, tuple(shape), dtype, bool(weak)]:
            return (ShapedArray if tag == "aval" else jax.ShapeDtypeStruct)(
                shape, dtype, weak_type=weak
            )
        case ["tree", example]:
            return jax.tree.structure(example)
        case ["dict", *items]:
            return dict(items)  # pyright: ignore[reportArgumentType, reportCallIssue]
        case ["sequence", str(name), *items] if isinstance(kind := _named(name), type):
            return items if kind is list else tuple.__new__(kind, items)
        case ["object", str(name), dict(fields)] if isinstance(kind := _named(name), type):
            instance = object.__new__(kind)
            for field, value in fields.items():
                object.__setattr__(instance, field, value)
            return instance
    raise NotEncodable(data[0])
