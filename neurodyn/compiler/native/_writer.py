"""A schedule as many short LLVM functions, which keep their values in one workspace."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..codegen import (
    COUNT,
    ROUTINES,
    ArrayRef,
    CallTask,
    Code,
    Index,
    KernelWriter,
    LoopTask,
    Memory,
    Task,
    Value,
    write_tasks,
)
from ..linking import ExternalFunction
from ._frames import write_call
from ._lapack import lapack
from ._target import Target
from ._vectors import VectorCode

POINTERS = ("%work", "%shared", "%tables", "%control")


class VectorWriter(KernelWriter):
    module_lines = 6_000
    """LLVM compiles a module of this size in a fraction of a second, so Ctrl-C is not delayed."""

    def __init__(self, memory: Memory, target: Target, unrolled_copies: int) -> None:
        """The arguments of external functions are copied in loops above `unrolled_copies`."""
        super().__init__(memory)
        self.target, self.unrolled_copies = target, unrolled_copies
        self.routines = ROUTINES | dict.fromkeys(["eigh", "eig", "svd", "qr"], lapack)
        self.routines["external"] = self._call_external
        self.externals: dict[ExternalFunction, int] = {}
        """The index of each one's frame."""
        self._functions: list[tuple[str, str, Code]] = []
        self._bodies: dict[LoopTask | CallTask, list[str]] = {}

    def _call_external(self, code: Code, detail: tuple[ExternalFunction], *refs: ArrayRef) -> None:
        index = self.externals.setdefault(detail[0], len(self.externals))
        passed = 1 + sum(aval.size > 0 for aval in detail[0].types[0])
        code.unrolled = self.unrolled_copies
        write_call(code, index, refs[:passed], refs[passed:])

    def locate(self, code: Code, instrs: Iterable[int], dtype: np.dtype, *offsets: Index) -> str:
        return code.address("%work", *offsets)

    def run(self, code: Code, task: LoopTask | CallTask, count: Index = 0) -> None:
        if task not in self._bodies:
            self._bodies[task] = self.functions(task.body)
        self.call(code, self._bodies[task], count=count)

    def code(self) -> Code:
        code = VectorCode(self.memory.lanes, self.memory.mask)
        vectors = -(-self.memory.slot(self.memory.mask) // self.target.vector_bytes)
        code.registers = self.target.vector_registers // vectors
        return code

    def define(self, name: str, parameters: Sequence[str], code: Code) -> None:
        self._functions.append((name, ", ".join(parameters), code))

    def functions(self, functions: list[list[Task]]) -> list[str]:
        """Write a function for each list of tasks, and give their names."""
        names = []
        for tasks in functions:
            code = self.code()
            write_tasks(self, code, tasks, Value(code, "%count", COUNT, False))
            names.append(f"part{len(self._functions)}")
            pointers = (f"ptr {'noalias ' * (name != '%control')}{name}" for name in POINTERS)
            self.define(names[-1], [*pointers, "i64 %count"], code)
        return names

    def call(self, code: Code, names: list[str], work: str = "%work", count: Index = 0) -> None:
        """Call these functions in turn. For a loop's body, `count` is the iteration."""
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
            if size > self.module_lines or name == "run":
                foreign = (d for d in declared if d.split("@")[1].split("(")[0] not in defined)
                attributes = f"attributes #0 = {{ nounwind {self.target.attributes} }}"
                yield "\n".join([*texts, *sorted(foreign), attributes])
                texts, declared, defined, size = [], set(), set(), 0
