"""Compiling an external function for the CPU, for a kernel to call. See `_frames.py`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from ...numerics import ClosedJaxpr
from .._interpreter import shaped
from ..codegen import COUNT, ArrayRef, Code, Index, KernelLayout, Task, Value, aligned
from ..scalars import BOOL, CannotLower, ScalarGraph
from ._entry import BUFFER
from ._ffi import without_booleans
from ._frames import WORD, Header, for_each_number, load_pointer, load_word, reserved_bytes
from ._target import Target, compile_objects, link
from ._writer import VectorWriter


class Convention(NamedTuple):
    """What a function must have in common with the kernel that calls it."""

    target: Target
    lanes: int
    mask: np.dtype
    unrolled: int
    """Operations on up to this many elements are unrolled."""
    max_elements: int
    by_xla: bool = False
    """Whether the caller is an XLA program, which passes arrays as `_ffi.py` describes."""


class NativeFunction:
    """The first `shared` arguments of the function are its data, which its caller does not pass."""

    def __init__(self, closed: ClosedJaxpr, shared: int, convention: Convention) -> None:
        target, self._lanes, mask, unrolled, max_elements, by_xla = convention
        closed = without_booleans(closed, shared) if by_xla else closed
        passed = sum(shaped(aval).size for aval in (*closed.in_avals[shared:], *closed.out_avals))
        graph, reserved = (
            ScalarGraph(lambda depth: unrolled, max_elements),
            reserved_bytes(self._lanes, 1 + passed),
        )
        layout = KernelLayout(closed, shared, graph, self._lanes, mask, reserved, masked=True)
        writer = VectorWriter(layout.memory, target, unrolled)
        (_write_entry_for_xla if by_xla else _write_entry)(writer, layout)
        if writer.externals:
            raise CannotLower("an external function that calls another")
        self._library = link(compile_objects(list(writer.modules()), target))
        self._tables, self._buffers = writer.tables.buffer(), layout.buffers
        self._size, self.address = layout.memory.size, self._library["run"]

    def constants(self, data: Sequence[ArrayLike]) -> np.ndarray:
        """The read-only buffer for this data."""
        return self._buffers.shared(data)

    def frame(self, constants: np.ndarray) -> np.ndarray:
        """A new frame. This object and the constants must outlive it."""
        frame = aligned(self._size)
        header = frame[Header(0).offset(self._lanes) :].view(COUNT)
        header[Header.CODE] = self.address
        header[Header.SHARED], header[Header.TABLES] = (
            constants.ctypes.data,
            self._tables.ctypes.data,
        )
        return frame


class Link(NamedTuple):
    """A function with its data."""

    function: NativeFunction
    constants: np.ndarray


Transfer = Callable[[int, ArrayRef], None]
"""Copies an argument into these nodes, or a result out of them. The mask has the index 0."""


def _write_body(
    writer: VectorWriter, code: Code, layout: KernelLayout, read: Transfer, write: Transfer
) -> None:
    schedule, ready = layout.memory.schedule, code.address("%work", Header.READY.offset(code.lanes))
    for name, word in (("%shared", Header.SHARED), ("%tables", Header.TABLES)):
        code.lines.append(f"{name} = getelementptr i8, ptr {word.pointer(code, '%work')}, i64 0")

    def prepare() -> None:
        writer.call(code, writer.functions(schedule.once))
        code.store(code.count(1), ready)

    code.if_then(load_word(code, ready).equals(0), prepare, rare=True)
    code.unrolled = writer.unrolled_copies
    for i, instr in enumerate(layout.inputs):
        if instr.size and instr.number in schedule.live:
            read(i, writer.ref(code, instr.nodes))
    loop: list[list[Task]] = [] if schedule.main is None else [[schedule.main]]
    writer.call(code, writer.functions([*schedule.before, *loop, *schedule.after]))
    for i, nodes in enumerate(layout.outputs, len(layout.inputs)):
        if nodes.size:
            write(i, writer.ref(code, nodes))


def _write_entry(writer: VectorWriter, layout: KernelLayout) -> None:
    code = writer.code()
    firsts = np.cumsum([0, *(array.size for array in (*layout.inputs, *layout.outputs))]).tolist()

    def read(index: int, ref: ArrayRef) -> None:
        get = lambda i, place: ref.__setitem__(i, code.load(place, ref.dtype))
        for_each_number(code, "%work", firsts[index], ref.shape[0], get)

    def write(index: int, ref: ArrayRef) -> None:
        put = lambda i, place: code.store(ref[i], place)
        for_each_number(code, "%work", firsts[index], ref.shape[0], put)

    _write_body(writer, code, layout, read, write)
    writer.define("run", ["ptr %work", "ptr %control"], code)


def _write_entry_for_xla(writer: VectorWriter, layout: KernelLayout) -> None:
    """It runs one row at a time, the same in every lane."""
    code = writer.code()
    code.lines += ["%control = alloca i64", "store i64 0, ptr %control"]
    busy = code.address("%work", Header.BUSY.offset(code.lanes))

    def one(row: Value) -> None:
        def number(index: int, ref: ArrayRef) -> Callable[[Index], str]:
            entry, size = code.address("%buffers", (index - 1) * BUFFER * WORD), ref.dtype.itemsize
            own = row & load_word(code, entry, WORD)
            first = code.address(load_pointer(code, entry), own * (size * ref.shape[0]))
            return lambda i: code.address(first, i * size)

        def read(index: int, ref: ArrayRef) -> None:
            if index == 0:
                ref[0] = code.const(True, BOOL)
                return
            place = number(index, ref)
            get = lambda i: ref.__setitem__(i, code.broadcast(place(i), ref.dtype))
            code.for_range(0, ref.shape[0], get)

        def write(index: int, ref: ArrayRef) -> None:
            place = number(index, ref)
            code.for_range(0, ref.shape[0], lambda i: code.store(code.lane(ref[i]), place(i)))

        _write_body(writer, code, layout, read, write)

    held = lambda: Value(code, code.emit(f"atomicrmw xchg ptr {busy}, i64 1 acquire"), COUNT, False)
    code.do_while(lambda: [held().differs(0)])
    code.for_range(0, Value(code, "%rows", COUNT, False), one)
    code.lines.append(f"store atomic i64 0, ptr {busy} release, align {WORD}")
    writer.define("run", ["ptr %work", "ptr %buffers", "i64 %rows"], code)
