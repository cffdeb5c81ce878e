"""Bounds: parsing them, and spreading them over the variables."""

from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..numerics import float_type, host_floats, is_number_list, is_traced
from ._bound_forms import FORMS, BoundsLike, as_sides


def _is_side(value: object) -> bool:
    """A list of numbers and Nones is one array of bounds."""
    filled = isinstance(value, list | tuple) and [0 if v is None else v for v in value]
    return value is None or is_number_list(value) or is_number_list(filled)


def _parse_side(side: PyTree, missing: float, name: str) -> PyTree:
    def convert(leaf: PyTree) -> np.ndarray | Array:
        if isinstance(leaf, list | tuple) or getattr(leaf, "dtype", None) == np.dtype(object):
            leaf = [missing if item is None else item for item in leaf]
        array = host_floats(missing if leaf is None else leaf, name)
        if not is_traced(array) and (np.isnan(np.asarray(array)) | (array == -missing)).any():
            raise ValueError(f"{name} holds NaN or {-missing}. Use None or {missing} for no bound.")
        return array

    return None if side is None else jax.tree.map(convert, side, is_leaf=_is_side)


def spread(values: PyTree, x: PyTree, name: str, xp: ModuleType = jnp, hint: str = "") -> Array:
    """One value for each element of the flattened x. An error calls them `name`.

    `xp` is `jax.numpy`, or NumPy for a result that stays concrete under `jit`.
    """

    def over(value: Array, branch: PyTree) -> Array:
        leaves = jax.tree.leaves(branch)
        # SciPy's bounds are flat: one entry for all the variables, or one for each.
        if np.shape(value) == (1,):
            value = value[0]
        elif np.ndim(value) == 1 and [leaf.size for leaf in leaves] == [value.size]:
            return value
        return xp.concatenate([xp.broadcast_to(value, leaf.shape).ravel() for leaf in leaves])

    try:
        parts = jax.tree.map(over, values, x)
    except ValueError:
        have, want = (jax.tree.map(lambda a: str(np.shape(a)), tree) for tree in (values, x))
        raise ValueError(f"{name} of shape {have} do not fit x of shape {want}.{hint}") from None
    return xp.concatenate(jax.tree.leaves(parts)).astype(float_type())


def _spread(side: PyTree, x: PyTree, missing: float, xp: ModuleType) -> Array:
    return spread(missing if side is None else side, x, "bounds", xp, f" Give {FORMS}.")


def _outline(side: PyTree, other: PyTree) -> tuple:
    """What decides the number of constraints, in a hashable form: 0 fixed, 1 finite, 2 open."""
    leaves, structure = jax.tree.flatten(side)
    paired = structure == jax.tree.structure(other) and not is_traced((side, other))
    outline = []
    for leaf, twin in zip(leaves, jax.tree.leaves(other) if paired else leaves, strict=True):
        code = np.ones(leaf.shape) if is_traced(leaf) else np.where(np.isinf(leaf), 2, 1)
        if paired:
            code = np.where(leaf == twin, 0, code)
        outline.append((code.shape, code.astype(np.int8).tobytes()))
    return structure, tuple(outline)


class Bounds(eqx.Module):
    """Lower and upper bounds.

    `outline` says which are finite. It is static, because a state has an entry for each of those.
    """

    lower: PyTree
    upper: PyTree
    outline: tuple = eqx.field(static=True, repr=False)

    @staticmethod
    def parse(bounds: BoundsLike, name: str = "bounds", warn: bool = True) -> "Bounds":
        lower, upper = as_sides(bounds, name, warn)
        lower = _parse_side(lower, -np.inf, "The lower bound")
        upper = _parse_side(upper, np.inf, "The upper bound")
        if lower is not None and upper is not None and not is_traced((lower, upper)):
            _check_order(lower, upper)
        outline = (_outline(lower, upper), _outline(upper, lower))
        lower, upper = jax.tree.map(jnp.asarray, (lower, upper))
        return Bounds(lower=lower, upper=upper, outline=outline)

    def vectors(self, x: PyTree) -> tuple[Array, Array]:
        return _spread(self.lower, x, -np.inf, jnp), _spread(self.upper, x, np.inf, jnp)

    def indices(self, x: PyTree) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The variables that have a lower bound, that have an upper one, and that are fixed."""
        codes = []
        for structure, outline in self.outline:
            leaves = [np.frombuffer(data, np.int8).reshape(shape) for shape, data in outline]
            codes.append(_spread(jax.tree.unflatten(structure, leaves), x, 2, np))
        low, high = codes
        return np.flatnonzero(low == 1), np.flatnonzero(high == 1), np.flatnonzero(low == 0)

    def centre(self) -> PyTree:
        """A point inside, or None if the bounds are plain numbers and so fix no shape."""
        sides = (self.lower, self.upper)
        shaped = [s for s in sides if s is not None and getattr(s, "shape", None) != ()]
        if not shaped:
            return None
        like = shaped[0]
        if len(shaped) == 2 and jax.tree.structure(like) == jax.tree.structure(shaped[1]):
            like = jax.tree.map(jnp.add, *shaped)
        return ravel_pytree(like)[1](inside(*self.vectors(like)))


def inside(lower: Array, upper: Array) -> Array:
    """The point nearest the origin that keeps clear of the bounds, where functions often fail."""
    margin = jnp.minimum(1, (upper - lower) / 2)
    return jnp.clip(0, lower + margin, upper - margin)


def _check_order(lower: PyTree, upper: PyTree) -> None:
    if eqx.is_array(lower) != eqx.is_array(upper):
        like = upper if eqx.is_array(lower) else lower
        lower, upper = _spread(lower, like, 0, np), _spread(upper, like, 0, np)
    if jax.tree.structure(lower) != jax.tree.structure(upper):
        raise ValueError("The lower and upper bounds are pytrees of different structures.")
    for low, high in zip(jax.tree.leaves(lower), jax.tree.leaves(upper), strict=True):
        try:
            low, high = (side.ravel() for side in np.broadcast_arrays(low, high))
        except ValueError:
            raise ValueError(
                f"The lower bound has shape {low.shape}, but the upper has {high.shape}."
            ) from None
        for i in np.flatnonzero(low > high)[:1]:
            raise ValueError(
                f"The lower bound {low[i]:g} is above the upper bound {high[i]:g} at index {i}, "
                "so the problem is infeasible."
            )
