"""Compiling a traced function of one row, and running it on many rows in a pool of threads."""

import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from concurrent import futures

import numpy as np
from jax.typing import ArrayLike

from ...numerics import ClosedJaxpr
from ..codegen import ALIGNMENT, COUNT, STOP, _cache, aligned
from ._entry import FINISHED, WORKSPACES
from ._frames import Header
from ._function import Link
from ._program import NativeProgram
from ._target import Target, host, link

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 8, ctypes.c_int64)


@functools.cache
def _pool(threads: int, process: int) -> futures.ThreadPoolExecutor:
    """Starting threads would cost more than a small job. A forked process needs a new pool."""
    return futures.ThreadPoolExecutor(threads, "neurodyn")


class NativeKernel:
    """A function compiled for the CPU. The arguments are those of `NativeProgram`.

    Raises `CannotLower` if the function has an operation that cannot be compiled.
    """

    poll_seconds = 0.1
    """The interval between reports of progress."""

    def __init__(
        self, closed: ClosedJaxpr, shared: int, target: Target | None = None, alone: bool = False
    ) -> None:
        target = target or host()
        self.program = NativeProgram(closed, shared, target, alone)
        self.externals = self.program.externals
        sources, self.program.sources = self.program.sources, []
        objects = _cache.compiled(sources, target.identity, target.compile)
        self._library = link(sources, objects)
        self._run = _SIGNATURE(self._library["run"])

    def __call__(
        self,
        shared: Sequence[ArrayLike],
        rows: Sequence[np.ndarray],
        threads: int = 1,
        advance: Callable[[int], object] | None = None,
        links: Sequence[Link] = (),
    ) -> list[np.ndarray]:
        """The results for each row. `advance` is called with each count of finished rows.

        There must be a link for each of `externals`.
        """
        assert len(links) == len(self.externals)
        program, count = self.program, len(rows[0])
        (read, given), (write, found) = program.reading(rows, count), program.writing(count)
        control = aligned(3 * ALIGNMENT).view(np.int64)
        constants = program.buffers.shared(shared)
        common = (constants, program.tables, control, read, *program.moves, write)

        def work(*_held: list[np.ndarray]) -> None:
            """The arguments keep alive the arrays that the plans point into, after Ctrl-C too."""
            space = aligned(WORKSPACES * program.work_size)
            frames = [link.function.frame(link.constants) for link in links]
            table = np.array([frame.ctypes.data for frame in frames], COUNT)
            first = Header.FRAMES.offset(program.lanes) // COUNT.itemsize
            space.view(COUNT).reshape(WORKSPACES, -1)[:, first] = table.ctypes.data
            self._run(*(buffer.ctypes.data for buffer in (space, *common)), count)

        reported, advance = 0, advance or (lambda rows: None)
        try:
            needed = min(threads, -(-count // program.lanes))
            jobs = [_pool(threads, os.getpid()).submit(work, given, found) for _ in range(needed)]
            # This thread only waits, since Python delivers Ctrl-C to no other.
            while futures.wait(jobs, self.poll_seconds).not_done:
                finished = min(int(control[FINISHED]), count)
                advance(finished - reported)
                reported = finished
            for job in jobs:
                job.result()
        finally:
            control[STOP] = 1
        advance(count - reported)
        return program.buffers.finished(found)
