"""A traced function of one row as LLVM source, with the data that the source reads."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...numerics import ClosedJaxpr
from ..codegen import Layout
from ..scalars import FEWEST_LANES, Graph, Nodes, Step
from ._driver import PLAN, write_entry
from ._target import Target
from ._vectors import SCRATCH
from ._writer import VectorWriter

# Two vectors at once keep the processor busy while one waits for a result.
_VECTORS = 2
# The most elements that an operation is written out for: in a loop, and in code that runs once.
_UNROLLED_HOT, _UNROLLED_COLD = 8, 4
# The same for one row, and the most elements whose idle lanes cost less than XLA's compiler does.
_UNROLLED_ALONE, _MOST_ALONE = 1, 5_000_000
# The words of a plan that hold the first offset on each side.
_FROM, _TO = 1, 3


def _plan(*parts: Sequence[Any]) -> np.ndarray:
    """Each part has the columns that `_driver.PLAN` describes, as arrays or as numbers."""
    rows = [np.stack(np.broadcast_arrays(*part), 1) for part in parts]
    table = np.concatenate([np.zeros((0, PLAN), np.int64), *rows], dtype=np.int64)
    return np.append(len(table), table)


class Program:
    """The first `shared` arguments of the function are the same for all rows.

    One that is `alone` will have a single row, and is made to compile soon.
    """

    def __init__(
        self, closed: ClosedJaxpr, shared: int, target: Target, alone: bool = False
    ) -> None:
        graph = Graph(lambda depth: _UNROLLED_HOT if depth > 1 else _UNROLLED_COLD)
        if alone:
            graph = Graph(lambda depth: _UNROLLED_ALONE, _MOST_ALONE)
        avals: list[Any] = closed.in_avals
        width = max((a.dtype.itemsize for a in avals if a.dtype.kind == "f"), default=4)
        self.lanes = max((0 if alone else _VECTORS) * target.vector_bytes // width, FEWEST_LANES)
        mask, scratch = np.dtype(f"i{width}"), SCRATCH * self.lanes * 8
        layout = Layout(closed, shared, graph, self.lanes, mask, scratch)
        memory, self.buffers = layout.memory, layout.buffers
        writer = VectorWriter(memory, target)
        write_entry(writer)
        self.sources, self.tables = list(writer.modules()), writer.tables.buffer()
        self.work_size = memory.size

        def places(step: Step) -> tuple[np.ndarray, int]:
            return memory.home[step.number] + memory.slots(step), memory.stored(step.dtype).itemsize

        def between(steps: list[Step]) -> np.ndarray:
            return _plan(*((size, at, size, at, size) for at, size in map(places, steps)))

        def written(nodes: Nodes, aval: Any) -> tuple:
            size, lane = aval.dtype.itemsize, memory.stored(aval.dtype).itemsize
            return size, memory.offsets(nodes), lane, *_in_rows(size, aval.size)

        self.moves = between(memory.entering), between(memory.leaving)
        inputs = map(places, layout.inputs)
        self._read = _plan(*((n, *_in_rows(n, len(at)), at, n) for at, n in inputs))
        self._write = _plan(*map(written, layout.outputs, self.buffers.results))

    def reading(self, rows: Sequence[Any], count: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """The plan for reading these arrays, and the buffers, which must outlive it."""
        arrays = self.buffers.inputs(rows, count)
        return _aimed(self._read, self.buffers.row, arrays, _FROM), arrays

    def writing(self, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """The plan for writing the results, and their arrays."""
        arrays = self.buffers.outputs(count)
        return _aimed(self._write, self.buffers.results, arrays, _TO), arrays


def _in_rows(itemsize: int, size: int) -> tuple[np.ndarray, int]:
    """The offset of each number in an array's first row, and the step to the next row."""
    return itemsize * np.arange(size), itemsize * size


def _aimed(plan: np.ndarray, avals: Sequence[Any], arrays: list, column: int) -> np.ndarray:
    """The plan with the addresses of these arrays added."""
    plan, addresses = plan.copy(), np.array([array.ctypes.data for array in arrays], np.int64)
    plan[1 + column :: PLAN] += np.repeat(addresses, [aval.size for aval in avals])
    return plan
