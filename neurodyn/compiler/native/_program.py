"""A traced function of one row as LLVM IR for the CPU, with its tables and copy plans."""

import itertools
from collections.abc import Iterable

import numpy as np
from jax.core import ShapedArray
from jax.typing import ArrayLike

from ...numerics import ClosedJaxpr
from .._interpreter import shaped
from ..codegen import KernelLayout
from ..scalars import MIN_LANES, Instruction, Nodes, ScalarGraph
from ._entry import PLAN, write_entry
from ._frames import reserved_bytes
from ._function import Convention
from ._target import Target
from ._writer import VectorWriter


def _plan(runs: Iterable[tuple]) -> np.ndarray:
    """A copy plan. Each item has the words that `PLAN` describes, as arrays or as numbers."""
    rows = [np.stack(np.broadcast_arrays(*map(np.atleast_1d, run)), 1) for run in runs]
    table = np.concatenate([np.zeros((0, PLAN), np.int64), *rows], dtype=np.int64)
    return np.append(len(table), table)


class NativeProgram:
    """The first `shared` arguments of the function are the same for all rows.

    With `alone`, it will run one row, so it is tuned for compile time and not for speed.
    """

    vectors = 2
    """A value is this many hardware vectors, whose instructions interleave to hide latency."""
    max_interleaved_matrices = 150
    """If a row's matrices have more entries it is one vector, so that they stay in the cache."""
    max_interleaved_state = 40
    """With AVX-512, so it is if an array of the row is longer. A step keeps a dozen such arrays."""
    unrolled_in_loops = 8
    """Inside a loop, operations on up to this many elements are unrolled."""
    unrolled_outside_loops = 4
    """The same, for code that runs once for each row."""
    unrolled_alone = 1
    """The same, with `alone`."""
    max_elements_alone = 5_000_000
    """With `alone`, the idle lanes of a larger graph cost more than XLA's compile time."""
    max_elements_called = 1_000_000
    """The same, for one of its external functions."""

    def __init__(
        self, closed: ClosedJaxpr, shared: int, target: Target, alone: bool = False
    ) -> None:
        graph = ScalarGraph(
            lambda depth: self.unrolled_in_loops if depth > 1 else self.unrolled_outside_loops
        )
        if alone:
            graph = ScalarGraph(lambda depth: self.unrolled_alone, self.max_elements_alone)
        avals = list(map(shaped, closed.in_avals))
        width = max((a.dtype.itemsize for a in avals if a.dtype.kind == "f"), default=4)
        large = sum(a.size for a in avals[shared:] if a.ndim > 1) > self.max_interleaved_matrices
        longest = max((aval.size for aval in avals[shared:] if aval.ndim == 1), default=0)
        large |= target.vector_bytes == 64 and longest > self.max_interleaved_state
        self.lanes = max(
            (0 if alone else 1 if large else self.vectors) * target.vector_bytes // width, MIN_LANES
        )
        mask, unrolled = np.dtype(f"i{width}"), int(graph.unrolled(2))
        elements = self.max_elements_called if alone else graph.max_elements
        self.convention = Convention(target, self.lanes, mask, unrolled, elements)
        layout = KernelLayout(closed, shared, graph, self.lanes, mask, reserved_bytes(self.lanes))
        memory, self.buffers = layout.memory, layout.buffers
        writer = VectorWriter(memory, target, unrolled)
        write_entry(writer)
        self.sources, self.tables = list(writer.modules()), writer.tables.buffer()
        self.work_size, self.externals = memory.size, list(writer.externals)

        self.plans = _copy_plans(layout)
        """For reading a row, entering the main loop, leaving it, and writing the results."""


def _copy_plans(layout: KernelLayout) -> tuple[np.ndarray, ...]:
    """The table of buffers has the arguments, and then the results."""
    memory, results = layout.memory, layout.buffers.results
    size_of = lambda dtype: memory.stored(dtype).itemsize

    def in_workspace(dtype: np.dtype, offset: ArrayLike) -> tuple:
        return 0, offset, size_of(dtype), memory.slot(dtype)

    def between(instr: Instruction) -> tuple:
        side = in_workspace(instr.dtype, memory.home[instr.number])
        return size_of(instr.dtype), len(memory.slots(instr)), *side, *side

    def read(index: int, instr: Instruction) -> tuple:
        size, home = size_of(instr.dtype), memory.home[instr.number]
        return size, instr.size, index, 0, size * instr.size, size, *in_workspace(instr.dtype, home)

    def write(index: int, nodes: Nodes, aval: ShapedArray) -> tuple:
        size, offsets = aval.dtype.itemsize, memory.offsets(nodes)
        firsts = np.flatnonzero(np.diff(offsets, prepend=offsets[:1]) != memory.slot(aval.dtype))
        lengths, source = (
            np.diff(firsts, append=nodes.size),
            in_workspace(aval.dtype, offsets[firsts]),
        )
        return size, lengths, *source, index, size * firsts, size * aval.size, size

    return (
        _plan(map(read, itertools.count(), layout.inputs)),
        _plan(map(between, memory.entering)),
        _plan(map(between, memory.leaving)),
        _plan(map(write, itertools.count(len(layout.inputs)), layout.outputs, results)),
    )
