"""The work list of a branch and bound: the boxes that are not yet verified."""

import heapq
import itertools
from collections.abc import Iterator

import numpy as np

from ._boxes import LEAST_BATCH, Boxes, joined


class _Queue:
    """A priority queue of boxes, ordered exactly within a bundle and roughly between bundles."""

    bundle_size = 256
    """The number of boxes in one entry of the heap."""

    def __init__(self, sides: int) -> None:
        self._heap: list[tuple[float, int, Boxes]] = []
        self._order = itertools.count()
        self._empty = Boxes(lo=np.zeros((0, sides)), hi=np.zeros((0, sides)), key=np.zeros(0))
        self.size = 0

    @property
    def least(self) -> float:
        return self._heap[0][0] if self._heap else np.inf

    @property
    def bytes(self) -> int:
        return 8 * self.size * (2 * self._empty.lo.shape[1] + 1)

    def __iter__(self) -> Iterator[Boxes]:
        return (bundle for *_, bundle in self._heap)

    def push(self, boxes: Boxes) -> None:
        order = np.argsort(boxes.key, kind="stable")
        for first in range(0, boxes.size, self.bundle_size):
            bundle = boxes.take(order[first : first + self.bundle_size])
            heapq.heappush(self._heap, (float(bundle.key[0]), next(self._order), bundle))
        self.size += boxes.size

    def pop(self, most: int, under: float = np.inf) -> Boxes:
        """Remove up to `most` boxes of least key, among those whose keys are below `under`."""
        parts, count = [self._empty], 0
        while count < most and self.least < under:
            parts.append(heapq.heappop(self._heap)[2])
            count += parts[-1].size
        self.size -= count
        boxes = joined(parts)
        wanted = boxes.key < under
        wanted &= np.cumsum(wanted) <= most
        self.push(boxes.take(~wanted))
        return boxes.take(wanted)


class WorkList:
    """A best-first search, combined with a depth-first search of a few boxes.

    The depth-first part soon reaches a violation that is confined to a very small set.

    Args:
        sides: The reference lengths against which widths are measured.

    Attributes:
        unsplittable: The boxes that are too small to bisect.
    """

    depth_first = 8
    """How many of the smallest boxes are bisected again at once, whatever their keys."""

    def __init__(self, boxes: Boxes, sides: np.ndarray) -> None:
        self._sides, self._queue, self.unsplittable = sides, _Queue(len(sides)), _Queue(len(sides))
        self._smallest = boxes

    @property
    def least(self) -> float:
        """The least key of a box that can be split, or infinity if there is none."""
        return float(self._smallest.key.min(initial=self._queue.least))

    @property
    def bytes(self) -> int:
        return self._queue.bytes + self.unsplittable.bytes

    def __iter__(self) -> Iterator[Boxes]:
        """All the boxes in bundles, starting with the smallest."""
        return (part for part in (*self.unsplittable, self._smallest, *self._queue) if part.size)

    def split(self, room: int, under: float = np.inf) -> Boxes:
        """Remove boxes with keys below `under`, and bisect them into up to max(room, 2) parts."""
        room, wanted = max(room, 2), self._smallest.key < under
        wanted &= np.cumsum(wanted) <= room // 2
        self._queue.push(self._smallest.take(~wanted))
        small = self._smallest.take(wanted).bisected(self._sides, min(LEAST_BATCH, room))
        self._smallest, room = small.take(slice(0)), room - small.size
        return joined(
            [small, self._queue.pop(room // 2, under).bisected(self._sides, min(LEAST_BATCH, room))]
        )

    def keep(self, boxes: Boxes) -> None:
        """Put back boxes that a test has left undecided."""
        widths = boxes.widths(self._sides).sum(1)
        self.unsplittable.push(boxes.take(widths == 0))
        order = np.lexsort((boxes.key, widths))[np.count_nonzero(widths == 0) :]
        self._smallest = boxes.take(order[: self.depth_first])
        self._queue.push(boxes.take(order[self.depth_first :]))
