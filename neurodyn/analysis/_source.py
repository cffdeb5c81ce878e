"""A study's starts, block by block: from an array, or drawn from a key."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..integrate._batch import count_rows, take
from ..numerics._arrays import float_type, random_key, whole
from ._identity import digest, spread
from ._sweep import as_starts, flatten_rows, width

# Drawn starts depend on the block's size, so these never change, and ignore the hardware.
_BLOCK_ROWS, _BLOCK_NUMBERS = 2**16, 2**22


class Source:
    def __init__(self, starts: Any, count: Any, key: Any) -> None:
        self._draw = starts if callable(starts) else None
        if self._draw is None:
            if count is not None or key is not None:
                raise ValueError(
                    "count and key apply only when starts is a function starts(key, count)."
                )
            self._rows = as_starts(starts)
            self.count = count_rows(self._rows)
        else:
            if count is None:
                raise ValueError("starts is a function, so say how many to draw with count.")
            self.count, self._key = whole(count, "count"), random_key(key)
        self.size = _BLOCK_ROWS
        some = self._rows if self._draw is None else self._drawn(0, min(self.count, 2))
        self.example, wide = take(some, (0, ...)), width(some)
        while self.size > 1 and self.size * wide > _BLOCK_NUMBERS:
            self.size //= 2

    def _drawn(self, first: int, count: int) -> PyTree:
        assert self._draw is not None
        key = jax.random.fold_in(self._key, first // self.size) if first else self._key
        rows = as_starts(self._draw(key, count))
        if count_rows(rows) != count:
            raise ValueError(f"starts(key, {count}) returned {count_rows(rows)} rows.")
        return rows

    def block(self, first: int) -> PyTree:
        if self._draw is None:
            return take(self._rows, slice(first, first + self.size))
        return self._drawn(first, min(self.size, self.count - first))

    def whole_or_first(self) -> tuple[int, PyTree]:
        """The count, with the starts if they were given, or else the key and the first block."""
        if self._draw is None:
            return self.count, self._rows
        return self.count, (jax.random.key_data(self._key), self.block(0))

    def identity(self) -> tuple[str, np.ndarray]:
        """A digest, and a sample of drawn starts, since those may differ by rounding."""
        if self._draw is None:
            return digest(self.count, self._rows), np.zeros((1, 0), float_type())
        first = self.block(0)
        shapes = [leaf.shape for leaf in jax.tree.leaves(first)]
        rows = flatten_rows(first)
        mean = np.abs(rows).mean(0, np.float64, keepdims=True).astype(rows.dtype)
        exact = digest(self.count, jax.random.key_data(self._key), repr(shapes))
        return exact, np.concatenate([spread(rows), mean])
