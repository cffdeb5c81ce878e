"""Fast reductions over an array with a short row for each start, where NumPy's own are slow."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from ..batching import flatten_rows

# Temporaries of this many numbers stay in a core's cache, and need no fresh pages.
_CACHED = 2**15


def table(rows: PyTree) -> np.ndarray:
    """`flatten_rows`, but a view if the rows are one array. Do not write to it."""
    first, *others = jax.tree.leaves(rows)
    return flatten_rows(rows) if others else first.reshape(len(first), -1)


def by_slices(fn: Callable[[slice], np.ndarray], count: int, width: int) -> np.ndarray:
    """`fn(slice(count))`, for rows of this width, worked out a few rows at a time."""
    step = max(_CACHED // max(width, 1), 1)
    return np.concatenate([fn(slice(i, i + step)) for i in range(0, max(count, 1), step)])


def within(a: np.ndarray, b: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """Which rows have |a − b| ≤ bound in every entry. A row with a NaN has not."""
    gaps = a - b
    return all_in_rows(np.abs(gaps, out=gaps) <= bound)


def all_in_rows(truths: np.ndarray) -> np.ndarray:
    """`truths.all(1)`, which is many times faster where few are false."""
    result = np.ones(len(truths), bool)
    result[np.flatnonzero(~truths) // truths.shape[1]] = False
    return result


def column_medians(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """`np.median(values[chosen], 0)`, with no NaN. NumPy partitions quickly only at one index."""
    columns = values.compress(chosen, 0).T.copy()
    middle = columns.shape[1] // 2
    columns.partition(middle)
    if columns.shape[1] % 2:
        return columns[:, middle].copy()
    return (columns[:, :middle].max(1) + columns[:, middle]) / 2
