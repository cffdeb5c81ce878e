"""Batches of boxes (interval vectors), and their bisection."""

from typing import NamedTuple

import numpy as np

# A side is not bisected below this fraction of its reference length.
_LEAST_WIDTH = 2.0**-60
# NumPy's overhead dominates a batch of fewer boxes than this.
LEAST_BATCH = 256


class Boxes(NamedTuple):
    """The boxes [lo, hi], one in each row."""

    lo: np.ndarray
    hi: np.ndarray
    key: np.ndarray
    """The priority in a `WorkList`: the least goes first."""

    @property
    def size(self) -> int:
        return len(self.key)

    @property
    def centres(self) -> np.ndarray:
        return np.clip(self.lo / 2 + self.hi / 2, self.lo, self.hi)

    def take(self, rows: np.ndarray | slice) -> "Boxes":
        return Boxes(lo=self.lo[rows], hi=self.hi[rows], key=self.key[rows])

    def volumes(self, sides: np.ndarray) -> np.ndarray:
        """Each box's volume, relative to a box with these sides."""
        return ((self.hi - self.lo) / sides).prod(1)

    def widths(self, sides: np.ndarray) -> np.ndarray:
        """The widths relative to `sides`, with zero for any that cannot be bisected."""
        widths, middle = (self.hi - self.lo) / sides, self.centres
        return np.where(
            (widths > _LEAST_WIDTH) & (self.lo < middle) & (middle < self.hi), widths, 0
        )

    def largest_first(self, sides: np.ndarray) -> "Boxes":
        """The same boxes, with keys for a breadth-first search."""
        return self._replace(key=-self.widths(sides).sum(1))

    def bisected(self, sides: np.ndarray, count: int = 0) -> "Boxes":
        """Bisect each box across its widest side, and repeat while at most `count` would result.

        The two halves share a face, so they cover the box exactly.
        """
        boxes = self
        while True:
            widths, middle = boxes.widths(sides), boxes.centres
            cut = (np.arange(len(sides)) == widths.argmax(1)[:, None]) & (widths > 0)
            first = boxes._replace(hi=np.where(cut, middle, boxes.hi))
            second = boxes._replace(lo=np.where(cut, middle, boxes.lo)).take(np.asarray(cut.any(1)))
            boxes = joined([first, second])
            if 2 * boxes.size > count or not second.size:
                return boxes


def joined(parts: list[Boxes]) -> Boxes:
    return Boxes(
        lo=np.concatenate([part.lo for part in parts]),
        hi=np.concatenate([part.hi for part in parts]),
        key=np.concatenate([part.key for part in parts]),
    )


def one_box(lower: np.ndarray, upper: np.ndarray, key: float = 0.0) -> Boxes:
    return Boxes(lo=lower[None], hi=upper[None], key=np.full(1, key))


def faces(lower: np.ndarray, upper: np.ndarray) -> Boxes:
    """The 2n faces of a box, each as a box with one side of zero width."""
    diagonal, ones = np.eye(len(lower), dtype=bool), np.ones((len(lower), 1))
    lo = np.r_[ones * lower, np.where(diagonal, upper, lower)]
    hi = np.r_[np.where(diagonal, lower, upper), ones * upper]
    return Boxes(lo=lo, hi=hi, key=np.full(len(lo), -np.inf))
