"""A schedule's tasks as LLVM instructions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ..scalars import BOOL, CONSTANTS, POSITION, SHIFT, Nodes, Step, neutral
from ._arrays import Grid, Tables
from ._code import COUNT, Code, Value
from ._memory import Memory
from ._operations import combine, operate
from ._schedule import Fused, Invoke, Move, Repeat

# The word at `%control` that asks every loop to end.
STOP = 0
# A value that was loaded more lines ago than this has left its register, and is loaded again.
_RECENT = 12
# A counted loop this short ends soon enough, and does not look at `STOP`.
_BRIEF = 16


class Writer(ABC):
    """What a target decides. Its code must define the pointers %shared, %tables and %control."""

    routines: Mapping[str, Callable[..., None]]
    """Those of `_routines.py`, and "eigh", "eig", "svd" and "qr"."""

    def __init__(self, memory: Memory) -> None:
        self.memory, self.tables = memory, Tables()

    @abstractmethod
    def locate(self, code: Code, steps: Iterable[int], dtype: np.dtype, *offsets: Any) -> str:
        """A pointer to the sum of these offsets in the workspace, which lies in one of `steps`."""

    @abstractmethod
    def run(self, code: Code, task: Repeat | Invoke, count: Any = 0) -> None:
        """Run a task's body once. `count` is the number of the pass, for a loop."""

    def grid(self, code: Code, nodes: Nodes) -> Grid:
        return Grid(code, self.memory, self.tables, self.locate, nodes)

    def unrolled(self, size: int) -> int:
        """The longest loop to write out, in a task whose largest array has this many elements."""
        return 1


def may_go_on(code: Code) -> Value:
    text = f"load atomic i64, ptr {code.address('%control', 8 * STOP)} monotonic, align 8"
    return Value(code, code.emit(text), COUNT, False).equals(0)


def write_tasks(writer: Writer, code: Code, tasks: list[Any], count: Any = 0) -> None:
    """Add one of the schedule's functions to the code. `count` is as for `Writer.run`."""
    own = _Tasks(writer, code, count)
    for task in tasks:
        own.write(task)


class _Tasks:
    def __init__(self, writer: Writer, code: Code, count: Any) -> None:
        self.writer, self.memory, self.code, self.count = writer, writer.memory, code, count
        self.graph = self.memory.schedule.graph
        self.values: dict[int, Value] = {}
        self.loaded: dict[int, tuple[int, Value]] = {}

    def write(self, task: Any) -> None:
        if isinstance(task, Fused | Repeat | Invoke):
            self.loaded.clear()
        if isinstance(task, Fused):
            self.fused(task)
        elif isinstance(task, Move):
            self.move(task)
        elif isinstance(task, Repeat):
            self.repeat(task)
        elif isinstance(task, Invoke):
            self.writer.run(self.code, task)
        elif task.kind == "single":
            args = list(map(self.value, task.args))
            self.keep(task, operate(self.code, task.op, task.dtype, args))
        else:
            arrays = [*task.args, *(part.nodes.reshape(part.args[0]) for part in task.parts)]
            self.code.unrolled = self.writer.unrolled(max(array.size for array in arrays))
            self.writer.routines[task.op](self.code, task.detail, *map(self.grid, arrays))

    def grid(self, nodes: Nodes) -> Grid:
        return self.writer.grid(self.code, nodes)

    def place(self, step: Step, *offsets: Any) -> str:
        home = self.memory.home[step.number]
        return self.writer.locate(self.code, [step.number], step.dtype, *offsets, home)

    def value(self, node: int) -> Value:
        if (value := self.values.get(node)) is not None:
            return value
        code, dtype = self.code, self.graph.steps[node >> SHIFT].dtype
        if node < CONSTANTS:
            value = code.const(self.graph.pools[node >> SHIFT][node & POSITION], dtype)
            return self.values.setdefault(node, value)
        line, value = self.loaded.get(node, (0, None))
        if value is None or len(code.lines) - line > _RECENT:
            offset = self.memory.offset(node)
            if node < self.graph.shared_end:
                value = code.broadcast(code.address("%shared", offset), dtype)
            else:
                value = code.load(self.writer.locate(code, [node >> SHIFT], dtype, offset), dtype)
        self.loaded[node] = (len(code.lines), value)
        return value

    def keep(self, step: Step, value: Value) -> None:
        if step.number not in self.memory.home:
            self.values[step.number << SHIFT] = value
        else:
            self.code.store(value, self.place(step))
            self.loaded[step.number << SHIFT] = (len(self.code.lines), value)

    def fused(self, task: Fused) -> None:
        code, memory = self.code, self.memory
        totals = [step for step in task.steps if step.kind == "total"]

        def one(i: Any, *sums: Value) -> list[Value]:
            made: dict[Any, Value] = {}
            so_far = dict(zip(totals, sums, strict=True))

            def read(column: Nodes) -> Value:
                first = int(column[0])
                if first < CONSTANTS and (column == first).all():
                    return code.const(self.graph.values(column[:1])[0], self.graph.dtype(column))
                key = first >> SHIFT if first >> SHIFT in made else column.tobytes()
                if key not in made:
                    made[key] = self.grid(column)[i]
                return made[key]

            for step in task.steps:
                args = list(map(read, memory.schedule.columns(step)))
                if step.kind == "total":
                    so_far[step] = combine(code, step.op, so_far[step], *args)
                    continue
                made[step.number] = value = operate(code, step.op, step.dtype, args)
                if step.number in memory.home:
                    code.store(value, self.place(step, i * memory.slot(step.dtype)))
            for carry, step in task.carries.items():
                self.grid(carry.nodes)[i] = made[step.number]
            return list(so_far.values())

        code.unrolled = self.writer.unrolled(task.length)
        starts = (code.const(neutral(step.op, step.dtype), step.dtype) for step in totals)
        for step, value in zip(totals, code.repeat(0, task.length, one, *starts), strict=True):
            self.keep(step, value)

    def move(self, task: Move) -> None:
        code, slot = self.code, self.memory.slot(task.target.dtype)
        first = self.count * (slot * task.nodes.size) if task.target.kind == "stack" else 0
        put = lambda i, value: code.store(value, self.place(task.target, i * slot, first))
        if task.unrolled:
            for i, node in enumerate(task.nodes.tolist()):
                put(i, self.value(node))
        else:
            source, code.unrolled = self.grid(task.nodes), self.writer.unrolled(task.nodes.size)
            code.repeat(0, task.nodes.size, lambda i: put(i, source[i]))

    def repeat(self, task: Repeat) -> None:
        code, loop = self.code, task.step.detail

        def going(count: Any) -> Value:
            if loop.length is None:
                own = code.any(code.load(self.place(loop.carried[0].carry), BOOL))
            else:
                own = code.count(count) < loop.length
            return own if loop.length in range(_BRIEF + 1) else own & may_go_on(code)

        def one(count: Value) -> list:
            self.writer.run(code, task, count)
            return [going(count + 1), count + 1]

        code.when(going(0), lambda: code.until(one, code.count(0)) and None)
