"""A schedule as one LLVM function for one thread, with its values in registers where possible.

Registers have no addresses. So an array that is accessed at a computed index stays in the
workspace, as does a value that another kernel needs. Every other element gets its own `alloca`
(scalar replacement of aggregates), which LLVM promotes to a register.
"""

from collections.abc import Iterable

import numpy as np

from ..codegen import (
    ROUTINES,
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
from ..scalars import Instruction
from . import _factorisations, _math


class ThreadCode(Code):
    def library(self, name: str, *args: Value) -> Value:
        return _math.function(name)(*args)


class ThreadWriter(KernelWriter):
    """The code must define %work1, %work2, %work4 and %work8.

    Each points to this thread's lane in the workspace, for values of that many bytes.
    """

    routines = ROUTINES | _factorisations.ROUTINES

    def __init__(self, memory: Memory) -> None:
        super().__init__(memory)
        self.max_unrolled = 1
        """Loops over arrays of up to this many elements are unrolled."""
        self._indexed: set[int] = set()
        self._elements: dict[tuple[int, int], np.dtype] = {}

    def unrolled(self, size: int) -> int:
        return size if size <= self.max_unrolled else 1

    def locate(self, code: Code, instrs: Iterable[int], dtype: np.dtype, *offsets: Index) -> str:
        owners, dtype = [*map(self.memory.storage_of, instrs)], self.memory.stored(dtype)
        constants = [offset for offset in offsets if not isinstance(offset, Value)]
        if len(constants) < len(offsets):
            self._indexed.update(owners)
            return code.address(f"%work{dtype.itemsize}", *offsets)
        # `variables` defines this pointer, once every use is known.
        offset = int(sum(constants))
        self._elements[owners[0], offset] = dtype
        return f"%s{owners[0]}.{offset}"

    def run(self, code: Code, task: LoopTask | CallTask, count: Index = 0) -> None:
        self.write(code, task.body, count)

    def write(self, code: Code, functions: list[list[Task]], count: Index = 0) -> None:
        for tasks in functions:
            write_tasks(self, code, tasks, count)

    def variables(
        self, outside: set[int], cached: Iterable[Instruction]
    ) -> tuple[list, list, list]:
        """End a function: the lines that define its elements, load some on entry, and store those.

        The instructions `outside` are shared with other kernels. Those of them that are `cached`
        stay in registers between entry and exit.
        """
        held = {instr.number for instr in cached} - self._indexed
        in_memory = (outside | self._indexed) - held
        defined, loads, stores = [], [], []
        for (number, offset), dtype in self._elements.items():
            name, kind = f"%s{number}.{offset}", ThreadCode().type_of(dtype, False)
            home = f"getelementptr i8, ptr %work{dtype.itemsize}, i64 {offset}"
            defined.append(f"{name} = {home if number in in_memory else f'alloca {kind}'}")
            if number in held:
                defined.append(f"{name}.home = {home}")
                loads += _copy(kind, f"{name}.home", name, f"{name}.in")
                stores += _copy(kind, name, f"{name}.home", f"{name}.out")
        self._indexed, self._elements = set(), {}
        return defined, loads, stores


def _copy(kind: str, source: str, target: str, name: str) -> list[str]:
    return [f"{name} = load {kind}, ptr {source}", f"store {kind} {name}, ptr {target}"]
