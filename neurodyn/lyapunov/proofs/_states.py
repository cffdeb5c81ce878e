"""Checking the states and the box that a user gives, and converting them to flat vectors."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..._text import some
from ...integrate import first_state
from ...networks import AbstractNetwork, State
from ...numerics import float_tree, is_traced

# The lower and upper corners. Each is a state, a flat vector or one number.
Box = Sequence[PyTree] | np.ndarray | Array

# The definiteness test grows as the cube of the state's size, and the boxes exponentially.
MOST_STATES = 32
# A side's length must be within 10^±this, so that its square is a normal float.
_MOST_DECADES = 100


def size_of(tree: PyTree) -> int:
    return sum(np.size(leaf) for leaf in jax.tree.leaves(tree))


def is_array(tree: PyTree) -> bool:
    return jax.tree.structure(tree) == jax.tree.structure(0)


def as_float64(tree: PyTree, name: str) -> PyTree:
    """The tree as NumPy arrays of float64, whatever JAX's precision."""
    if is_traced(tree):
        raise TypeError(f"{name} must be numbers. A proof cannot be used under jit, vmap or grad.")
    with jax.enable_x64(True):
        return float_tree(tree, name)


def shaped(like: PyTree, y: np.ndarray | Array) -> PyTree:
    """The state with these entries. They stay NumPy's if they are, and so keep their precision."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([0, *map(np.size, leaves)]).tolist()
    parts = (y[ends[i] : ends[i + 1]].reshape(np.shape(leaf)) for i, leaf in enumerate(leaves))
    return jax.tree.unflatten(structure, parts)


def _parts(tree: PyTree) -> dict[str, np.ndarray]:
    """The leaves that are not empty, by path."""
    pairs = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): leaf for path, leaf in pairs if np.size(leaf)}


def entries(like: PyTree, value: PyTree, name: str, names: list[str]) -> np.ndarray:
    """A flat vector, from a state, a flat vector or one number. A number may stand for a leaf."""
    parts, expected = _parts(value), _parts(like)
    if is_array(value) and np.size(value) in (1, len(names)):
        return np.broadcast_to(np.ravel(value), len(names)).astype(float)
    if list(parts) == list(expected) and all(
        np.size(parts[k]) in (1, np.size(expected[k])) for k in expected
    ):
        return np.concatenate(
            [np.broadcast_to(np.ravel(parts[k]), np.size(expected[k])) for k in expected]
        )
    raise ValueError(
        f"{name} must give all {len(names)} entries of the state, which are {some(names)}. It has "
        f"{size_of(value)}{'' if is_array(value) else ', in the parts ' + some(list(parts))}."
    )


def rows_of(like: PyTree, states: PyTree) -> tuple[np.ndarray, tuple[int, ...]]:
    """A row of entries for each of a batch of states, and the shape of the batch."""
    states = as_float64(states, "states")
    parts, expected, size = _parts(states), _parts(like), size_of(like)

    def batch(leaf: np.ndarray, shape: tuple[int, ...]) -> tuple[int, ...] | None:
        lead = leaf.ndim - len(shape)
        return leaf.shape[:lead] if lead >= 0 and leaf.shape[lead:] == shape else None

    if is_array(states) and not states.size:
        return np.zeros((0, size)), (0,)
    if list(parts) == list(expected):
        shapes = {batch(parts[key], np.shape(expected[key])) for key in expected}
        if len(shapes) == 1 and (shape := shapes.pop()) is not None:
            return np.hstack([part.reshape(math.prod(shape), -1) for part in parts.values()]), shape
    if is_array(states) and (shape := batch(states, (size,))) is not None:
        return states.reshape(-1, size), shape
    raise ValueError(
        f"states must be one state or a batch of them, or rows of all {size} entries, but the "
        f"shape is {jax.tree.map(np.shape, states)}."
    )


def corners(box: Box) -> tuple[PyTree, PyTree]:
    try:
        lower, upper = box
    except (TypeError, ValueError):
        raise ValueError(f"box must be (lower, upper), but it is {box!r:.60}.") from None
    return as_float64(lower, "The box's lower corner"), as_float64(upper, "The box's upper corner")


def check_box(lower: np.ndarray, upper: np.ndarray, names: list[str]) -> None:
    with np.errstate(all="ignore"):
        wrong = np.flatnonzero(~(np.isfinite(upper - lower) & (lower < upper)))
        extreme = np.flatnonzero(np.abs(np.log10(upper - lower)) > _MOST_DECADES)
    if wrong.size:
        i = wrong[0]
        raise ValueError(
            f"box must be (lower, upper), finite and with lower < upper, but {names[i]} runs from "
            f"{lower[i]:g} to {upper[i]:g}."
        )
    if extreme.size:
        raise ValueError(
            f"The box's side in {names[extreme[0]]} must be between 1e-{_MOST_DECADES} and "
            f"1e{_MOST_DECADES} long, or its square would leave the range of floats. Change units."
        )


def state_like(network: AbstractNetwork, equilibrium: PyTree, *corners: PyTree) -> PyTree:
    """A state of the network, with the shapes that the arguments imply.

    A whole `State` among them decides. Otherwise candidates for x are tried in turn, beginning with
    the problem's default start, until one gives a state of the corners' size.
    """
    given = [value for value in (equilibrium, *corners) if value is not None]
    if whole := [value for value in given if isinstance(value, State)]:
        return first_state(network, max(whole, key=size_of))[0]
    wanted = max(map(size_of, corners))
    numbers = not any(np.ndim(leaf) for leaf in jax.tree.leaves(corners))
    if numbers and wanted == 1 and equilibrium is None and network.problem.default_start() is None:
        raise ValueError(
            "Nothing fixes the shape of x. Pass the equilibrium, or give the box's corners as "
            "vectors or states."
        )
    most = min(max(map(size_of, given)), MOST_STATES)
    starts = [network.problem.default_start(), *(x for x in given if size_of(x) > 1)]
    starts += [np.ones(size) for size in range(most, 0, -1)] + [np.ones(())]
    states, errors = [], []
    for x in (x for x in starts if x is not None):
        try:
            states.append(jax.eval_shape(lambda x: first_state(network, x)[0], x))
        except (ValueError, TypeError, IndexError, KeyError) as error:
            errors.append(error)
            continue
        if wanted in (1, size_of(states[-1])) or x is starts[0]:
            return states[-1]
    if trees := [value for value in given if not is_array(value)]:
        return trees[0]
    if not states:
        raise ValueError(
            "Nothing fixes the shape of the state. Give the box or the equilibrium as a whole "
            f"state, such as network.init(x). {errors[0]}"
        ) from errors[0]
    return states[0]
