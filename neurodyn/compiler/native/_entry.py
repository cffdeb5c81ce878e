"""The entry point of a kernel, which refills each lane as soon as its row leaves the main loop.

Rows need different numbers of iterations, so lanes would otherwise idle until the slowest ends.
Each thread therefore runs a pipeline of three workspaces. The first runs the code before the loop,
for a group of rows. The second runs the loop. The third collects a group of finished rows, and runs
the code after the loop. Threads take their groups from one atomic counter.
"""

import functools

import numpy as np

from ..codegen import ALIGNMENT, COUNT, Code, Index, Value, not_stopped
from ..scalars import BOOL
from ._frames import WORD, load_word
from ._writer import POINTERS, VectorWriter

# The word at `%control` that counts the rows taken. Each counter has its own cache line.
TAKEN = 8
# The word that counts the rows finished.
FINISHED = 16
WORKSPACES = 3
CONTROL_BYTES = 3 * ALIGNMENT
# A table of buffers has this many words for each: its address, and a mask for the number of a row.
# The mask is 0 if one row serves for all, and otherwise −1.
BUFFER = 2
# A copy plan is a count, and then this many words for each run of scalars. They are the bytes in a
# scalar and the length of the run, and then for the source and for the target: the buffer's index,
# the run's offset, the stride between rows or lanes, and the stride within the run.
PLAN = 10
_PLANS = ("%read", "%enter", "%leave", "%write")
_COPY = ("ptr %plan", "ptr %from", "i64 %row", "ptr %to", "i64 %place")


def _count(code: Code, name: str) -> Value:
    return Value(code, name, COUNT, False)


class _StackArray:
    """An array of 64-bit integers on the stack."""

    def __init__(self, code: Code, size: int, first: int) -> None:
        self.code, self.base = code, code.emit(f"alloca i64, i32 {size}")
        for i in range(size):
            self[i] = first

    def __getitem__(self, i: Index) -> Value:
        return self.code.load(self.code.address(self.base, i * WORD), COUNT, False)

    def __setitem__(self, i: Index, value: Index) -> None:
        self.code.store(self.code.count(value), self.code.address(self.base, i * WORD))


def _write_copy(writer: VectorWriter) -> None:
    """Define the function that copies one row's scalars, by interpreting a copy plan."""
    code = writer.code()
    word = functools.partial(load_word, code)

    def first(table: str, row: str, index: Value, offset: Value, stride: Value) -> str:
        entry = code.address(table, index * (BUFFER * WORD))
        address = word(entry) + offset + stride * (_count(code, row) & word(entry, WORD))
        return code.once(f"inttoptr {address} to ptr")

    def one(i: Value) -> None:
        size, length, *sides = (
            word("%plan", i * (PLAN * WORD), WORD * (j + 1)) for j in range(PLAN)
        )
        source, target = first("%from", "%row", *sides[:3]), first("%to", "%place", *sides[4:7])
        for dtype in map(np.dtype, ("i8", "i4", "i2", "i1")):

            def move(k: Value, dtype: np.dtype = dtype) -> None:
                value = code.load(code.address(source, k * sides[3]), dtype, False)
                code.store(value, code.address(target, k * sides[7]))

            code.if_then(size.equals(dtype.itemsize), lambda f=move: code.for_range(0, length, f))

    code.for_range(0, word("%plan"), one)
    writer.define("copy", _COPY, code)


def _table_of(code: Code, workspace: str) -> str:
    """A table of buffers that holds only this workspace."""
    table = _StackArray(code, BUFFER, -1)
    table[0] = _count(code, code.emit(f"ptrtoint ptr {workspace} to i64"))
    return table.base


