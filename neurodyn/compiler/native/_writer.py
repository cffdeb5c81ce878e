"""A schedule as LLVM functions."""

from collections.abc import Iterator, Sequence
from typing import Any

from ..scalars._folding import neutral
from ..scalars._steps import BOOL, CONSTANTS, POSITION, SHIFT, Nodes, Step
from ._arrays import Grid, Tables
from ._code import COUNT, Code, Value
from ._memory import Memory
from ._operations import combine, operate
from ._routines import ROUTINES
from ._schedule import Fused, Invoke, Move, Repeat
from ._target import Target

POINTERS = ("%work", "%shared", "%tables", "%control")
# The word at `%control` that asks every loop to end.
STOP = 0
# A module of this many lines takes LLVM a fraction of a second, after which Ctrl-C is heard.
_MODULE = 6_000
# A value that was loaded more lines ago than this has left its register, and is loaded again.
_RECENT = 12


class Writer:
    def __init__(self, memory: Memory, target: Target) -> None:
        self.memory, self.target, self.tables = memory, target, Tables()
        self._functions: list[tuple[str, str, Code]] = []
        self._subroutines: dict[Invoke, list[str]] = {}

    def code(self) -> Code:
        return Code(self.memory.lanes, self.memory.mask)

    def define(self, name: str, parameters: Sequence[str], code: Code) -> None:
        self._functions.append((name, ", ".join(parameters), code))

    def functions(self, functions: list[list[Any]]) -> list[str]:
        """Write a function for each list of tasks, and give their names."""
        names = []
        for tasks in functions:
            code = _Function(self, tasks).code
            names.append(f"part{len(self._functions)}")
            pointers = (f"ptr {'noalias ' * (name != '%control')}{name}" for name in POINTERS)
            self.define(names[-1], [*pointers, "i64 %count"], code)
        return names

    def invoke(self, code: Code, task: Invoke) -> None:
        if task not in self._subroutines:
            self._subroutines[task] = self.functions(task.body)
        self.call(code, self._subroutines[task])

    def call(self, code: Code, names: list[str], work: str = "%work", count: Any = 0) -> None:
        """`count` is the pass of the loop that they are the body of."""
        args = [*(f"ptr {pointer}" for pointer in (work, *POINTERS[1:])), code.count(count)]
        code.lines += [code.call(name, "void", args) for name in names]

    def modules(self) -> Iterator[str]:
        texts, declared, defined, size = [], set(), set(), 0
        for name, parameters, code in self._functions:
            body = "\n".join(code.lines)
            texts.append(f"define void @{name}({parameters}) #0 {{\n{body}\nret void\n}}")
            declared |= code.declared
            defined.add(name)
            size += len(code.lines)
            if size > _MODULE or name == "run":
                foreign = (d for d in declared if d.split("@")[1].split("(")[0] not in defined)
                attributes = f"attributes #0 = {{ nounwind {self.target.attributes} }}"
                yield "\n".join([*texts, *sorted(foreign), attributes])
                texts, declared, defined, size = [], set(), set(), 0


def may_go_on(code: Code) -> Value:
    text = f"load atomic i64, ptr {code.address('%control', 8 * STOP)} monotonic, align 8"
    return Value(code, code.emit(text), COUNT, False).equals(0)


class _Function:
    def __init__(self, writer: Writer, tasks: list[Any]) -> None:
        self.writer, self.memory, self.code = writer, writer.memory, writer.code()
        self.graph = self.memory.schedule.graph
        self.values: dict[int, Value] = {}
        self.loaded: dict[int, tuple[int, Value]] = {}
        for task in tasks:
            if isinstance(task, Fused | Repeat | Invoke):
                self.loaded.clear()
            if isinstance(task, Fused):
                self.fused(task)
            elif isinstance(task, Move):
                self.move(task)
            elif isinstance(task, Repeat):
                self.repeat(task)
            elif isinstance(task, Invoke):
                writer.invoke(self.code, task)
            elif task.kind == "single":
                self.keep(
                    task, operate(self.code, task.op, task.dtype, list(map(self.value, task.args)))
                )
            else:
                results = (part.nodes.reshape(part.args[0]) for part in task.parts)
                ROUTINES[task.op](self.code, task.detail, *map(self.grid, (*task.args, *results)))

    def grid(self, nodes: Nodes) -> Grid:
        return Grid(self.code, self.memory, self.writer.tables, nodes)

    def value(self, node: int) -> Value:
        if (value := self.values.get(node)) is not None:
            return value
        code, dtype = self.code, self.graph.steps[node >> SHIFT].dtype
        if node < CONSTANTS:
            value = code.const(self.graph.pools[node >> SHIFT][node & POSITION], dtype)
            return self.values.setdefault(node, value)
        line, value = self.loaded.get(node, (0, None))
        if value is None or len(code.lines) - line > _RECENT:
            if node < self.graph.shared_end:
                pointer = code.address("%shared", self.memory.offset(node))
                value = code.splat(code.load(pointer, self.memory.stored(dtype), False)).viewed(
                    dtype
                )
            else:
                value = code.load(code.address("%work", self.memory.offset(node)), dtype)
        self.loaded[node] = (len(code.lines), value)
        return value

    def keep(self, step: Step, value: Value) -> None:
        if (home := self.memory.home.get(step.number)) is None:
            self.values[step.number << SHIFT] = value
        else:
            self.code.store(value, self.code.address("%work", home))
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
                if (home := memory.home.get(step.number)) is not None:
                    code.store(value, code.address("%work", i * memory.slot(step.dtype), home))
            for carry, step in task.carries.items():
                self.grid(carry.nodes)[i] = made[step.number]
            return list(so_far.values())

        starts = (code.const(neutral(step.op, step.dtype), step.dtype) for step in totals)
        for step, value in zip(totals, code.repeat(0, task.length, one, *starts), strict=True):
            self.keep(step, value)

    def move(self, task: Move) -> None:
        code, slot = self.code, self.memory.slot(task.target.dtype)
        first = [self.memory.home[task.target.number]]
        if task.target.kind == "stack":
            first.append(Value(code, "%count", COUNT, False) * (slot * task.nodes.size))  # pyright: ignore
        put = lambda i, value: code.store(value, code.address("%work", i * slot, *first))
        if task.unrolled:
            for i, node in enumerate(task.nodes.tolist()):
                put(i, self.value(node))
        else:
            source = self.grid(task.nodes)
            code.repeat(0, task.nodes.size, lambda i: put(i, source[i]))

    def repeat(self, task: Repeat) -> None:
        code, loop = self.code, task.step.detail

        def going(count: Any) -> Value:
            if loop.length is not None:
                return (code.count(count) < loop.length) & may_go_on(code)
            active = code.address("%work", self.memory.home[loop.carried[0].carry.number])
            return code.any(code.load(active, BOOL)) & may_go_on(code)

        def one(count: Value) -> list:
            self.writer.call(code, self.writer.functions(task.body), count=count)
            return [going(count + 1), count + 1]

        code.when(going(0), lambda: code.until(one, code.count(0)) and None)
