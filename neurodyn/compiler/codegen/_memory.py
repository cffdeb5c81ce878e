"""Where each value lives. Every address is fixed here, before any code is written.

The lanes of a CPU's vector, or the threads of a GPU's warp, share one workspace. A value's lanes
lie side by side in it, and room is used again once its value is dead. Constants and parameters have
no lanes, and lie in a read-only buffer.
"""

import collections
from typing import Any

import numpy as np

from ..scalars import POSITION, SHIFT, CannotLower, Nodes, Step, step_numbers
from ._schedule import Fused, Invoke, Move, Repeat, Schedule

# A cache line.
ALIGNMENT = 64
# Past this, the work no longer fits any cache, and offsets would outgrow their tables.
_MOST_BYTES = 2**26


def _rounded(size: int) -> int:
    return -(-size // ALIGNMENT) * ALIGNMENT


class Memory:
    """`entering` and `leaving` are the steps that a row takes into and out of the main loop.

    `mask` is the type that holds a truth. The first `reserved` bytes are the target's own.
    """

    def __init__(
        self, schedule: Schedule, inputs: list[Step], lanes: int, mask: np.dtype, reserved: int
    ) -> None:
        self.schedule, self.steps = schedule, schedule.graph.steps
        self.lanes, self.mask = lanes, mask
        self.home: dict[int, int] = {}
        """The first byte of each step that is kept in memory, and not only in registers."""
        self.size, self.shared_size = _rounded(reserved), 0
        for step in self.steps[: schedule.graph.shared_end >> SHIFT]:
            self.home[step.number] = self.shared_size
            self.shared_size += _rounded(step.size * self.stored(step.dtype).itemsize)
        self._time = 0
        self._born: dict[int, tuple[int, int, Any]] = {}
        self._last: dict[int, int] = {}
        self._outliving: list[set[int]] = []
        self._walk(schedule.once)
        self._outliving.append(set())
        for invoke in schedule.invoked.values():
            slots = (*invoke.subroutine.inputs, *invoke.subroutine.outputs)
            for step in slots:
                self._make(step.number)
            self._walk(invoke.body)
            self._use(step.number for step in slots)
        self._time = begun = self._time + 1
        for step in inputs:
            self._make(step.number)
            self._use([step.number])
        self._walk(schedule.before)
        entered = self._time = self._time + 1
        if schedule.main is not None:
            self._visit(schedule.main, object())
        left = self._time = self._time + 1
        self._walk(schedule.after)
        self._time += 1
        for nodes in schedule.outputs:
            self._use(step_numbers(nodes))
        self._last.update(dict.fromkeys(self._outliving.pop(), self._time))
        self._allocate(begun)
        across = lambda time: [
            self.steps[n]
            for n, last in self._last.items()
            if begun <= self._born[n][0] < time <= last
        ]
        self.entering, self.leaving = across(entered), across(left)
        loop = schedule.main and schedule.main.step.detail
        self.active: Step | None = loop and loop.carried[0].carry
        """The main loop's carry that says whether each row goes on."""

    def stored(self, dtype: np.dtype) -> np.dtype:
        return self.mask if dtype.kind == "b" else dtype

    def slot(self, dtype: np.dtype) -> int:
        return self.lanes * self.stored(dtype).itemsize

    def slots(self, step: Step) -> np.ndarray:
        """The byte of each of a step's elements that are needed, from its first."""
        kept = self.schedule.live.get(step.number, True)
        return np.arange(step.size if kept is True else kept.sum()) * self.slot(step.dtype)

    def keeper(self, number: int) -> int:
        """A loop's results stay where its carries were, and a call's in the subroutine's slots."""
        step = self.steps[number]
        if step.kind == "answer":
            return step.args[0].number
        return step.detail.carry.number if step.kind == "result" else number

    def _make(self, number: int, place: Any = None) -> None:
        self._born.setdefault(number, (self._time, len(self._outliving), place))

    def _use(self, numbers: Any, place: Any = None) -> None:
        """A value that is used only in the `place` where it was made stays in registers."""
        for number in map(self.keeper, numbers):
            if number in self.home:
                continue
            _, depth, made = self._born[number]
            if place is None or made is not place:
                self._last[number] = self._time
                if depth < len(self._outliving):
                    self._outliving[depth].add(number)

    def _walk(self, functions: list[list[Any]]) -> None:
        for function in functions:
            stretch = object()
            for task in function:
                self._time += 1
                # No register lasts through a call or a loop.
                straight = isinstance(task, Move) and task.unrolled
                if not (straight or (isinstance(task, Step) and task.kind == "single")):
                    stretch = object()
                self._visit(task, stretch)

    def _walk_loop(self, body: list[list[Any]]) -> None:
        self._outliving.append(set())
        self._walk(body)
        self._time += 1
        self._last.update(dict.fromkeys(self._outliving.pop(), self._time))

    def _visit(self, task: Any, stretch: object) -> None:
        if isinstance(task, Fused):
            for step in task.steps:
                for column in self.schedule.columns(step):
                    self._use(step_numbers(column), task)
                self._make(step.number, stretch if step.kind == "total" else task)
        elif isinstance(task, Move):
            self._use(step_numbers(task.nodes), stretch if task.unrolled else None)
            self._make(task.target.number)
            self._use([task.target.number])
        elif isinstance(task, Repeat):
            loop, live = task.step.detail, self.schedule.live
            own = [s.number for s in (*loop.stacks, *(c.carry for c in loop.carried))]
            own = [number for number in own if number in live]
            for number in own:
                self._make(number)
            self._walk_loop(task.body)
            self._use(own)
        elif isinstance(task, Invoke):
            return
        elif task.kind == "single":
            self._use([node >> SHIFT for node in task.args], stretch)
            self._make(task.number, stretch)
        else:
            for arg in task.args:
                self._use(step_numbers(arg))
            for part in task.parts:
                self._make(part.number)
                self._use([part.number])

    def _allocate(self, begun: int) -> None:
        """The room that was taken before this time, `once_size`, is never a row's own."""
        self.once_size = 0
        kept = self._last.keys() - self.home.keys()
        events = [(self._born[n][0], 0, n) for n in kept] + [(self._last[n], 1, n) for n in kept]
        free: dict[tuple, list[int]] = collections.defaultdict(list)
        for time, dies, number in sorted(events):
            step = self.steps[number]
            size = len(self.slots(step)) * self.slot(step.dtype)
            # Sizes that differ by under an eighth share their room.
            grain = max(1 << max(size.bit_length() - 4, 0), ALIGNMENT)
            size = -(-size // grain) * grain
            # A GPU's threads are not in step, so none may reuse the bytes of another's lane.
            room = free[
                size, self.slot(step.dtype), (self._born[number][0] if dies else time) < begun
            ]
            if dies:
                room.append(self.home[number])
            elif room:
                self.home[number] = room.pop()
            else:
                self.home[number], self.size = self.size, self.size + size
            self.once_size = self.size if time < begun else self.once_size
        if max(self.size, self.shared_size) > _MOST_BYTES:
            raise CannotLower(f"large arrays, which need over {_MOST_BYTES >> 20} MB at once")

    def offset(self, node: int) -> int:
        step = self.steps[node >> SHIFT]
        if step.kind == "batch":
            return int(self.offsets(np.array([node]))[0])
        return self.home[self.keeper(step.number)] + (node & POSITION) * self._stride(step)

    def _stride(self, step: Step) -> int:
        return self.slot(step.dtype) // (self.lanes if step.kind in ("const", "param") else 1)

    def offsets(self, nodes: Nodes) -> np.ndarray:
        """The byte at which each node is kept."""
        offsets = np.empty(nodes.shape, np.int64)
        for number in step_numbers(nodes):
            step, own = self.steps[number], nodes >> SHIFT == number
            places = nodes[own] & POSITION
            if step.kind == "batch":
                places = np.cumsum(self.schedule.live[number])[places] - 1
            offsets[own] = self.home[self.keeper(number)] + places * self._stride(step)
        return offsets
