"""A traced function of one row as the LLVM IR of three GPU kernels.

`begin` reads a row and runs the code before its main loop. `advance` runs some iterations of that
loop, and is launched until no row is left in it. `finish` runs the rest and writes the results.
Between launches a row's values are in its warp's workspace. So each launch can be short, and each
kernel has its own register allocation.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from ...numerics import ClosedJaxpr
from ..codegen import BYTE, COUNT, STOP, Code, Index, KernelLayout, Value
from ..scalars import Instruction, Nodes, ScalarGraph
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


_Count = TypeVar("_Count", int, Value)


class _ThreadGraph(ScalarGraph):
    lockstep = False


def whole_warps(rows: _Count) -> _Count:
    """A number of rows, rounded up to a multiple of the warp size."""
    return (rows + (WARP - 1)) & -WARP


class CudaProgram:
    """The first `shared` arguments of the function are the same for all rows.

    Attributes:
        sources: An LLVM module for each kernel, by its name.
        work_size: The bytes that each warp needs at `space`.
        row_bytes: The bytes of one row of each input, and then of each result.
        row_offsets: The cumulative sums of `row_bytes`, from 0. At `arrays` lies a row-major matrix
            for each, which begins at its offset times the number of rows, rounded up to whole
            warps.
    """

    unrolled_in_loops = 16
    """Inside a loop, operations on up to this many elements are unrolled."""
    unrolled_outside_loops = 4
    """The same, for code that runs once for each row."""
    unrolled_routine = 36
    """In the main loop, a routine such as LU is unrolled for arrays of up to this many elements."""

    def __init__(self, closed: ClosedJaxpr, shared: int) -> None:
        graph = _ThreadGraph(
            lambda depth: self.unrolled_in_loops if depth > 1 else self.unrolled_outside_loops
        )
        layout = KernelLayout(closed, shared, graph, WARP, BYTE)
        self.buffers, self.work_size = layout.buffers, layout.memory.size
        avals = (*self.buffers.row, *self.buffers.results)
        self.row_bytes = [aval.size * aval.dtype.itemsize for aval in avals]
        self.row_offsets = list(itertools.accumulate(self.row_bytes[:-1], initial=0))
        kernels = _Kernels(layout, self.row_bytes, self.row_offsets)
        self.sources = dict(begin=kernels.begin())
        if layout.memory.schedule.main is not None:
            self.sources["advance"] = kernels.advance()
        self.sources["finish"] = kernels.finish()
        self.tables = kernels.writer.tables.buffer()


class _Kernels:
    def __init__(self, layout: KernelLayout, row_bytes: list[int], row_offsets: list[int]) -> None:
        self.layout, self.memory, self.row_bytes = layout, layout.memory, row_bytes
        self.schedule, self.writer = self.memory.schedule, ThreadWriter(self.memory)
        self.row_offsets = row_offsets

    def begin(self) -> str:
        def body(code: Code, row: Value) -> None:
            for position, instr in enumerate(self.layout.inputs):
                self._transfer(code, row, position, instr.nodes, read=True)
            self.writer.write(code, self.schedule.once + self.schedule.before)

        return self._kernel("begin", body)

    def advance(self) -> str:
        main, active = self.schedule.main, self.memory.active
        assert main is not None and active is not None

        def body(code: Code, row: Value) -> None:
            def iteration(count: Value) -> list[Value]:
                self.writer.run(code, main)
                return [continues() & (count + 1 < _argument(code, "passes")), count + 1]

            continues = lambda: self.writer.ref(code, active.nodes)[0]
            code.if_then(continues(), lambda: code.do_while(iteration, code.count(0)) and None)
            counter = code.address("%control", ACTIVE * COUNT.itemsize)
            add = f"atomicrmw add ptr {counter}, i64 1 monotonic"
            code.if_then(continues(), lambda: code.emit(add) and None)

        carries = [carried.carry for carried in main.instr.loop.carried]
        return self._kernel("advance", body, carries, CudaProgram.unrolled_routine)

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
        ref, rows = self.writer.ref(code, nodes), whole_warps(_argument(code, "rows"))
        first = rows * self.row_offsets[position] + row * self.row_bytes[position]

        def one(i: Index) -> None:
            pointer = code.address("%arrays", first, i * ref.dtype.itemsize)
            if read:
                ref[i] = code.load(pointer, ref.dtype)
            else:
                code.store(ref[i], pointer)

        code.unrolled = CudaProgram.unrolled_in_loops
        code.for_range(0, nodes.size, one)

    def _kernel(
        self,
        name: str,
        body: Callable,
        cached: Sequence[Instruction] = (),
        unrolled: int = CudaProgram.unrolled_outside_loops,
    ) -> str:
        code, memory = ThreadCode(), self.memory
        self.writer.max_unrolled = unrolled
        block, thread = (_special_register(code, name) for name in ("ctaid", "tid"))
        row = block * BLOCK + thread
        for size in 1, 2, 4, 8:
            offset = (row >> WARP.bit_length() - 1) * memory.size + (row & WARP - 1) * size
            code.lines.append(f"%work{size} = getelementptr i8, ptr %space, {offset}")
        within, prologue = row < _argument(code, "rows"), len(code.lines)
        code.start("row")
        body(code, row)
        once = [instr for instr in memory.instrs if instr.block is self.schedule.graph.once]
        outside = {instr.number for instr in (*once, *memory.entering, *memory.leaving)}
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
