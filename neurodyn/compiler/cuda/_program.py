"""A traced function of one row as three GPU kernels, in LLVM's language.

`begin` reads a row and does the work before its main loop. `advance` runs some passes of that loop,
and is launched until no row is left in it. `finish` does the rest and writes the results. Between
launches a row's values are in its warp's workspace, so each launch can be short, and each kernel
has the registers to itself.
"""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ...numerics import ClosedJaxpr
from ..codegen import BYTE, COUNT, STOP, Code, Layout, Value
from ..scalars import Graph, Nodes
from ._writer import ThreadCode, ThreadWriter

WARP = 32
# Threads in a block. With all 255 registers each, a multiprocessor holds four such blocks.
BLOCK = 64
# Asking for one block to a multiprocessor lets the assembler use every register before it spills.
_LAUNCH_BOUNDS = f'"nvvm.maxntid"="{BLOCK}" "nvvm.minctasm"="1"'
# The word at `%control` that counts the rows that are still in the main loop.
ACTIVE = STOP + 1
POINTERS = ("space", "shared", "tables", "control", "arrays")
COUNTS = ("rows", "passes")
"""Every kernel takes those pointers, and then these numbers."""
# The longest vector that is written out: in a loop, and in code that runs once.
_UNROLLED_HOT, _UNROLLED_COLD = 16, 4
# The most elements in an array of a routine, such as LU, that is written out in the main loop.
_UNROLLED_ROUTINE = 36


class _ThreadGraph(Graph):
    lockstep = False


def whole_warps(rows: Any) -> Any:
    """A number of rows, rounded up."""
    return (rows + (WARP - 1)) & -WARP


class Program:
    """`sources` has a module for each kernel, by its name.

    A warp needs `work_size` bytes at `space`. At `arrays` lie the row-major matrices of each input
    and then each result, with room for whole warps of rows. One row of each has `row_bytes`.
    """

    def __init__(self, closed: ClosedJaxpr, shared: int) -> None:
        graph = _ThreadGraph(lambda depth: _UNROLLED_HOT if depth > 1 else _UNROLLED_COLD)
        layout = Layout(closed, shared, graph, WARP, BYTE)
        self.buffers, self.work_size = layout.buffers, layout.memory.size
        avals = (*self.buffers.row, *self.buffers.results)
        self.row_bytes = [aval.size * aval.dtype.itemsize for aval in avals]
        kernels = _Kernels(layout, self.row_bytes)
        self.sources = dict(begin=kernels.begin())
        if layout.memory.schedule.main is not None:
            self.sources["advance"] = kernels.advance()
        self.sources["finish"] = kernels.finish()
        self.tables = kernels.writer.tables.buffer()


class _Kernels:
    def __init__(self, layout: Layout, row_bytes: list[int]) -> None:
        self.layout, self.memory, self.row_bytes = layout, layout.memory, row_bytes
        self.schedule, self.writer = self.memory.schedule, ThreadWriter(self.memory)
        self.firsts = [0, *itertools.accumulate(row_bytes)]

    def begin(self) -> str:
        def body(code: Code, row: Value) -> None:
            for position, step in enumerate(self.layout.inputs):
                self._transfer(code, row, position, step.nodes, read=True)
            self.writer.write(code, self.schedule.once + self.schedule.before)

        return self._kernel("begin", body)

    def advance(self) -> str:
        main, active = self.schedule.main, self.memory.active
        assert main is not None and active is not None

        def body(code: Code, row: Value) -> None:
            def one_pass(count: Value) -> list[Value]:
                self.writer.run(code, main)
                return [going() & (count + 1 < _argument(code, "passes")), count + 1]

            going = lambda: self.writer.grid(code, active.nodes)[0]
            code.when(going(), lambda: code.until(one_pass, code.count(0)) and None)
            counter = code.address("%control", ACTIVE * COUNT.itemsize)
            add = f"atomicrmw add ptr {counter}, i64 1 monotonic"
            code.when(going(), lambda: code.emit(add) and None)

        carries = [carried.carry for carried in main.step.detail.carried]
        return self._kernel("advance", body, carries, _UNROLLED_ROUTINE)

    def finish(self) -> str:
        def body(code: Code, row: Value) -> None:
            self.writer.write(code, self.schedule.after)
            for position, nodes in enumerate(self.layout.outputs, len(self.layout.inputs)):
                self._transfer(code, row, position, nodes, read=False)

        return self._kernel("finish", body)

    def _transfer(self, code: Code, row: Value, position: int, nodes: Nodes, read: bool) -> None:
        """Copy between these nodes and this thread's row of one of the matrices at `arrays`."""
        if not nodes.size:
            return
        grid, rows = self.writer.grid(code, nodes), whole_warps(_argument(code, "rows"))
        first = rows * self.firsts[position] + row * self.row_bytes[position]

        def one(i: Any) -> None:
            pointer = code.address("%arrays", first, i * grid.dtype.itemsize)
            if read:
                grid[i] = code.load(pointer, grid.dtype)
            else:
                code.store(grid[i], pointer)

        code.unrolled = _UNROLLED_HOT
        code.repeat(0, nodes.size, one)

    def _kernel(
        self, name: str, body: Callable, cached: Any = (), unrolled: int = _UNROLLED_COLD
    ) -> str:
        code, memory = ThreadCode(), self.memory
        self.writer.longest = unrolled
        block, thread = (_special_register(code, name) for name in ("ctaid", "tid"))
        row = block * BLOCK + thread
        for size in 1, 2, 4, 8:
            offset = (row >> WARP.bit_length() - 1) * memory.size + (row & WARP - 1) * size
            code.lines.append(f"%work{size} = getelementptr i8, ptr %space, {offset}")
        within, prologue = row < _argument(code, "rows"), len(code.lines)
        code.start("row")
        body(code, row)
        once = [step for step in memory.steps if step.block is self.schedule.graph.once]
        outside = {step.number for step in (*once, *memory.entering, *memory.leaving)}
        defined, loads, stores = self.writer.variables(outside, cached)
        lines = [
            *code.lines[:prologue],
            *defined,
            f"br {within}, label %row, label %exit",
            code.lines[prologue],
            *loads,
            *code.lines[prologue + 1 :],
            *stores,
            "br label %exit",
            "exit:",
            "ret void",
        ]
        parameters = [f"ptr {'noalias ' * (own != 'control')}%{own}" for own in POINTERS]
        parameters += [f"i64 %{own}" for own in COUNTS]
        head = f"define ptx_kernel void @{name}({', '.join(parameters)}) {_LAUNCH_BOUNDS}"
        return "\n".join([head + " {", *lines, "}", *sorted(code.declared)])


def _argument(code: Code, name: str) -> Value:
    return Value(code, f"%{name}", COUNT, False)


def _special_register(code: Code, name: str) -> Value:
    call = code.call(f"llvm.nvvm.read.ptx.sreg.{name}.x", "i32", [])
    return Value(code, code.emit(call), np.dtype(np.uint32), False).cast("zext", COUNT)
