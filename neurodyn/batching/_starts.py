"""The starts of a batch: validating them, and supplying them block by block."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._types import Seed
from ..numerics import float_tree, is_number_list, is_traced, random_key, whole
from ..problems import Game, Problem
from ._chunks import count_rows, take

# The most rows in a block. Drawn starts depend on the block size, so it is part of the format of a
# checkpoint, and must not depend on the hardware.
_BLOCK_ROWS = 2**16
# The most numbers in a block. The same holds for it.
_BLOCK_NUMBERS = 2**22
# One dispatch for each block, and not several.
_fold_in = jax.jit(jax.random.fold_in)


def as_starts(starts: PyTree, problem: Problem | None = None) -> PyTree:
    """A pytree of NumPy arrays that share a first axis."""
    if is_traced(starts):
        raise TypeError(
            "starts are traced. Under jit or vmap, use jax.vmap over solve or simulate."
        )
    if _is_list_of_starts(starts, problem):
        starts = jax.tree.map(
            lambda *rows: np.stack(rows), *(float_tree(x, "starts") for x in starts)
        )
    starts = float_tree(starts, "starts")
    sizes = {leaf.shape[:1] for leaf in jax.tree.leaves(starts)}
    if len(sizes) != 1 or sizes & {(), (0,)}:
        shapes = jax.tree.map(lambda leaf: str(leaf.shape), starts)
        raise ValueError(f"starts must have one row for each start, but the shape is {shapes}.")
    return starts


def _is_list_of_starts(starts: PyTree, problem: Problem | None) -> bool:
    """In a game, a list may instead hold each player's rows."""
    if not (isinstance(starts, list) and starts):
        return False
    if isinstance(problem, Game):
        tables = all(getattr(part, "ndim", 0) > 1 for part in starts)
        if tables and len(starts) == len(problem.costs):
            return False
        if isinstance(starts[0], list | tuple) and not is_number_list(starts[0]):
            return True
    return isinstance(starts[0], dict | np.ndarray | jax.Array)


def width(rows: PyTree) -> int:
    """The number of entries in one row."""
    return sum(leaf[0].size for leaf in jax.tree.leaves(rows))


def flatten_rows(rows: PyTree) -> np.ndarray:
    """The batch as a matrix, with one row for each of its rows."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(rows)]
    return np.concatenate(
        [leaf.reshape(len(leaf), int(np.prod(leaf.shape[1:]))) for leaf in leaves], 1
    )


def block_size(rows: PyTree) -> int:
    """How many rows like these are run and held at once."""
    size = _BLOCK_ROWS
    while size > 1 and size * width(rows) > _BLOCK_NUMBERS:
        size //= 2
    return size


class Starts:
    """Starts that are given as arrays, or drawn from a key by a function `starts(key, count)`."""

    def __init__(
        self,
        starts: PyTree | Callable[[Array, int], PyTree],
        count: float | None,
        key: Seed | None,
        problem: Problem | None = None,
    ) -> None:
        self._problem = problem
        self._draw = starts if callable(starts) else None
        self.key: Array | None = None
        if self._draw is None:
            if count is not None or key is not None:
                raise ValueError(
                    "count and key apply only when starts is a function starts(key, count)."
                )
            self._rows = as_starts(starts, problem)
            self.count = count_rows(self._rows)
        else:
            if count is None:
                raise ValueError("starts is a function, so say how many to draw with count.")
            self.count, self.key = whole(count, "count"), random_key(key)
        some = self._rows if self._draw is None else self._drawn(0, min(self.count, 2))
        self.example, self.size = take(some, (0, ...)), block_size(some)

    def _drawn(self, first: int, count: int) -> PyTree:
        assert self._draw is not None and self.key is not None
        key = _fold_in(self.key, first // self.size) if first else self.key
        rows = as_starts(self._draw(key, count), self._problem)
        if count_rows(rows) != count:
            raise ValueError(f"starts(key, {count}) returned {count_rows(rows)} rows.")
        return rows

    def block(self, first: int) -> PyTree:
        """The block that begins with the start number `first`."""
        if self._draw is None:
            return take(self._rows, slice(first, first + self.size))
        return self._drawn(first, min(self.size, self.count - first))

    def whole_or_first(self) -> tuple[int, PyTree]:
        """The count, with the starts if they were given, or else the key and the first block."""
        if self.key is None:
            return self.count, self._rows
        return self.count, (jax.random.key_data(self.key), self.block(0))
