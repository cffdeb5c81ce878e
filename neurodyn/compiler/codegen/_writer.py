"""Instruction selection: the tasks of a schedule as LLVM IR."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from ..scalars import BOOL, CONSTANTS, POSITION, SHIFT, Instruction, Nodes, neutral
from ._arrays import ArrayRef, Tables
from ._code import COUNT, Code, Index, Value
from ._memory import Memory
from ._operations import combine, operate
from ._schedule import CallTask, CopyTask, FusedLoop, LoopTask, Task

# The index of the word at `%control` that asks every loop to end, as after Ctrl-C.
STOP = 0


class KernelWriter(ABC):
    """What a target decides. Its code must define the pointers %shared, %tables and %control."""

    routines: Mapping[str, Callable[..., None]]
    """Those of `_routines.py`, and "eigh", "eig", "svd" and "qr"."""
    reload_distance = 12
    """A value that was last used more instructions ago is reloaded, which frees its register."""
    max_unchecked_trips = 16
    """A counted loop of up to this many iterations does not test `STOP`."""

    def __init__(self, memory: Memory) -> None:
        self.memory, self.tables = memory, Tables()

    @abstractmethod
    def locate(self, code: Code, instrs: Iterable[int], dtype: np.dtype, *offsets: Index) -> str:
        """A pointer to the sum of these offsets in the workspace, within one of `instrs`."""

    @abstractmethod
    def run(self, code: Code, task: LoopTask | CallTask, count: Index = 0) -> None:
        """Run a task's body once. For a loop, `count` is the number of the iteration."""

    def ref(self, code: Code, nodes: Nodes) -> ArrayRef:
        return ArrayRef(code, self.memory, self.tables, self.locate, nodes)

    def unrolled(self, size: int) -> int:
        """The longest loop to unroll, in a task whose largest array has this many elements."""
        return 1


def not_stopped(code: Code) -> Value:
    """Whether `STOP` is still clear."""
    text = f"load atomic i64, ptr {code.address('%control', 8 * STOP)} monotonic, align 8"
    return Value(code, code.emit(text), COUNT, False).equals(0)


def write_tasks(writer: KernelWriter, code: Code, tasks: list[Task], count: Index = 0) -> None:
    """Add one of the schedule's functions to the code. `count` is as for `KernelWriter.run`."""
    own = _TaskEmitter(writer, code, count)
    for task in tasks:
        own.write(task)


