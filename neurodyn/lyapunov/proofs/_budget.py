"""What a proof may spend."""

import time
from typing import Any

from ...numerics import positive, whole

MAX_BOXES, MAX_SECONDS, MAX_MEMORY = 10_000_000, 120.0, 500_000_000
# In seconds, and as a share of the budget.
_GRACE = (2.0, 0.1)


class Budget:
    """Limits on the boxes that are tested, the seconds, and the bytes of boxes that wait."""

    def __init__(self, boxes: Any, seconds: Any, memory: Any) -> None:
        self.most = self._limit = whole(boxes, "max_boxes")
        self._seconds = float(positive(seconds, "max_seconds"))
        self._memory = float(positive(memory, "max_memory"))
        self._start, self.boxes = time.monotonic(), 0
        self._deadline, self._parent = self._start + self._seconds, None
        self.bar: Any = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._start

    @property
    def cut_off(self) -> float:
        """When work is broken off. A search stops before, at the end of a batch."""
        return self._deadline + max(_GRACE[0], _GRACE[1] * self._seconds)

    @property
    def left(self) -> int:
        return self.most - self.boxes

    def part(self, share: float) -> "Budget":
        """A share of what is left. What it spends is spent here too."""
        part = Budget(self._limit, self._seconds, self._memory)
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
        if self.left < 2:
            return f"the budget of {self._limit:,} boxes ran out; raise max_boxes"
        if time.monotonic() > self._deadline:
            return f"the budget of {self._seconds:g} s ran out; raise max_seconds"
        if memory > self._memory:
            return f"the budget of {self._memory:,.0f} bytes ran out; raise max_memory"
        return ""
