"""A traced function of one row, compiled, and run on many rows by several threads."""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

import numpy as np

from ...numerics import ClosedJaxpr
from ..codegen import ALIGNMENT, STOP, _cache, aligned
from ._driver import FINISHED, WORKSPACES
from ._program import Program
from ._target import Target, host, link

# Seconds between two looks at how the threads are doing.
_POLL = 0.1
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 8, ctypes.c_int64)


@functools.cache
def _pool(threads: int, process: int) -> futures.ThreadPoolExecutor:
    """Starting threads would cost more than a small job. A forked process needs its own."""
    return futures.ThreadPoolExecutor(threads, "neurodyn")


class Kernel:
    """Raises `CannotLower` if the function holds anything that has no native form."""

    def __init__(
        self, closed: ClosedJaxpr, shared: int, target: Target | None = None, alone: bool = False
    ) -> None:
        target = target or host()
        self.program = Program(closed, shared, target, alone)
        sources, self.program.sources = self.program.sources, []
        objects = _cache.compiled(sources, target.identity, target.compile)
        self._library = link(sources, objects)
        self._run = _SIGNATURE(self._library["run"])

    def __call__(
        self,
        shared: Sequence[Any],
        rows: Sequence[np.ndarray],
        threads: int = 1,
        advance: Callable[[int], Any] | None = None,
    ) -> list[np.ndarray]:
        """`advance` hears of rows as they are finished."""
        program, count = self.program, len(rows[0])
        (read, given), (write, found) = program.reading(rows, count), program.writing(count)
        control = aligned(3 * ALIGNMENT).view(np.int64)
        constants = program.buffers.shared(shared)
        common = (constants, program.tables, control, read, *program.moves, write)

        def work(*_held: Any) -> None:
            """A thread holds the arrays that the plans point into, in case its caller has left."""
            space = aligned(WORKSPACES * program.work_size)
            self._run(*(buffer.ctypes.data for buffer in (space, *common)), count)

        told, advance = 0, advance or (lambda rows: None)
        try:
            needed = min(threads, -(-count // program.lanes))
            jobs = [_pool(threads, os.getpid()).submit(work, given, found) for _ in range(needed)]
            # This thread only waits, since Python hears Ctrl-C nowhere else.
            while futures.wait(jobs, _POLL).not_done:
                finished = min(int(control[FINISHED]), count)
                advance(finished - told)
                told = finished
            for job in jobs:
                job.result()
        finally:
            control[STOP] = 1
        advance(count - told)
        return program.buffers.finished(found)
