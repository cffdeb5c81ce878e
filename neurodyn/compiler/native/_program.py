"""A traced function of one row as LLVM IR for the CPU, with its tables and copy plans."""

from collections.abc import Sequence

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

# The columns of a copy plan that hold the source's offset and the target's.
_FROM = 1
_TO = 3


def _plan(*parts: Sequence[ArrayLike]) -> np.ndarray:
    """A copy plan. Each part has the columns that `PLAN` describes, as arrays or as numbers."""
    rows = [np.stack(np.broadcast_arrays(*part), 1) for part in parts]
    table = np.concatenate([np.zeros((0, PLAN), np.int64), *rows], dtype=np.int64)
    return np.append(len(table), table)


class NativeProgram:
    """The first `shared` arguments of the function are the same for all rows.

    With `alone`, it will run one row, so it is tuned for compile time and not for speed.
    """

    vectors = 2
    """A value is this many hardware vectors, whose instructions interleave to hide latency."""
    unrolled_in_loops = 8
    """Inside a loop, operations on up to this many elements are unrolled."""
    unrolled_outside_loops = 4
    """The same, for code that runs once for each row."""
    unrolled_alone = 1
    """The same, with `alone`."""
    max_elements_alone = 5_000_000
    """With `alone`, the idle lanes of a larger graph cost more than XLA's compile time."""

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
        self.lanes = max((0 if alone else self.vectors) * target.vector_bytes // width, MIN_LANES)
        mask, unrolled = np.dtype(f"i{width}"), int(graph.unrolled(2))
        self.convention = Convention(target, self.lanes, mask, unrolled)
        layout = KernelLayout(closed, shared, graph, self.lanes, mask, reserved_bytes(self.lanes))
        memory, self.buffers = layout.memory, layout.buffers
        writer = VectorWriter(memory, target, unrolled)
        write_entry(writer)
        self.sources, self.tables = list(writer.modules()), writer.tables.buffer()
        self.work_size, self.externals = memory.size, list(writer.externals)

        def storage(instr: Instruction) -> tuple[np.ndarray, int]:
            return memory.home[instr.number] + memory.slots(instr), memory.stored(
                instr.dtype
            ).itemsize

        def between(instrs: list[Instruction]) -> np.ndarray:
            return _plan(*((size, at, size, at, size) for at, size in map(storage, instrs)))

        def written(nodes: Nodes, aval: ShapedArray) -> tuple:
            size, lane = aval.dtype.itemsize, memory.stored(aval.dtype).itemsize
            return size, memory.offsets(nodes), lane, *_in_rows(size, aval.size)

        self.moves = between(memory.entering), between(memory.leaving)
        inputs = map(storage, layout.inputs)
        self._read = _plan(*((n, *_in_rows(n, len(at)), at, n) for at, n in inputs))
        self._write = _plan(*map(written, layout.outputs, self.buffers.results))

    def reading(self, rows: Sequence[ArrayLike], count: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """The plan for reading these arrays, and the buffers, which must outlive it."""
        arrays = self.buffers.inputs(rows, count)
        return _relocated(self._read, self.buffers.row, arrays, _FROM), arrays

    def writing(self, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """The plan for writing the results, and their arrays."""
        arrays = self.buffers.outputs(count)
        return _relocated(self._write, self.buffers.results, arrays, _TO), arrays


def _in_rows(itemsize: int, size: int) -> tuple[np.ndarray, int]:
    """The offset of each number in an array's first row, and the stride between rows."""
    return itemsize * np.arange(size), itemsize * size


def _relocated(
    plan: np.ndarray, avals: Sequence[ShapedArray], arrays: list, column: int
) -> np.ndarray:
    """The plan with the addresses of these arrays added."""
    plan, addresses = plan.copy(), np.array([array.ctypes.data for array in arrays], np.int64)
    plan[1 + column :: PLAN] += np.repeat(addresses, [aval.size for aval in avals])
    return plan
