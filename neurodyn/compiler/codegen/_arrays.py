"""Addressing an array of nodes by a run-time index: with constant strides, or through a table."""

from collections.abc import Callable

import numpy as np

from ..scalars import INDEX, SHIFT, Nodes, producers
from ._code import COUNT, Code, Index, Value
from ._memory import Memory


class Tables:
    """The offset tables of a program, in one read-only buffer."""

    def __init__(self) -> None:
        self._places: dict[bytes, int] = {}
        self._size = 0

    def entry(self, code: Code, offsets: np.ndarray, index: Value) -> Value:
        key = offsets.astype(INDEX).tobytes()
        if key not in self._places:
            self._places[key], self._size = self._size, self._size + len(key)
        pointer = code.address("%tables", index * INDEX.itemsize, self._places[key])
        return code.load(pointer, INDEX, False, invariant=True).cast("sext", COUNT)

    def buffer(self) -> np.ndarray:
        return np.frombuffer(b"".join(self._places) or bytes(INDEX.itemsize), INDEX)


class ArrayRef:
    """A vector or matrix of nodes that generated code can index. All are uniform, or none is."""

    def __init__(
        self, code: Code, memory: Memory, tables: Tables, locate: Callable[..., str], nodes: Nodes
    ) -> None:
        """`locate` is `KernelWriter.locate`."""
        graph = memory.schedule.graph
        self.code, self.tables, self.shape = code, tables, nodes.shape
        self._nodes, self._locate = nodes, locate
        self.dtype, self._stored = graph.dtype(nodes), memory.stored(graph.dtype(nodes))
        self.varying = bool(nodes.flat[0] >= graph.shared_end)
        offsets = memory.offsets(nodes)
        self._first = int(offsets.flat[0])
        self._offsets = offsets = offsets - self._first
        along_axis = lambda axis: offsets[
            tuple(slice(None) if i == axis else 0 for i in range(nodes.ndim))
        ]
        axis_offsets = [along_axis(axis) for axis in range(nodes.ndim)]
        # If the offsets are a sum of one term for each axis, the axes are addressed separately.
        self._axis_offsets = (
            axis_offsets if np.array_equal(sum(np.ix_(*axis_offsets)), offsets) else None
        )

    def _along(self, offsets: np.ndarray, index: Index) -> Index:
        """The offset for an index along one axis."""
        if not isinstance(index, Value):
            return int(offsets[index])
        stride = int(offsets[-1]) // max(len(offsets) - 1, 1)
        if np.array_equal(offsets, stride * np.arange(len(offsets))):
            return index * stride if stride else 0
        return self.tables.entry(self.code, offsets, index)

    def pointer(self, index: Index | tuple[Index, ...], *more: Index) -> str:
        indices = [*index] if isinstance(index, tuple) else [index]
        if self._axis_offsets is not None:
            parts = list(map(self._along, self._axis_offsets, indices))
        else:
            parts = [self._along(self._offsets.ravel(), indices[0] * self.shape[1] + indices[1])]
        if not self.varying:
            return self.code.address("%shared", *parts, *more, self._first)
        constant = tuple(i for i in indices if not isinstance(i, Value))
        if len(constant) == len(indices):
            instrs = {int(self._nodes[constant]) >> SHIFT}
        else:
            instrs = producers(self._nodes)
        return self._locate(self.code, instrs, self.dtype, *parts, *more, self._first)

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Value:
        if self.varying:
            return self.code.load(self.pointer(index), self.dtype)
        return self.code.broadcast(self.pointer(index), self.dtype, invariant=True)

    def __setitem__(self, index: Index | tuple[Index, ...], value: Value) -> None:
        self.code.store(value, self.pointer(index))

    def lane_pointer(self, index: Index | tuple[Index, ...], lane: Value) -> str:
        return self.pointer(index, lane * self._stored.itemsize if self.varying else 0)

    def in_lane(self, index: Index | tuple[Index, ...], lane: Value) -> Value:
        return self.code.load(self.lane_pointer(index, lane), self._stored, False)
