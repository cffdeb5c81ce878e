"""The boxes of a branch and bound, and their splitting."""

from typing import Any, NamedTuple

import numpy as np

# A side is halved no further than to this share of its first length.
FINEST = 2.0**-60
# A batch of fewer boxes than this takes no less time.
FEW = 256


class Boxes(NamedTuple):
    """A row for each box. The queue gives out those of least `key` first."""

    lo: np.ndarray
    hi: np.ndarray
    key: np.ndarray

    @property
    def size(self) -> int:
        return len(self.key)

    @property
    def centres(self) -> np.ndarray:
        return np.clip(self.lo / 2 + self.hi / 2, self.lo, self.hi)

    def take(self, rows: Any) -> "Boxes":
        return Boxes(*(part[rows] for part in self))

    def shares(self, sides: np.ndarray) -> np.ndarray:
        return ((self.hi - self.lo) / sides).prod(1)

    def lengths(self, sides: np.ndarray) -> np.ndarray:
        """Each side as a share of `sides`, or zero if it cannot be halved."""
        lengths, middle = (self.hi - self.lo) / sides, self.centres
        return np.where((lengths > FINEST) & (self.lo < middle) & (middle < self.hi), lengths, 0)

    def halved(self, sides: np.ndarray, least: int = 0) -> "Boxes":
        """Each across its longest side, and again until there are `least`. Halves share a face."""
        boxes = self
        while True:
            lengths, middle = boxes.lengths(sides), boxes.centres
            cut = (np.arange(len(sides)) == lengths.argmax(1)[:, None]) & (lengths > 0)
            first = boxes._replace(hi=np.where(cut, middle, boxes.hi))
            second = boxes._replace(lo=np.where(cut, middle, boxes.lo)).take(cut.any(1))
            boxes = joined([first, second])
            if 2 * boxes.size > least or not second.size:
                return boxes


def joined(parts: list[Boxes]) -> Boxes:
    return Boxes(*map(np.concatenate, zip(*parts, strict=True)))


def one_box(lower: np.ndarray, upper: np.ndarray, key: float = 0.0) -> Boxes:
    return Boxes(lower[None], upper[None], np.full(1, key))


def faces(lower: np.ndarray, upper: np.ndarray) -> Boxes:
    """Each has one side of no length."""
    own, every = np.eye(len(lower), dtype=bool), np.ones((len(lower), 1))
    lo = np.r_[every * lower, np.where(own, upper, lower)]
    hi = np.r_[np.where(own, lower, upper), every * upper]
    return Boxes(lo, hi, np.full(len(lo), -np.inf))
