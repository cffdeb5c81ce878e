"""A sweep's grid: what varies, checked, and the network of each cell."""

import dataclasses
import difflib
import inspect
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..networks import (
    AbstractNetwork,
    System,
    gains_of,
    is_system,
    metric_gain,
    scalar_gain,
    signed_gain,
    with_gains,
    with_problem,
)
from ..numerics import float_leaves, host_floats, is_number_list
from ..problems import EquilibriumCondition, Problem, is_library

ARGS = "args"


class Axis(NamedTuple):
    name: str
    """As the user gave it."""
    tables: dict[int, np.ndarray]
    """For each of the network's leaves that it sets, by position: a row for each value."""
    places: np.ndarray
    """Each value if it is one number, and otherwise its position in the list."""
    numeric: bool


class ParameterGrid:
    """`network` is that of the first cell. The last axis runs fastest."""

    def __init__(self, network: AbstractNetwork, over: object) -> None:
        if not isinstance(over, Mapping) or not over:
            raise TypeError(
                'over must be a dictionary from names to lists of values, such as {"mu": [1, 2]}.'
            )
        fields = dict(_fields(network))
        paths = [name if name == ARGS else _path(name, fields, network) for name in over]
        if len(set(paths)) < len(paths):
            raise ValueError(f"over names one field twice, among {list(over)}.")
        values = [
            [
                _checked(network, path, fields.get(path), value)
                for value in _listed(name, over[name])
            ]
            for name, path in zip(over, paths, strict=True)
        ]
        # Whole problems go in first, or they would undo a change to one of their parts.
        for path, options in sorted(zip(paths, values, strict=True), key=lambda p: p[0] != ARGS):
            network = _with(network, path, options[0])
        self.network = network = float_leaves(network)
        self.axes = [_axis(network, *one) for one in zip(over, paths, values, strict=True)]
        self.shape = tuple(len(axis.places) for axis in self.axes)
        self.size = math.prod(self.shape)
        set_leaves = [leaf for axis in self.axes for leaf in axis.tables]
        if len(set(set_leaves)) < len(set_leaves):
            raise ValueError(f"Two of {list(over)} change the same data. Sweep only one of them.")

    def changes(self, cells: np.ndarray | list[int]) -> dict[int, np.ndarray]:
        """What `Posed` needs for these cells."""
        indices = zip(self.axes, np.unravel_index(cells, self.shape), strict=True)
        return {leaf: rows[i] for axis, i in indices for leaf, rows in axis.tables.items()}


def _fields(module: eqx.Module, prefix: str = "") -> Iterator[tuple[str, tuple]]:
    """Each field by its dotted name, with its owner, its declaration and its value."""
    if isinstance(module, System):
        for name, value in gains_of(module).items():
            yield prefix + name, (module, dataclasses.field(), value)
        return
    for field in dataclasses.fields(module):
        value = getattr(module, field.name)
        if isinstance(value, Problem):
            if not prefix and value.regularizer is not None:
                yield from _fields(value.regularizer, "regularizer.")
        elif isinstance(value, eqx.Module) and jax.tree.leaves(value):
            yield from _fields(value, f"{prefix}{field.name}.")
        elif not field.name.startswith("_"):
            yield prefix + field.name, (module, field, value)


def _varies(field: dataclasses.Field, value: PyTree) -> bool:
    if field.metadata.get("static") or isinstance(value, bool):
        return False
    return eqx.is_array_like(value) or (value is None and field.metadata.get("optional", False))