def write_entry(writer: VectorWriter) -> None:
    _write_copy(writer)
    code, memory = writer.code(), writer.memory
    schedule, lanes, rows = memory.schedule, memory.lanes, _count(code, "%rows")
    # The row in each lane of the second and third workspace, or −1.
    running, collected = _StackArray(code, lanes, -1), _StackArray(code, lanes, -1)
    # The first prepared row, the number still waiting, and the number in the third workspace.
    first, waiting, collected_count = (_StackArray(code, 1, 0) for _ in range(3))
    restore = writer.target.flush_denormals(code)
    spaces = [code.address("%work", i * memory.size) for i in range(WORKSPACES)]
    prologue_space, loop_space, epilogue_space = spaces
    tables = {space: _table_of(code, space) for space in spaces} | {"%buffers": "%buffers"}
    mask_offset = memory.active and memory.home[memory.active.number]

    def copy(plan: str, source: str, row: Index, target: str, place: Index) -> None:
        source, target = tables[source], tables[target]
        args = [f"ptr {plan}", f"ptr {source}", code.count(row), f"ptr {target}", code.count(place)]
        code.lines.append(code.call("copy", "void", args))

    def add(word: int) -> Value:
        pointer = code.address("%control", word * WORD)
        return _count(code, code.emit(f"atomicrmw add ptr {pointer}, i64 {lanes} monotonic"))

    def row_of(lane: Index) -> Value:
        """Lanes past the end of the batch repeat the last row."""
        return code.intrinsic("umin", first[0] + lane, rows - 1)

    def prepare() -> None:
        def group() -> None:
            code.for_range(
                0, lanes, lambda lane: copy("%read", "%buffers", row_of(lane), prologue_space, lane)
            )
            writer.call(code, before, prologue_space)
            waiting[0] = lanes

        first[0] = add(TAKEN)
        code.if_then(first[0] < rows, group)

    def enter(lane: Value) -> None:
        copy("%enter", prologue_space, lanes - waiting[0], loop_space, lane)
        running[lane], waiting[0] = row_of(lanes - waiting[0]), waiting[0] - 1

    def finish() -> None:
        writer.call(code, after, epilogue_space)
        code.for_range(
            0, lanes, lambda lane: copy("%write", epilogue_space, lane, "%buffers", collected[lane])
        )
        add(FINISHED)
        collected_count[0] = 0

    def leave(lane: Value) -> None:
        copy("%leave", loop_space, lane, epilogue_space, collected_count[0])
        collected[collected_count[0]], running[lane], collected_count[0] = (
            running[lane],
            -1,
            collected_count[0] + 1,
        )
        code.if_then(collected_count[0].equals(lanes), finish)

    def active(lane: Value) -> Value:
        if mask_offset is None:
            return code.const(False, BOOL, False)
        pointer = code.address(loop_space, lane * memory.mask.itemsize, mask_offset)
        return code.load(pointer, memory.mask, False) < 0

    def refill(lane: Value, busy: Value) -> list:
        def change() -> None:
            code.if_then(running[lane] >= 0, lambda: leave(lane))
            code.if_then(waiting[0].equals(0) & (first[0] < rows), prepare)
            code.if_then(waiting[0] > 0, lambda: enter(lane))

        code.if_then(active(lane) ^ True, change)
        return [busy | (running[lane] >= 0)]

    def iteration() -> list:
        busy = code.for_range(0, lanes, refill, code.const(False, BOOL, False))[0]
        if mask_offset is not None:
            any_active = code.any(code.load(code.address(loop_space, mask_offset), BOOL))
            code.if_then(any_active, lambda: writer.call(code, body, loop_space))
        return [busy & not_stopped(code)]

    parts = (
        schedule.once,
        schedule.before,
        schedule.main.body if schedule.main else [],
        schedule.after,
    )
    once, before, body, after = map(writer.functions, parts)
    writer.call(code, once, prologue_space)
    for space in spaces[1:]:
        args = [f"ptr {space}", f"ptr {prologue_space}", f"i64 {memory.once_size}", "i1 false"]
        code.lines.append(code.call("llvm.memcpy.p0.p0.i64", "void", args))
    code.do_while(iteration)
    restore()
    writer.define(
        "run", [*(f"ptr {name}" for name in (*POINTERS, *_PLANS, "%buffers")), "i64 %rows"], code
    )
