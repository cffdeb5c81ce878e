"""Compiling an external function for the CPU, for a kernel to call. See `_frames.py`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from ...numerics import ClosedJaxpr
from .._interpreter import shaped
from ..codegen import COUNT, KernelLayout, _cache, aligned
from ..scalars import CannotLower, ScalarGraph
from ._frames import Header, for_each_number, reserved_bytes
from ._target import Target, link
from ._writer import VectorWriter


class Convention(NamedTuple):
    """What a function must have in common with the kernel that calls it."""

    target: Target
    lanes: int
    mask: np.dtype
    unrolled: int
    """Operations on up to this many elements are unrolled."""


class NativeFunction:
    """The first `shared` arguments of the function are its data, which its caller does not pass."""

    def __init__(self, closed: ClosedJaxpr, shared: int, convention: Convention) -> None:
        target, self._lanes, mask, unrolled = convention
        passed = sum(shaped(aval).size for aval in (*closed.in_avals[shared:], *closed.out_avals))
        graph, reserved = (
            ScalarGraph(lambda depth: unrolled),
            reserved_bytes(self._lanes, 1 + passed),
        )
        layout = KernelLayout(closed, shared, graph, self._lanes, mask, reserved, masked=True)
        writer = VectorWriter(layout.memory, target, unrolled)
        _write_entry(writer, layout)
        if writer.externals:
            raise CannotLower("an external function that calls another")
        sources = list(writer.modules())
        self._library = link(sources, _cache.compiled(sources, target.identity, target.compile))
        self._tables, self._buffers = writer.tables.buffer(), layout.buffers
        self._size = layout.memory.size

    def constants(self, data: Sequence[ArrayLike]) -> np.ndarray:
        """The read-only buffer for this data."""
        return self._buffers.shared(data)

    def frame(self, constants: np.ndarray) -> np.ndarray:
        """A new frame. This object and the constants must outlive it."""
        frame = aligned(self._size)
        header = frame[Header(0).offset(self._lanes) :].view(COUNT)
        header[Header.CODE] = self._library["run"]
        header[Header.SHARED], header[Header.TABLES] = (
            constants.ctypes.data,
            self._tables.ctypes.data,
        )
        return frame


class Link(NamedTuple):
    """A function with its data."""

    function: NativeFunction
    constants: np.ndarray


def _write_entry(writer: VectorWriter, layout: KernelLayout) -> None:
    code, schedule, first = writer.code(), layout.memory.schedule, 0
    code.unrolled = writer.unrolled_copies
    for name, word in (("%shared", Header.SHARED), ("%tables", Header.TABLES)):
        code.lines.append(f"{name} = getelementptr i8, ptr {word.pointer(code, '%work')}, i64 0")
    ready = code.address("%work", Header.READY.offset(code.lanes))

    def prepare() -> None:
        writer.call(code, writer.functions(schedule.once))
        code.store(code.count(1), ready)

    code.if_then(code.load(ready, COUNT, False).equals(0), prepare, rare=True)
    for instr in layout.inputs:
        if instr.size and instr.number in schedule.live:
            ref = writer.ref(code, instr.nodes)
            get = lambda i, place, ref=ref: ref.__setitem__(i, code.load(place, ref.dtype))
            for_each_number(code, "%work", first, instr.size, get)
        first += instr.size
    loop = [] if schedule.main is None else [[schedule.main]]
    writer.call(code, writer.functions([*schedule.before, *loop, *schedule.after]))
    for nodes in layout.outputs:
        if nodes.size:
            ref = writer.ref(code, nodes)
            put = lambda i, place, ref=ref: code.store(ref[i], place)
            for_each_number(code, "%work", first, nodes.size, put)
        first += nodes.size
    writer.define("run", ["ptr %work", "ptr %control"], code)
