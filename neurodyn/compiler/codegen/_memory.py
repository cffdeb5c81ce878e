"""Liveness analysis and storage allocation. Every address is fixed before any code is written.

A value that is used only in the straight-line code that defines it is left to LLVM's register
allocator. Any other gets a slot in a workspace, with its lanes side by side. Slots are assigned by
a linear scan over the live intervals (Poletto and Sarkar, 1999), and reused once their value is
dead. Constants and parameters are uniform, and lie in a separate read-only buffer.
"""

import collections
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..scalars import POSITION, SHIFT, CannotLower, Instruction, Nodes, producers
from ._schedule import CallTask, CopyTask, FusedLoop, LoopTask, Task, TaskSchedule

# A cache line.
ALIGNMENT = 64


def _aligned_size(size: int) -> int:
    return -(-size // ALIGNMENT) * ALIGNMENT


class _Definition(NamedTuple):
    """The start of a live interval."""

    time: int
    loop_depth: int
    region: object
    """Identifies the straight-line code or fused loop that defines the value, or is None."""


class Memory:
    """The storage of each instruction's values.

    `mask` is the integer type that holds a boolean. The first `reserved` bytes of the workspace are
    the target's own. `entering` and `leaving` are the instructions whose values are live on entry
    to the main loop, and on exit from it.
    """

    max_bytes = 2**26
    """A larger workspace fits no cache, and its offsets would outgrow their tables."""

    def __init__(
        self,
        schedule: TaskSchedule,
        inputs: list[Instruction],
        lanes: int,
        mask: np.dtype,
        reserved: int,
    ) -> None:
        self.schedule, self.instrs = schedule, schedule.graph.instrs
        self.lanes, self.mask = lanes, mask
        self.home: dict[int, int] = {}
        """The byte offset of each instruction that is stored in memory, by its number."""
        self.size, self.shared_size = _aligned_size(reserved), 0
        for instr in self.instrs[: schedule.graph.shared_end >> SHIFT]:
            self.home[instr.number] = self.shared_size
            self.shared_size += _aligned_size(instr.size * self.stored(instr.dtype).itemsize)
        self._time = 0
        self._definitions: dict[int, _Definition] = {}
        self._last_use: dict[int, int] = {}
        # For each enclosing loop, the values from outside it that it uses. They live to its end.
        self._live_through: list[set[int]] = []
        self._walk(schedule.once)
        self._live_through.append(set())
        for invoke in schedule.invoked.values():
            slots = (*invoke.subroutine.inputs, *invoke.subroutine.outputs)
            for instr in slots:
                self._define(instr.number)
            self._walk(invoke.body)
            self._use(instr.number for instr in slots)
        self._time = begun = self._time + 1
        for instr in inputs:
            self._define(instr.number)
            self._use([instr.number])
        self._walk(schedule.before)
        entered = self._time = self._time + 1
        if schedule.main is not None:
            self._visit(schedule.main, object())
        left = self._time = self._time + 1
        self._walk(schedule.after)
        self._time += 1
        for nodes in schedule.outputs:
            self._use(producers(nodes))
        self._last_use.update(dict.fromkeys(self._live_through.pop(), self._time))
        self._allocate(begun)
        across = lambda time: [
            self.instrs[n]
            for n, last in self._last_use.items()
            if begun <= self._definitions[n].time < time <= last
        ]
        self.entering, self.leaving = across(entered), across(left)
        self.active = schedule.main.instr.loop.carried[0].carry if schedule.main else None
        """The main loop's lane mask: the carry that says whether each row continues."""

    def stored(self, dtype: np.dtype) -> np.dtype:
        return self.mask if dtype.kind == "b" else dtype

    def slot(self, dtype: np.dtype) -> int:
        """The bytes of one element, for all lanes."""
        return self.lanes * self.stored(dtype).itemsize

    def slots(self, instr: Instruction) -> np.ndarray:
        """The offset of each live element of an instruction, from the first."""
        kept = self.schedule.live_elements.get(instr.number)
        return np.arange(instr.size if kept is None else kept.sum()) * self.slot(instr.dtype)

    def storage_of(self, number: int) -> int:
        """The instruction whose storage this one uses: a loop's carry, or a subroutine's slot."""
        instr = self.instrs[number]
        if instr.kind == "returned":
            return instr.args[0].number
        return instr.carried.carry.number if instr.kind == "result" else number

    def _define(self, number: int, region: object = None) -> None:
        self._definitions.setdefault(
            number, _Definition(time=self._time, loop_depth=len(self._live_through), region=region)
        )

    def _use(self, numbers: Iterable[int], region: object = None) -> None:
        """Extend live intervals. A use in the region of the definition needs no storage."""
        for number in map(self.storage_of, numbers):
            if number in self.home:
                continue
            definition = self._definitions[number]
            if region is None or definition.region is not region:
                self._last_use[number] = self._time
                if definition.loop_depth < len(self._live_through):
                    self._live_through[definition.loop_depth].add(number)

    def _walk(self, functions: list[list[Task]]) -> None:
        for function in functions:
            region = object()
            for task in function:
                self._time += 1
                # A call or a loop ends the region.
                straight = isinstance(task, CopyTask) and task.unrolled
                if not (straight or (isinstance(task, Instruction) and task.kind == "scalar")):
                    region = object()
                self._visit(task, region)

    def _walk_loop(self, body: list[list[Task]]) -> None:
        self._live_through.append(set())
        self._walk(body)
        self._time += 1
        self._last_use.update(dict.fromkeys(self._live_through.pop(), self._time))

    def _visit(self, task: Task, region: object) -> None:
        if isinstance(task, FusedLoop):
            repeated = {instr.number for instr in task.repeated}
            for instr in task.instrs:
                for column in self.schedule.columns(instr):
                    self._use(producers(column) - repeated, task)
                self._define(instr.number, region if instr.kind == "reduction" else task)
        elif isinstance(task, CopyTask):
            self._use(producers(task.nodes), region if task.unrolled else None)
            self._define(task.target.number)
            self._use([task.target.number])
        elif isinstance(task, LoopTask):
            loop, live = task.instr.loop, self.schedule.live
            own = [s.number for s in (*loop.stacks, *(c.carry for c in loop.carried))]
            own = [number for number in own if number in live]
            for number in own:
                self._define(number)
            self._walk_loop(task.body)
            self._use(own)
        elif isinstance(task, CallTask):
            return
        elif task.kind == "scalar":
            self._use([node >> SHIFT for node in task.args], region)
            self._define(task.number, region)
        else:
            for arg in task.args:
                self._use(producers(arg))
            for part in task.parts:
                self._define(part.number)
                self._use([part.number])

    def _allocate(self, begun: int) -> None:
        """The linear scan, with a free list for each size class.

        Storage that is taken before the time `begun`, the first `once_size` bytes, is never reused
        for a row's own values.
        """
        self.once_size = 0
        kept = self._last_use.keys() - self.home.keys()
        events = [(self._definitions[n].time, 0, n) for n in kept] + [
            (self._last_use[n], 1, n) for n in kept
        ]
        free: dict[tuple, list[int]] = collections.defaultdict(list)
        for time, dies, number in sorted(events):
            instr = self.instrs[number]
            size = len(self.slots(instr)) * self.slot(instr.dtype)
            # Sizes within an eighth of each other are in one class.
            granularity = max(1 << max(size.bit_length() - 4, 0), ALIGNMENT)
            size = -(-size // granularity) * granularity
            # A GPU's threads do not run in lockstep, so none may reuse the bytes of another's lane.
            free_list = free[
                size,
                self.slot(instr.dtype),
                (self._definitions[number].time if dies else time) < begun,
            ]
            if dies:
                free_list.append(self.home[number])
            elif free_list:
                self.home[number] = free_list.pop()
            else:
                self.home[number], self.size = self.size, self.size + size
            self.once_size = self.size if time < begun else self.once_size
        if max(self.size, self.shared_size) > self.max_bytes:
            raise CannotLower(f"large arrays, which need over {self.max_bytes >> 20} MB at once")

    def offset(self, node: int) -> int:
        instr = self.instrs[node >> SHIFT]
        if instr.kind == "map":
            return int(self.offsets(np.array([node]))[0])
        return self.home[self.storage_of(instr.number)] + (node & POSITION) * self._stride(instr)

    def _stride(self, instr: Instruction) -> int:
        return self.slot(instr.dtype) // (self.lanes if instr.kind in ("const", "param") else 1)

    def offsets(self, nodes: Nodes) -> np.ndarray:
        """The byte at which each node is kept."""
        offsets = np.empty(nodes.shape, np.int64)
        for number in producers(nodes):
            instr, own = self.instrs[number], nodes >> SHIFT == number
            positions = nodes[own] & POSITION
            if instr.kind == "map":
                positions = np.cumsum(self.schedule.live_elements[number])[positions] - 1
            offsets[own] = self.home[self.storage_of(number)] + positions * self._stride(instr)
        return offsets
