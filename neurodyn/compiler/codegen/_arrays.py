"""Reaching an array of nodes from inside a loop: by even strides, or else by a table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..scalars import INDEX, SHIFT, Nodes, step_numbers
from ._code import COUNT, Code, Value
from ._memory import Memory


class Tables:
    """Lists of offsets, in one buffer that is only read."""

    def __init__(self) -> None:
        self._places: dict[bytes, int] = {}
        self._size = 0

    def entry(self, code: Code, offsets: np.ndarray, index: Value) -> Value:
        key = offsets.astype(INDEX).tobytes()
        if key not in self._places:
            self._places[key], self._size = self._size, self._size + len(key)
        pointer = code.address("%tables", index * INDEX.itemsize, self._places[key])
        return code.load(pointer, INDEX, False, fixed=True).cast("sext", COUNT)

    def buffer(self) -> np.ndarray:
        return np.frombuffer(b"".join(self._places) or bytes(INDEX.itemsize), INDEX)


class Grid:
    """An array that can be indexed by counts. Its nodes all have lanes, or none has."""

    def __init__(
        self, code: Code, memory: Memory, tables: Tables, locate: Callable[..., str], nodes: Nodes
    ) -> None:
        """`locate` is `Writer.locate`."""
        graph = memory.schedule.graph
        self.code, self.tables, self.shape = code, tables, nodes.shape
        self._nodes, self._locate = nodes, locate
        self.dtype, self._stored = graph.dtype(nodes), memory.stored(graph.dtype(nodes))
        self.wide = bool(nodes.flat[0] >= graph.shared_end)
        offsets = memory.offsets(nodes)
        self._first = int(offsets.flat[0])
        self._offsets = offsets = offsets - self._first
        edge = lambda axis: offsets[
            tuple(slice(None) if i == axis else 0 for i in range(nodes.ndim))
        ]
        edges = [edge(axis) for axis in range(nodes.ndim)]
        self._edges = edges if np.array_equal(sum(np.ix_(*edges)), offsets) else None

    def _along(self, offsets: np.ndarray, index: Any) -> Any:
        if not isinstance(index, Value):
            return int(offsets[index])
        stride = int(offsets[-1]) // max(len(offsets) - 1, 1)
        if np.array_equal(offsets, stride * np.arange(len(offsets))):
            return index * stride if stride else 0
        return self.tables.entry(self.code, offsets, index)

    def pointer(self, index: Any, *more: Any) -> str:
        index = index if isinstance(index, tuple) else (index,)
        if self._edges is not None:
            parts = list(map(self._along, self._edges, index))
        else:
            parts = [self._along(self._offsets.ravel(), index[0] * self.shape[1] + index[1])]
        if not self.wide:
            return self.code.address("%shared", *parts, *more, self._first)
        computed = any(isinstance(i, Value) for i in index)
        steps = step_numbers(self._nodes) if computed else [int(self._nodes[index]) >> SHIFT]
        return self._locate(self.code, steps, self.dtype, *parts, *more, self._first)

    def __getitem__(self, index: Any) -> Value:
        if self.wide:
            return self.code.load(self.pointer(index), self.dtype)
        return self.code.broadcast(self.pointer(index), self.dtype, fixed=True)

    def __setitem__(self, index: Any, value: Value) -> None:
        self.code.store(value, self.pointer(index))

    def lane_pointer(self, index: Any, lane: Value) -> str:
        return self.pointer(index, lane * self._stored.itemsize if self.wide else 0)

    def in_lane(self, index: Any, lane: Value) -> Value:
        return self.code.load(self.lane_pointer(index, lane), self._stored, False)
