"""The boxes that a branch and bound has yet to settle."""

import heapq
import itertools
from collections.abc import Iterator

import numpy as np

from ._boxes import FEW, Boxes, joined

# The queue keeps boxes in bundles of this many.
_BUNDLE = 256
_DIVERS = 8


class _Queue:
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


class Frontier:
    """Boxes of least key go first. So do a few of the smallest, which soon reach any tiny flaw.

    Args:
        sides: The lengths against which a box's sides are measured.

    Attributes:
        stuck: The boxes that are too small to split.
    """

    def __init__(self, boxes: Boxes, sides: np.ndarray) -> None:
        self._sides, self._queue, self.stuck = sides, _Queue(len(sides)), _Queue(len(sides))
        self._divers = boxes

    @property
    def least(self) -> float:
        """The least key of a box that can be split, or infinity if there is none."""
        return float(self._divers.key.min(initial=self._queue.least))

    @property
    def bytes(self) -> int:
        return self._queue.bytes + self.stuck.bytes

    def __iter__(self) -> Iterator[Boxes]:
        """In bundles, and the smallest boxes first."""
        return (part for part in (*self.stuck, self._divers, *self._queue) if part.size)

    def split(self, room: int, under: float = np.inf) -> Boxes:
        """Up to `room` parts of boxes whose keys are under a limit, but at least two."""
        room, wanted = max(room, 2), self._divers.key < under
        wanted &= np.cumsum(wanted) <= room // 2
        self._queue.push(self._divers.take(~wanted))
        small = self._divers.take(wanted).halved(self._sides, min(FEW, room))
        self._divers, room = small.take(slice(0)), room - small.size
        return joined(
            [small, self._queue.pop(room // 2, under).halved(self._sides, min(FEW, room))]
        )

    def keep(self, boxes: Boxes) -> None:
        lengths = boxes.lengths(self._sides).sum(1)
        self.stuck.push(boxes.take(lengths == 0))
        order = np.lexsort((boxes.key, lengths))[np.count_nonzero(lengths == 0) :]
        self._divers = boxes.take(order[:_DIVERS])
        self._queue.push(boxes.take(order[_DIVERS:]))
