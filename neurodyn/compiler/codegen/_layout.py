"""The passes that all targets share, from a jaxpr for one row to its layout in memory."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jax.core import ShapedArray
from jax.typing import ArrayLike

from ...numerics import ClosedJaxpr
from .._interpreter import shaped
from ..scalars import BOOL, DTYPES, Instruction, Lowering, ScalarGraph
from ._memory import ALIGNMENT, Memory
from ._schedule import TaskSchedule


def aligned(size: int) -> np.ndarray:
    """A zeroed buffer of this many bytes, which begins on a cache line."""
    raw = np.zeros(size + ALIGNMENT, np.uint8)
    return raw[-raw.ctypes.data % ALIGNMENT :][:size]


class KernelLayout:
    """A function that is lowered, scheduled and given its storage.

    Its first `shared` arguments are the same for all rows. `inputs` are the instructions for the
    other arguments, and `outputs` the nodes of each result. `graph` must be empty. If it is
    `masked`, the first of the inputs is one more: the mask of the lanes that need the results. The
    remaining arguments are those of `Memory`.
    """

    def __init__(
        self,
        closed: ClosedJaxpr,
        shared: int,
        graph: ScalarGraph,
        lanes: int,
        mask: np.dtype,
        reserved: int = 0,
        masked: bool = False,
    ) -> None:
        avals = list(map(shaped, closed.in_avals))
        args = [graph.given("param", a.dtype, a.shape) for a in avals[:shared]]
        needed = graph.given("input", BOOL, ()) if masked else None
        args += [graph.given("input", a.dtype, a.shape) for a in avals[shared:]]
        given = graph.instrs[len(DTYPES) :]
        params, self.inputs = given[:shared], given[shared:]
        results = Lowering(graph, needed).program(closed, args)
        for aval in closed.out_avals:
            graph.checked(shaped(aval).dtype)
        self.outputs = [graph.as_varying(nodes.ravel()) for nodes in results]
        self.memory = Memory(TaskSchedule(graph, self.outputs), self.inputs, lanes, mask, reserved)
        self.buffers = Buffers.of(closed, self.memory, params)


@dataclass(frozen=True)
class Buffers:
    """The arrays that a kernel reads and writes. It holds no graph, so it is cheap to keep."""

    row: list[ShapedArray]
    results: list[ShapedArray]
    constants: np.ndarray
    """The read-only buffer, with the constant pools filled in."""
    params: list[tuple[int, np.dtype, int]]
    """The offset in it, the type and the size of each shared argument."""
    mask: np.dtype

    @staticmethod
    def of(closed: ClosedJaxpr, memory: Memory, params: list[Instruction]) -> "Buffers":
        graph = memory.schedule.graph
        buffers = Buffers(
            row=list(map(shaped, closed.in_avals[len(params) :])),
            results=list(map(shaped, closed.out_avals)),
            constants=aligned(memory.shared_size),
            params=[(memory.home[instr.number], instr.dtype, instr.size) for instr in params],
            mask=memory.mask,
        )
        for instr, pool in zip(graph.instrs, graph.pools, strict=False):
            buffers._put(buffers.constants, memory.home[instr.number], pool[: instr.size])
        return buffers

    def _stored(self, array: np.ndarray) -> np.ndarray:
        return -array.astype(self.mask) if array.dtype == bool else np.ascontiguousarray(array)

    def _put(self, buffer: np.ndarray, first: int, array: np.ndarray) -> None:
        data = self._stored(array).view(np.uint8)
        buffer[first : first + data.size] = data

    def shared(self, arrays: Sequence[ArrayLike]) -> np.ndarray:
        """The read-only buffer: the constant pools, and these values of the shared arguments."""
        buffer = aligned(self.constants.size)
        buffer[:] = self.constants
        for (first, dtype, size), array in zip(self.params, arrays, strict=True):
            self._put(buffer, first, np.asarray(array, dtype).reshape(size))
        return buffer

    def inputs(self, rows: Sequence[ArrayLike], count: int) -> list[np.ndarray]:
        """Each argument as a contiguous matrix of `count` rows."""
        pairs = zip(rows, self.row, strict=True)
        return [self._stored(np.asarray(x, a.dtype).reshape(count, a.size)) for x, a in pairs]

    def outputs(self, count: int) -> list[np.ndarray]:
        """Uninitialised arrays for the results. A boolean is a byte that is nonzero for true."""
        kinds = (np.int8 if aval.dtype == bool else aval.dtype for aval in self.results)
        return list(map(np.empty, ((count, *aval.shape) for aval in self.results), kinds))

    def finished(self, outputs: list[np.ndarray]) -> list[np.ndarray]:
        """The results, in their own types."""
        pairs = zip(outputs, self.results, strict=True)
        return [array != 0 if aval.dtype == bool else array for array, aval in pairs]
