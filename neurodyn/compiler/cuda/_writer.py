"""A schedule as one LLVM function for a single thread, with its values in registers where it can.

Registers have no addresses. So an array that is read or written at a computed index stays in the
workspace, as does a value that another kernel needs. Every other element gets a variable of its
own, which LLVM then promotes to a register.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..codegen import ROUTINES, Code, Invoke, Memory, Repeat, Value, Writer, write_tasks
from ..scalars import Step
from . import _factorisations, _math


class ThreadCode(Code):
    def library(self, name: str, *args: Value) -> Value:
        return _math.function(name)(*args)


class ThreadWriter(Writer):
    """The code must define %work1, %work2, %work4 and %work8: the workspace, moved on to this
    thread's lane among values of that many bytes.
    """

    routines = ROUTINES | _factorisations.ROUTINES

    def __init__(self, memory: Memory) -> None:
        super().__init__(memory)
        self.longest = 1
        """Loops over arrays of up to this many elements are written out."""
        self._indexed: set[int] = set()
        self._elements: dict[tuple[int, int], np.dtype] = {}

    def unrolled(self, size: int) -> int:
        return size if size <= self.longest else 1

    def locate(self, code: Code, steps: Iterable[int], dtype: np.dtype, *offsets: Any) -> str:
        keepers, dtype = [*map(self.memory.keeper, steps)], self.memory.stored(dtype)
        if any(isinstance(offset, Value) for offset in offsets):
            self._indexed.update(keepers)
            return code.address(f"%work{dtype.itemsize}", *offsets)
        # Where it points is settled by `variables`, once every use is known.
        self._elements[keepers[0], int(sum(offsets))] = dtype
        return f"%s{keepers[0]}.{int(sum(offsets))}"

    def run(self, code: Code, task: Repeat | Invoke, count: Any = 0) -> None:
        self.write(code, task.body, count)

    def write(self, code: Code, functions: list[list[Any]], count: Any = 0) -> None:
        for tasks in functions:
            write_tasks(self, code, tasks, count)

    def variables(self, outside: set[int], cached: Iterable[Step]) -> tuple[list, list, list]:
        """Ends a function. The lines that define its elements, load some, and store those again.

        The steps `outside` are shared with other kernels. Those of them that are `cached` are held
        in registers in between.
        """
        held = {step.number for step in cached} - self._indexed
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