def _path(name: str, fields: dict[str, tuple], network: AbstractNetwork) -> str:
    """A field of a wrapped network may go by its last name, if no other has that."""
    found = [name] if name in fields else [p for p in fields if p.endswith(f".{name}")]
    free = [path for path, (_, field, value) in fields.items() if _varies(field, value)]
    if len(found) == 1 and found[0] in free:
        return found[0]
    kind = type(network).__name__
    if len(found) > 1:
        raise ValueError(f"{name!r} could be any of {found} in this {kind}. Give its whole name.")
    if found:
        raise ValueError(
            f"{name} is not a number that this {kind} can change without compiling again. Build a "
            "network for each value, and give them to compare."
        )
    close = difflib.get_close_matches(str(name), free, 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    hint += " An integer in its args is a constant: write 1.0 for a parameter." * is_system(network)
    raise ValueError(
        f"{kind} has no {name!r}. A sweep can vary {[*dict.fromkeys([*free, ARGS])]}.{hint}"
    )


def _listed(name: str, values: PyTree) -> list:
    if isinstance(values, str | Mapping) or not np.iterable(values):
        raise TypeError(f"over[{name!r}] must be a list of values, but it is {values!r:.40}.")
    if not (values := list(np.asarray(values) if eqx.is_array(values) else values)):
        raise ValueError(f"over[{name!r}] is empty.")
    return values


def _checked(network: AbstractNetwork, path: str, field: tuple | None, value: PyTree) -> PyTree:
    if path == ARGS:
        return _problem_for(network.problem, value)
    assert field is not None
    owner, declared, old = field
    if isinstance(owner, System) or not is_library(type(owner)) or declared.name == "disturbance":
        return signed_gain(value, path)
    _try_constructor(owner, declared.name, value)
    if declared.metadata.get("optional"):
        return scalar_gain(value, path, or_zero=True)
    if declared.metadata.get("gain", True) and isinstance(owner, AbstractNetwork):
        return metric_gain(value, path)
    if ((value := signed_gain(value, path)) < 0).any() and not np.any(old < 0):
        raise ValueError(f"{path} must be zero or more, but it is {value}.")
    return value


def _try_constructor(owner: eqx.Module, name: str, value: PyTree) -> None:
    """Let one of our own classes refuse the value, if it can be rebuilt from its fields."""
    names = inspect.signature(type(owner)).parameters
    fields = {known: getattr(owner, known) for known in names if hasattr(owner, known)}
    try:
        type(owner)(**fields)
    except (TypeError, ValueError):
        return
    if name in fields:
        type(owner)(**fields | {name: value})


def _problem_for(problem: Problem, value: PyTree) -> Problem:
    if not isinstance(value, Problem):
        several = type(value) is tuple and not isinstance(problem, EquilibriumCondition)
        args = value if several else (value,)
        if len(args) != len(problem.args):
            raise ValueError(
                f"The problem has {len(problem.args)} args, but a value in over['args'] has "
                f"{len(args)}. Give a tuple of them all for each value."
            )
        listed = lambda arg, old: is_number_list(arg) and type(old) not in (list, tuple)
        args = tuple(
            np.asarray(a) if listed(a, b) else a for a, b in zip(args, problem.args, strict=True)
        )
        value = eqx.tree_at(lambda p: p.args, problem, args)
    number = lambda leaf: np.asarray(leaf) if type(leaf) is int else leaf
    value, problem = (float_leaves(jax.tree.map(number, p)) for p in (value, problem))
    if jax.tree.structure(value) != jax.tree.structure(problem):
        raise ValueError(
            "Each value in over['args'] must be like the problem's args, or be a problem with the "
            "same functions and kinds of bound. For a QuadraticProgram, give a list of those."
        )
    real = eqx.is_inexact_array
    return jax.tree.map(lambda v, old: host_floats(v, ARGS) if real(old) else v, value, problem)


def _with(network: AbstractNetwork, path: str, value: PyTree) -> AbstractNetwork:
    if path != ARGS and not path.startswith("regularizer."):
        return with_gains(network, {path: value})
    problem = value if path == ARGS else with_gains(network.problem, {path: value})
    return with_problem(network, problem)


def _axis(network: AbstractNetwork, name: str, path: str, values: list) -> Axis:
    each = [jax.tree.leaves(_with(network, path, value)) for value in values]
    # Only the data that differ go into each row. A gain always does, so that one kernel serves all.
    marked = jax.tree.leaves(_with(network, path, ... if path != ARGS else values[0]))
    tables = {}
    for leaf, options in enumerate(zip(*each, strict=True)):
        if marked[leaf] is ... or not all(_same(options[0], other) for other in options[1:]):
            tables[leaf] = _stacked(name, options)
    own = list(tables.values())[: len(tables) // _copies(network, path)]
    if not own and len(args := jax.tree.leaves(network.problem.args)) == 1:
        own = [np.stack([args[0]] * len(values))]
    numeric = len(own) == 1 and own[0].dtype.kind in "biuf" and own[0][0].size == 1
    return Axis(name, tables, own[0].ravel() if numeric else np.arange(len(values)), numeric)


def _copies(network: AbstractNetwork, path: str) -> int:
    if path != ARGS and not path.startswith("regularizer."):
        return 1
    is_problem = lambda node: isinstance(node, Problem)
    return sum(map(is_problem, jax.tree.leaves(network, is_leaf=is_problem)))


def _same(first: PyTree, other: PyTree) -> bool:
    return first is other or (eqx.is_array_like(first) and np.array_equal(first, other))


def _stacked(name: str, options: tuple) -> np.ndarray:
    if len(shapes := {np.shape(option) for option in options}) > 1:
        raise ValueError(f"The values in over[{name!r}] must have one shape: got {sorted(shapes)}.")
    rows = np.stack(options)
    if rows.dtype.kind in "biu":
        return rows.astype(jax.dtypes.canonicalize_dtype(rows.dtype))
    if np.isnan(rows := host_floats(rows, f"over[{name!r}]")).any():
        raise ValueError(f"over[{name!r}] holds NaN.")
    return rows
