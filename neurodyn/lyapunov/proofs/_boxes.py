"""The boxes of a branch and bound: their queue, their splitting, and the budget for them."""

import heapq
import itertools
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...numerics._arrays import positive, whole

# A side is halved no further than to this share of its first length.
FINEST = 2.0**-60
# The queue keeps boxes in bundles of this many.
_BUNDLE = 256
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


def faces(lower: np.ndarray, upper: np.ndarray) -> Boxes:
    """Each has one side of no length."""
    own, every = np.eye(len(lower), dtype=bool), np.ones((len(lower), 1))
    lo = np.r_[every * lower, np.where(own, upper, lower)]
    hi = np.r_[np.where(own, lower, upper), every * upper]
    return Boxes(lo, hi, np.full(len(lo), -np.inf))


class Queue:
    def __init__(self, sides: int) -> None:
        self._heap: list[tuple[float, int, Boxes]] = []
        self._order = itertools.count()
        self._none = Boxes(np.zeros((0, sides)), np.zeros((0, sides)), np.zeros(0))
        self.size = 0

    @property
    def least(self) -> float:
        return self._heap[0][0] if self._heap else np.inf

    @property
    def bytes(self) -> int:
        return 8 * self.size * (2 * self._none.lo.shape[1] + 1)

    def __iter__(self) -> Iterator[Boxes]:
        return (bundle for *_, bundle in self._heap)

    def push(self, boxes: Boxes) -> None:
        order = np.argsort(boxes.key, kind="stable")
        for first in range(0, boxes.size, _BUNDLE):
            bundle = boxes.take(order[first : first + _BUNDLE])
            heapq.heappush(self._heap, (float(bundle.key[0]), next(self._order), bundle))
        self.size += boxes.size

    def pop(self, most: int, under: float = np.inf) -> Boxes:
        parts, count = [self._none], 0
        while count < most and self.least < under:
            parts.append(heapq.heappop(self._heap)[2])
            count += parts[-1].size
        self.size -= count
        boxes = joined(parts)
        wanted = boxes.key < under
        wanted &= np.cumsum(wanted) <= most
        self.push(boxes.take(~wanted))
        return boxes.take(wanted)


class Budget:
    """Limits on the boxes that are tested, the seconds, and the bytes of boxes that wait."""

    def __init__(self, boxes: Any, seconds: Any, memory: Any) -> None:
        self.most = whole(boxes, "max_boxes")
        self._seconds = float(positive(seconds, "max_seconds"))
        self._memory = float(positive(memory, "max_memory"))
        self._start, self.boxes = time.monotonic(), 0
        self._deadline, self._parent = self._start + self._seconds, None
        self.bar: Any = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._start

    @property
    def left(self) -> int:
        return self.most - self.boxes

    def part(self, share: float) -> "Budget":
        """A share of what is left. What it spends is spent here too."""
        part = Budget(self.most, self._seconds, self._memory)
        part.most, part.bar, part._parent = int(share * self.left), self.bar, self
        part._deadline = part._start + share * (self._deadline - part._start)
        return part

    def spend(self, boxes: int, note: str) -> None:
        self.boxes += boxes
        if self._parent is not None:
            self._parent.spend(boxes, note)
        elif self.bar is not None:
            self.bar.set_postfix_str(note, refresh=False)
            self.bar.update(boxes)

    def ended(self, memory: int = 0) -> str:
        """Which limit is reached, or ""."""
        whole = self
        while whole._parent is not None:
            whole = whole._parent
        if self.left < 2:
            return f"the budget of {whole.most:,} boxes ran out; raise max_boxes"
        if time.monotonic() > self._deadline:
            return f"the budget of {self._seconds:g} seconds ran out; raise max_seconds"
        if memory > self._memory:
            return f"the budget of {self._memory:g} bytes ran out; raise max_memory"
        return ""
