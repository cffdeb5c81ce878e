"""NumPy versions of the JAX primitives that only move elements, such as `reshape` and `pad`.

They work for any dtype, so they apply equally to numbers and to arrays of references to values.
"""

from collections.abc import Callable, Sequence

import numpy as np


def _broadcast(x: np.ndarray, *, shape: tuple, broadcast_dimensions: tuple, **_: object) -> list:
    expanded = [1] * len(shape)
    for axis, size in zip(broadcast_dimensions, x.shape, strict=True):
        expanded[axis] = size
    return [np.broadcast_to(x.reshape(expanded), shape)]


def _reshape(x: np.ndarray, *, new_sizes: tuple, dimensions: tuple | None, **_: object) -> list:
    return [(x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)]


def _slice(
    x: np.ndarray, *, start_indices: tuple, limit_indices: tuple, strides: tuple | None, **_: object
) -> list:
    return [x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]]


def _pad(x: np.ndarray, fill: np.ndarray, *, padding_config: Sequence[tuple], **_: object) -> list:
    for axis, (low, high, between) in enumerate(padding_config):
        x = np.moveaxis(x, axis, 0)
        size = low + high + len(x) + max(len(x) - 1, 0) * between
        padded = np.full((size, *x.shape[1:]), fill)
        positions = low + np.arange(len(x)) * (between + 1)
        kept = (positions >= 0) & (positions < size)
        padded[positions[kept]] = x[kept]
        x = np.moveaxis(padded, 0, axis)
    return [x]


REARRANGEMENTS: dict[str, Callable[..., Sequence]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "pad": _pad,
    "squeeze": lambda x, *, dimensions, **_: [x.squeeze(tuple(dimensions))],
    "transpose": lambda x, *, permutation, **_: [x.transpose(permutation)],
    "rev": lambda x, *, dimensions, **_: [np.flip(x, tuple(dimensions))],
    "concatenate": lambda *xs, dimension, **_: [np.concatenate(xs, dimension)],
    "stack": lambda *xs, axis, **_: [np.stack(xs, axis)],
    "unstack": lambda x, *, axis, **_: list(np.moveaxis(x, axis, 0)),
    "split": lambda x, *, sizes, axis, **_: np.split(x, np.cumsum(sizes)[:-1], axis),
    "tile": lambda x, *, reps, **_: [np.tile(x, reps)],
}
