"""The entry point of a kernel, which keeps every lane busy.

Rows need different numbers of passes through the main loop. So a thread has three workspaces: one
prepares a group of rows, one runs the loop, and one finishes a group. A lane whose row leaves the
loop hands it on, and takes a prepared one. Threads take their groups from one counter.
"""

from typing import Any

import numpy as np

from ..codegen import COUNT, Code, Value, may_go_on
from ..scalars import BOOL
from ._writer import POINTERS, VectorWriter

# The words at `%control`, a cache line apart from `STOP`: rows taken up, and rows finished.
TAKEN, FINISHED = 8, 16
WORKSPACES = 3
# A plan for copying has a count, and then these five words for each number: its size, and on each
# side the offset of the first row or lane and the step to the next.
PLAN = 5
_PLANS = ("%read", "%enter", "%leave", "%write")
_WORD = COUNT.itemsize
_COPY = ("ptr %plan", "ptr %from", "i64 %row", "ptr %to", "i64 %place")


def _count(code: Code, name: str) -> Value:
    return Value(code, name, COUNT, False)


class _Words:
    """Counts on the stack."""

    def __init__(self, code: Code, size: int, first: int) -> None:
        self.code, self.base = code, code.emit(f"alloca i64, i32 {size}")
        for i in range(size):
            self[i] = first

    def __getitem__(self, i: Any) -> Value:
        return self.code.load(self.code.address(self.base, i * _WORD), COUNT, False)

    def __setitem__(self, i: Any, value: Any) -> None:
        self.code.store(self.code.count(value), self.code.address(self.base, i * _WORD))


def _write_copy(writer: VectorWriter) -> None:
    code = writer.code()
    word = lambda *at: code.load(code.address("%plan", *at), COUNT, False)

    def at(base: str, offset: Value) -> str:
        """With a null base, the offset is an address."""
        address = _count(code, code.once(f"ptrtoint ptr {base} to i64")) + offset
        return code.once(f"inttoptr {address} to ptr")

    def one(i: Value) -> None:
        size, *sides = (word(i * (PLAN * _WORD), _WORD * (j + 1)) for j in range(PLAN))
        source = at("%from", sides[0] + sides[1] * _count(code, "%row"))
        target = at("%to", sides[2] + sides[3] * _count(code, "%place"))
        for dtype in map(np.dtype, ("i8", "i4", "i2", "i1")):
            move = lambda dtype=dtype: code.store(code.load(source, dtype, False), target)
            code.when(size.equals(dtype.itemsize), move)

    code.repeat(0, word(), one)
    writer.define("copy", _COPY, code)


def write_entry(writer: VectorWriter) -> None:
    _write_copy(writer)
    code, memory = writer.code(), writer.memory
    schedule, lanes, rows = memory.schedule, memory.lanes, _count(code, "%rows")
    # The row in each lane of the second and third workspace, or −1.
    running, held = _Words(code, lanes, -1), _Words(code, lanes, -1)
    # The first of the prepared rows, how many of them wait, and how many rows are held.
    first, waiting, kept = (_Words(code, 1, 0) for _ in range(3))
    restore = writer.target.flush_denormals(code)
    spaces = [code.address("%work", i * memory.size) for i in range(WORKSPACES)]
    feeder, runner, finisher = spaces
    flags = memory.active and memory.home[memory.active.number]

    def copy(plan: str, source: str, row: Any, target: str, place: Any) -> None:
        args = [f"ptr {plan}", f"ptr {source}", code.count(row), f"ptr {target}", code.count(place)]
        code.lines.append(code.call("copy", "void", args))

    def add(word: int) -> Value:
        pointer = code.address("%control", word * _WORD)
        return _count(code, code.emit(f"atomicrmw add ptr {pointer}, i64 {lanes} monotonic"))

    def row_of(lane: Any) -> Value:
        """Spare lanes repeat the last row."""
        return code.intrinsic("umin", first[0] + lane, rows - 1)

    def prepare() -> None:
        def group() -> None:
            code.repeat(0, lanes, lambda lane: copy("%read", "null", row_of(lane), feeder, lane))
            writer.call(code, before, feeder)
            waiting[0] = lanes

        first[0] = add(TAKEN)
        code.when(first[0] < rows, group)

    def enter(lane: Value) -> None:
        copy("%enter", feeder, lanes - waiting[0], runner, lane)
        running[lane], waiting[0] = row_of(lanes - waiting[0]), waiting[0] - 1

    def finish() -> None:
        writer.call(code, after, finisher)
        code.repeat(0, lanes, lambda lane: copy("%write", finisher, lane, "null", held[lane]))
        add(FINISHED)
        kept[0] = 0

    def leave(lane: Value) -> None:
        copy("%leave", runner, lane, finisher, kept[0])
        held[kept[0]], running[lane], kept[0] = running[lane], -1, kept[0] + 1
        code.when(kept[0].equals(lanes), finish)

    def active(lane: Value) -> Value:
        if flags is None:
            return code.const(False, BOOL, False)
        pointer = code.address(runner, lane * memory.mask.itemsize, flags)
        return code.load(pointer, memory.mask, False) < 0

    def tend(lane: Value, busy: Value) -> list:
        def change() -> None:
            code.when(running[lane] >= 0, lambda: leave(lane))
            code.when(waiting[0].equals(0) & (first[0] < rows), prepare)
            code.when(waiting[0] > 0, lambda: enter(lane))

        code.when(active(lane) ^ True, change)
        return [busy | (running[lane] >= 0)]

    def one_pass() -> list:
        busy = code.repeat(0, lanes, tend, code.const(False, BOOL, False))[0]
        if flags is not None:
            going = code.any(code.load(code.address(runner, flags), BOOL))
            code.when(going, lambda: writer.call(code, body, runner))
        return [busy & may_go_on(code)]

    parts = (
        schedule.once,
        schedule.before,
        schedule.main.body if schedule.main else [],
        schedule.after,
    )
    once, before, body, after = map(writer.functions, parts)
    writer.call(code, once, feeder)
    for space in spaces[1:]:
        args = [f"ptr {space}", f"ptr {feeder}", f"i64 {memory.once_size}", "i1 false"]
        code.lines.append(code.call("llvm.memcpy.p0.p0.i64", "void", args))
    code.until(one_pass)
    restore()
    writer.define("run", [*(f"ptr {name}" for name in (*POINTERS, *_PLANS)), "i64 %rows"], code)