class _TaskEmitter:
    def __init__(self, writer: KernelWriter, code: Code, count: Index) -> None:
        self.writer, self.memory, self.code, self.count = writer, writer.memory, code, count
        self.graph = self.memory.schedule.graph
        self.values: dict[int, Value] = {}
        self.loaded: dict[int, tuple[int, Value]] = {}

    def write(self, task: Task) -> None:
        if isinstance(task, FusedLoop | LoopTask | CallTask):
            self.loaded.clear()
        if isinstance(task, FusedLoop):
            self.fused(task)
        elif isinstance(task, CopyTask):
            self.copy(task)
        elif isinstance(task, LoopTask):
            self.for_range(task)
        elif isinstance(task, CallTask):
            self.writer.run(self.code, task)
        elif task.kind == "scalar":
            args = list(map(self.value, task.args))
            self.store_result(task, operate(self.code, task.op, task.dtype, args))
        else:
            arrays = [*task.args, *(part.nodes.reshape(part.args[0]) for part in task.parts)]
            self.code.unrolled = self.writer.unrolled(max(array.size for array in arrays))
            self.writer.routines[task.op](self.code, task.detail, *map(self.ref, arrays))

    def ref(self, nodes: Nodes) -> ArrayRef:
        return self.writer.ref(self.code, nodes)

    def place(self, instr: Instruction, *offsets: Index) -> str:
        home = self.memory.home[instr.number]
        return self.writer.locate(self.code, [instr.number], instr.dtype, *offsets, home)

    def value(self, node: int) -> Value:
        if (value := self.values.get(node)) is not None:
            return value
        code, dtype = self.code, self.graph.instrs[node >> SHIFT].dtype
        if node < CONSTANTS:
            value = code.const(self.graph.pools[node >> SHIFT][node & POSITION], dtype)
            return self.values.setdefault(node, value)
        line, value = self.loaded.get(node, (0, None))
        if value is None or len(code.lines) - line > self.writer.reload_distance:
            offset = self.memory.offset(node)
            if node < self.graph.shared_end:
                value = code.broadcast(code.address("%shared", offset), dtype)
            else:
                value = code.load(self.writer.locate(code, [node >> SHIFT], dtype, offset), dtype)
        self.loaded[node] = (len(code.lines), value)
        return value

    def store_result(self, instr: Instruction, value: Value) -> None:
        if instr.number not in self.memory.home:
            self.values[instr.number << SHIFT] = value
        else:
            self.code.store(value, self.place(instr))
            self.loaded[instr.number << SHIFT] = (len(self.code.lines), value)

    def fused(self, task: FusedLoop) -> None:
        code, memory = self.code, self.memory
        reductions = [instr for instr in task.instrs if instr.kind == "reduction"]

        def one(i: Index, *sums: Value) -> list[Value]:
            made: dict[int | bytes, Value] = {}
            accumulators = dict(zip(reductions, sums, strict=True))

            def read(column: Nodes) -> Value:
                first = int(column[0])
                if first < CONSTANTS and (column == first).all():
                    return code.const(
                        self.graph.pools[first >> SHIFT][first & POSITION], self.graph.dtype(column)
                    )
                key = first >> SHIFT if first >> SHIFT in made else column.tobytes()
                if key not in made:
                    made[key] = self.ref(column)[i]
                return made[key]

            for instr in task.instrs:
                args = list(map(read, memory.schedule.columns(instr)))
                if instr.kind == "reduction":
                    accumulators[instr] = combine(code, instr.op, accumulators[instr], *args)
                    continue
                made[instr.number] = value = operate(code, instr.op, instr.dtype, args)
                if instr.number in memory.home and instr not in task.repeated:
                    code.store(value, self.place(instr, i * memory.slot(instr.dtype)))
            for carry, instr in task.carries.items():
                self.ref(carry.nodes)[i] = made[instr.number]
            return list(accumulators.values())

        code.unrolled = self.writer.unrolled(task.length)
        starts = (code.const(neutral(instr.op, instr.dtype), instr.dtype) for instr in reductions)
        for instr, value in zip(
            reductions, code.for_range(0, task.length, one, *starts), strict=True
        ):
            self.store_result(instr, value)

    def copy(self, task: CopyTask) -> None:
        code, slot = self.code, self.memory.slot(task.target.dtype)
        first = self.count * (slot * task.nodes.size) if task.target.kind == "stack" else 0
        put = lambda i, value: code.store(value, self.place(task.target, i * slot, first))
        if task.unrolled:
            for i, node in enumerate(task.nodes.tolist()):
                put(i, self.value(node))
        else:
            source, code.unrolled = self.ref(task.nodes), self.writer.unrolled(task.nodes.size)
            code.for_range(0, task.nodes.size, lambda i: put(i, source[i]))

    def for_range(self, task: LoopTask) -> None:
        code, loop = self.code, task.instr.loop

        def continues(count: Index) -> Value:
            if loop.length is None:
                own = code.any(code.load(self.place(loop.carried[0].carry), BOOL))
            else:
                own = code.count(count) < loop.length
            return (
                own
                if loop.length in range(self.writer.max_unchecked_trips + 1)
                else own & not_stopped(code)
            )

        def one(count: Value) -> list:
            self.writer.run(code, task, count)
            return [continues(count + 1), count + 1]

        code.if_then(continues(0), lambda: code.do_while(one, code.count(0)) and None)
