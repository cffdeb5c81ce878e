"""The built-in regularisers. Their gradients are subgradients, and are finite on the kinks."""

from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._types import Numbers, Real
from ..numerics import (
    dot,
    float_tree,
    host_floats,
    is_traced,
    largest,
    machine_eps,
    positive,
    ratio,
    svd,
)
from ._bounds import spread
from ._regularizer import AbstractRegularizer

Groups = Sequence[Numbers | str] | np.ndarray | Array


def _weights(weight: PyTree) -> PyTree:
    weight = float_tree(weight, "weight")
    for leaf in () if is_traced(weight) else jax.tree.leaves(weight):
        for bad in leaf[~(np.isfinite(leaf) & (leaf >= 0))][:1]:
            raise ValueError(f"weight must be zero or more, and finite, but it holds {bad:g}.")
    # A traced weight cannot be refused, so a negative one makes the solve fail.
    return jax.tree.map(lambda leaf: jnp.where(leaf >= 0, leaf, jnp.nan), weight)


def _flattened(x: PyTree) -> tuple[Array, Callable[[Array], PyTree]]:
    return ravel_pytree(float_tree(x, "x"))


class L1(AbstractRegularizer):
    """Σ weightᵢ·|xᵢ|, which makes entries exactly zero (Tibshirani's lasso).

    Args:
        weight: A number, or an array or a pytree that is broadcast against x. An entry whose weight
            is 0, such as an intercept, is left free.
    """

    weight: PyTree
    separable: ClassVar[bool] = True

    def __init__(self, weight: PyTree = 1.0) -> None:
        self.weight = _weights(weight)

    def __call__(self, x: PyTree) -> Array:
        z, unravel = _flattened(x)
        return jnp.sum(spread(self.weight, unravel(z), "L1's weights") * jnp.sign(z) * z)

    def prox(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        z, unravel = _flattened(v)
        cut = spread(step, unravel(z), "steps") * spread(self.weight, unravel(z), "L1's weights")
        return unravel(jnp.where(jnp.abs(z) < cut, 0, z - jnp.sign(z) * cut))


class _GroupNorms(NamedTuple):
    norms: Array
    weights: Array
    members: Array | slice
    """The positions in the flattened x that belong to a group."""
    owners: Array | np.ndarray
    """The group of each of those."""


class GroupL2(AbstractRegularizer):
    """Σ weightₖ·‖x over group k‖₂, which makes whole groups exactly zero (Yuan and Lin).

    Args:
        weight: A number, or one for each group.
        groups: Lists of positions in the flattened x, which may not overlap; an entry in none is
            left free. Or a label for each entry, and then the groups are in the labels' sorted
            order. By default the groups are the rows of a matrix, the arrays of a pytree, or the
            whole of a vector.
    """

    weight: Array
    members: Array | None
    owners: Array | None
    count: int = eqx.field(static=True)
    extent: tuple[int, bool] = eqx.field(static=True, repr=False)

    def __init__(self, weight: Numbers = 1.0, groups: Groups | None = None) -> None:
        self.weight = _weights(host_floats(weight, "weight"))
        self.members, self.owners, self.count, self.extent = None, None, 0, (0, False)
        if groups is not None:
            members, owners, labelled = _membership(groups)
            self.members, self.owners = jnp.asarray(members), jnp.asarray(owners)
            self.count, self.extent = int(owners.max()) + 1, (int(members.max()) + 1, labelled)

    def _norms(self, x: PyTree) -> _GroupNorms:
        z, unravel = _flattened(x)
        members, owners, count = self.members, self.owners, self.count
        if members is None or owners is None:
            leaves = jax.tree.leaves(unravel(z))
            rows = len(leaves) == 1 and leaves[0].ndim > 1
            sizes = (
                [z.size // len(leaves[0])] * len(leaves[0]) if rows else [a.size for a in leaves]
            )
            owners = np.repeat(np.arange(len(sizes)), sizes)
            members, count = slice(None), len(sizes)
        elif z.size < self.extent[0] or (self.extent[1] and z.size != self.extent[0]):
            raise ValueError(
                f"GroupL2's groups cover {self.extent[0]} entries, but x has {z.size}."
            )
        if self.weight.shape not in ((), (count,)):
            raise ValueError(
                f"GroupL2 has {self.weight.size} weights, but there are {count} groups."
            )
        squares = jax.ops.segment_sum(z[members] ** 2, owners, count)
        norms = jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))
        weights = jnp.broadcast_to(self.weight, count)
        return _GroupNorms(norms=norms, weights=weights, members=members, owners=owners)

    def __call__(self, x: PyTree) -> Array:
        groups = self._norms(x)
        return dot(groups.norms, groups.weights)

    def prox(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        (z, unravel), groups = _flattened(v), self._norms(v)
        norms, cut = groups.norms, step * groups.weights
        kept = jnp.where(norms < cut, 0, 1 - cut / jnp.where((norms < cut) | (cut == 0), 1, norms))
        kept, members = kept[groups.owners], groups.members
        return unravel(z.at[members].set(jnp.where(kept == 0, 0, kept * z[members])))


def _membership(groups: Groups) -> tuple[np.ndarray, np.ndarray, bool]:
    """The positions that are in a group, the group of each, and whether labels were given."""
    if is_traced(groups) or not hasattr(groups, "__len__") or isinstance(groups, str):
        raise TypeError("groups must be lists of positions, or a label for each entry of x.")
    parts = [np.asarray(group) for group in groups]
    if parts and all(part.ndim == 0 for part in parts):
        return np.arange(len(parts)), np.unique(np.stack(parts), return_inverse=True)[1], True
    if not parts or any(p.ndim != 1 or p.dtype.kind not in "iu" or (p < 0).any() for p in parts):
        raise ValueError("Each of the groups must be a list of one or more positions, from 0 up.")
    members = np.concatenate(parts)
    for shared in np.flatnonzero(np.bincount(members) > 1)[:1]:
        raise ValueError(
            f"The groups overlap at position {shared}, and then the proximal map has no formula. "
            "Give each group its own copy of that variable, and tie the copies with eq."
        )
    return members, np.repeat(np.arange(len(parts)), [part.size for part in parts]), False


class Nuclear(AbstractRegularizer):
    """weight·(the sum of a matrix's singular values), which lowers its rank (Fazel).

    Args:
        weight: A number. x must be one matrix.
    """

    weight: Array

    def __init__(self, weight: Real = 1.0) -> None:
        self.weight = jnp.asarray(positive(weight, "weight", or_zero=True))

    def __call__(self, x: PyTree) -> Array:
        u, values, vt = svd(x := _matrix(x))
        rank = values > max(x.shape) * machine_eps() * values[0]
        return self.weight * jnp.sum(dot(u * rank[None, :], vt) * x)

    def prox(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        v, cut = _matrix(v), step * self.weight
        return _soft_threshold(v, cut) if v.shape[0] >= v.shape[1] else _soft_threshold(v.T, cut).T


def _matrix(x: PyTree) -> Array:
    x = float_tree(x, "x")
    if getattr(x, "ndim", None) != 2:
        shape = jax.tree.map(lambda leaf: str(leaf.shape), x)
        raise ValueError(f"Nuclear needs x to be one matrix, but its shape is {shape}.")
    return jnp.asarray(x)


@jax.custom_jvp
def _soft_threshold(tall: Array, cut: Array) -> Array:
    """Singular value thresholding (Cai, Candès and Shen 2010)."""
    u, values, vt = svd(tall)
    return dot(u * jnp.maximum(values - cut, 0)[None, :], vt)


@_soft_threshold.defjvp
def _soft_threshold_jvp(primals: tuple, tangents: tuple) -> tuple:
    """By divided differences, since the SVD's own derivative is infinite at repeated values."""
    (tall, cut), (change, cut_change) = primals, tangents
    u, s, vt = svd(tall)
    g, over = jnp.maximum(s - cut, 0), (s >= cut).astype(s.dtype)
    across = over[:, None] != over[None, :]
    minus = ratio(jnp.where(across, g[:, None] - g[None, :], 0), s[:, None] - s[None, :])
    minus = jnp.where(across, minus, over[:, None])
    plus = jnp.where(cut == 0, 1, ratio(g[:, None] + g[None, :], s[:, None] + s[None, :]))
    turned = dot(change, vt.T)
    inner = dot(u.T, turned)
    core = (minus * (inner + inner.T) + plus * (inner - inner.T)) / 2 - jnp.diag(over) * cut_change
    outside = (turned - dot(u, inner)) * jnp.diag(plus)[None, :]
    return _soft_threshold(tall, cut), dot(dot(u, core) + outside, vt)


class Simplex(AbstractRegularizer):
    """Keeps x ≥ 0 with Σx = total: zero on that set, and infinite off it (Held, Wolfe, Crowder).

    Args:
        total: The sum.
        each: With True, each row of a matrix, or each array of a pytree, has its own simplex, as
            the mixed strategies of a game do.
    """

    total: Array
    each: bool = eqx.field(static=True)
    tolerance_ulps: ClassVar[int] = 100
    """Internal: x is on the simplex within this many units in the last place, times √n."""

    def __init__(self, total: Real = 1.0, each: bool = False) -> None:
        self.total, self.each = jnp.asarray(positive(total, "total")), bool(each)

    def _over(self, fn: Callable[[Array], Array], x: PyTree) -> list[Array]:
        """`fn` of each block of rows that lie on simplices."""
        z, unravel = _flattened(x)
        leaves = jax.tree.leaves(unravel(z)) if self.each else [z]
        rows = lambda leaf: len(leaf) if leaf.ndim > 1 and len(leaves) == 1 else 1
        return [jax.vmap(fn)(leaf.reshape(rows(leaf), -1)).ravel() for leaf in leaves]

    def __call__(self, x: PyTree) -> Array:
        rounding = self.tolerance_ulps * machine_eps() * _flattened(x)[0].size ** 0.5 * self.total
        return jnp.where(self.violation(x) <= rounding, 0, jnp.inf).astype(self.total.dtype)

    def violation(self, x: PyTree) -> Array:
        violations = lambda z: jnp.append(jnp.minimum(z, 0), jnp.sum(z) - self.total)
        return largest(jnp.concatenate(self._over(violations, x)))

    def prox(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        return _flattened(v)[1](jnp.concatenate(self._over(self._project, v)))

    def _project(self, z: Array) -> Array:
        """max(z − τ, 0), with the τ that gives the right sum, found by sorting."""
        # A common offset changes nothing, and would cost digits.
        z = z - jax.lax.stop_gradient(jnp.max(z))
        falling = -jnp.sort(-jax.lax.stop_gradient(z))
        levels = (jnp.cumsum(falling) - self.total) / np.arange(1, z.size + 1, dtype=z.dtype)
        inside = z > jnp.max(levels)
        level = (jnp.sum(jnp.where(inside, z, 0)) - self.total) / inside.sum().astype(z.dtype)
        return jnp.where(inside | jnp.isnan(z), jnp.maximum(z - level, 0), 0)
