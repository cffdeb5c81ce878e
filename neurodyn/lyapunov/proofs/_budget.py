"""Limits on the work, time and memory of a proof."""

import time

from tqdm import tqdm

from ..._types import Integer, Real
from ...numerics import positive, whole

# The default of `max_boxes`.
MAX_BOXES = 10_000_000
# The default of `max_seconds`.
MAX_SECONDS = 120.0
# The default of `max_memory`, in bytes.
MAX_MEMORY = 500_000_000


class Budget:
    """Limits on the number of boxes tested, the seconds taken, and the bytes in a work list.

    Attributes:
        boxes: How many boxes have been tested.
        bar: The progress bar, if there is one.
    """

    grace_seconds = 2.0
    """The least time that a batch may run past the deadline before it is interrupted."""
    grace_fraction = 0.1
    """The same as a fraction of the time limit, where that is longer."""

    def __init__(self, boxes: Integer, seconds: Real, memory: Real) -> None:
        self.most = self._limit = whole(boxes, "max_boxes")
        self._seconds = float(positive(seconds, "max_seconds"))
        self._memory = float(positive(memory, "max_memory"))
        self._start, self.boxes = time.monotonic(), 0
        self._deadline = self._start + self._seconds
        self._parent: Budget | None = None
        self.bar: tqdm | None = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._start

    @property
    def hard_deadline(self) -> float:
        """When any work is interrupted. A search normally stops earlier, between two batches."""
        return self._deadline + max(self.grace_seconds, self.grace_fraction * self._seconds)

    @property
    def left(self) -> int:
        return self.most - self.boxes

    def part(self, fraction: float) -> "Budget":
        """A fraction of what is left. Boxes spent from it count against this budget too."""
        part = Budget(boxes=self._limit, seconds=self._seconds, memory=self._memory)
        part.most, part.bar, part._parent = int(fraction * self.left), self.bar, self
        part._deadline = part._start + fraction * (self._deadline - part._start)
        return part

    def spend(self, boxes: int, note: str) -> None:
        """Count tested boxes, and show `note` on the progress bar."""
        self.boxes += boxes
        if self._parent is not None:
            self._parent.spend(boxes, note)
        elif self.bar is not None:
            self.bar.set_postfix_str(note, refresh=False)
            self.bar.update(boxes)

    def exhausted(self, memory: int = 0) -> str:
        """A message that names the limit that has been reached, or ""."""
        if self.left < 2:
            return f"the budget of {self._limit:,} boxes ran out; raise max_boxes"
        if time.monotonic() > self._deadline:
            return f"the budget of {self._seconds:g} s ran out; raise max_seconds"
        if memory > self._memory:
            return f"the budget of {self._memory:,.0f} bytes ran out; raise max_memory"
        return ""
