"""Compiling a traced function of one row, and running it on many rows in a pool of threads."""

import ctypes
import functools
import hashlib
import os
from collections.abc import Callable, Sequence
from concurrent import futures

import numpy as np
from jax.typing import ArrayLike

from ...numerics import ClosedJaxpr
from ..codegen import COUNT, STOP, _cache, aligned
from ._entry import CONTROL_BYTES, FINISHED, WORKSPACES
from ._frames import Header
from ._function import Link
from ._program import NativeProgram
from ._target import Target, host, link

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 9, ctypes.c_int64)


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
        self.address = self._library["run"]
        parts = (*objects, self.program.buffers.constants, self.program.tables, *self.program.plans)
        self.digest = hashlib.sha256(b"".join(map(bytes, parts))).hexdigest()
        """It is equal for kernels that do the same."""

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
        arrays = program.buffers.inputs(rows, count) + (found := program.buffers.outputs(count))
        buffers = np.array([(array.ctypes.data, -1) for array in arrays], COUNT)
        control = aligned(CONTROL_BYTES).view(COUNT)
        common = (program.buffers.shared(shared), program.tables, control, *program.plans, buffers)

        def work(_held: list[np.ndarray]) -> None:
            """The argument keeps alive the arrays that the table points to, after Ctrl-C too."""
            space = aligned(WORKSPACES * program.work_size)
            frames = [link.function.frame(link.constants) for link in links]
            table = np.array([frame.ctypes.data for frame in frames], COUNT)
            first = Header.FRAMES.offset(program.lanes) // COUNT.itemsize
            space.view(COUNT).reshape(WORKSPACES, -1)[:, first] = table.ctypes.data
            _SIGNATURE(self.address)(*(buffer.ctypes.data for buffer in (space, *common)), count)

        reported, advance = 0, advance or (lambda rows: None)
        try:
            needed = min(threads, -(-count // program.lanes))
            jobs = [_pool(threads, os.getpid()).submit(work, arrays) for _ in range(needed)]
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
