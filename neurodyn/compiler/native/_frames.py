"""The calling convention between a kernel and its external functions.

Each thread has a frame for each function, which is that function's workspace. It begins with the
scratch vectors, then a header, and then the arguments and results, with their lanes side by side.
The header of a kernel's own workspace points to the thread's table of frames.
"""

import enum
from collections.abc import Callable, Sequence

import numpy as np

from ..codegen import ALIGNMENT, COUNT, ArrayRef, Code, Index, Value
from ._vectors import SCRATCH

WORD = COUNT.itemsize
# The room for one number in one lane.
_LANE_BYTES = 8


def load_word(code: Code, base: str, *offsets: Index) -> Value:
    return code.load(code.address(base, *offsets), COUNT, False)


def load_pointer(code: Code, base: str, *offsets: Index) -> str:
    return code.emit(f"load ptr, ptr {code.address(base, *offsets)}")


class Header(enum.IntEnum):
    """The words of the header."""

    FRAMES = 0
    """In a kernel: the address of the table of frames."""
    CODE = 1
    """In a frame: the addresses of the function, its read-only buffer and its offset tables."""
    SHARED = 2
    TABLES = 3
    READY = 4
    """Whether its row-invariant values have been computed."""
    BUSY = 5
    """A spin lock. XLA's threads share one frame, and may call a function at the same time."""

    def offset(self, lanes: int) -> int:
        return SCRATCH * lanes * _LANE_BYTES + self * WORD

    def pointer(self, code: Code, workspace: str) -> str:
        """The address that this word holds."""
        return load_pointer(code, workspace, self.offset(code.lanes))


def reserved_bytes(lanes: int, numbers: int = 0) -> int:
    """The size of the scratch vectors, the header, and this many numbers that are passed."""
    return (SCRATCH + numbers) * lanes * _LANE_BYTES + ALIGNMENT


def for_each_number(
    code: Code, frame: str, first: int, size: int, body: Callable[[Index, str], None]
) -> None:
    """`body(i, pointer)` for each number of an array that begins at the frame's number `first`."""
    start, slot = reserved_bytes(code.lanes, first), code.lanes * _LANE_BYTES
    code.for_range(0, size, lambda i: body(i, code.address(frame, i * slot, start)))


def write_call(
    code: Code, index: int, args: Sequence[ArrayRef], results: Sequence[ArrayRef]
) -> None:
    """Call the function whose frame has this index, for each row of the arrays."""
    table = Header.FRAMES.pointer(code, "%work")
    frame = load_pointer(code, table, index * WORD)
    function = Header.CODE.pointer(code, frame)
    firsts = np.cumsum([0, *(ref.shape[1] for ref in (*args, *results))]).tolist()

    def call(row: Index) -> None:
        for ref, first in zip(args, firsts, strict=False):
            put = lambda i, place, ref=ref: code.store(ref[row, i], place)
            for_each_number(code, frame, first, ref.shape[1], put)
        code.lines.append(f"call void {function}(ptr {frame}, ptr %control)")
        for ref, first in zip(results, firsts[len(args) :], strict=False):
            get = lambda i, place, ref=ref: ref.__setitem__((row, i), code.load(place, ref.dtype))
            for_each_number(code, frame, first, ref.shape[1], get)

    calls = args[0].shape[0]
    if calls == 1:
        call(0)
    else:
        code.for_range(0, code.count(calls), call)
