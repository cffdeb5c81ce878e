"""Compiling a traced function of one row, and running it on many rows in a pool of threads."""

import contextlib
import ctypes
import functools
import os
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import NamedTuple

import numpy as np
from jax.typing import ArrayLike

from ...numerics import ClosedJaxpr
from ..codegen import COUNT, STOP, Buffers, aligned
from ..linking import ExternalFunction
from ._entry import CONTROL_BYTES, FINISHED, WORKSPACES
from ._frames import Header
from ._function import Convention, Link
from ._lapack import serial_blas
from ._program import NativeProgram
from ._target import ObjectCode, Target, compile_objects, host, link

_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 9, ctypes.c_int64)


@functools.cache
def _pool(threads: int, process: int) -> futures.ThreadPoolExecutor:
    """Starting threads would cost more than a small job. A forked process needs a new pool."""
    return futures.ThreadPoolExecutor(threads, "neurodyn")


class KernelImage(NamedTuple):
    """A compiled function, before it is loaded. See `NativeProgram` for the fields."""

    objects: ObjectCode
    convention: Convention
    work_size: int
    buffers: Buffers
    tables: np.ndarray
    plans: tuple[np.ndarray, ...]
    externals: list[ExternalFunction]


def compile_kernel(
    closed: ClosedJaxpr, shared: int, target: Target | None = None, alone: bool = False
) -> KernelImage:
    """The arguments are those of `NativeProgram`.

    Raises `CannotLower` if the function has an operation that cannot be compiled.
    """
    program = NativeProgram(closed, shared, target := target or host(), alone)
    fields = (getattr(program, name) for name in KernelImage._fields[1:])
    return KernelImage(compile_objects(program.sources, target), *fields)


class NativeKernel:
    """A function that is loaded, and can be run on the CPU."""

    poll_seconds = 0.1
    """The interval between reports of progress."""

    def __init__(self, image: KernelImage) -> None:
        self.image, self._library = image, link(image.objects)
        self.address = self._library["run"]

    @staticmethod
    def of(
        closed: ClosedJaxpr, shared: int, target: Target | None = None, alone: bool = False
    ) -> "NativeKernel":
        return NativeKernel(compile_kernel(closed, shared, target, alone))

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
        assert len(links) == len(self.image.externals)
        image, lanes, count = self.image, self.image.convention.lanes, len(rows[0])
        arrays = image.buffers.inputs(rows, count) + (found := image.buffers.outputs(count))
        buffers = np.array([(array.ctypes.data, -1) for array in arrays], COUNT)
        control = aligned(CONTROL_BYTES).view(COUNT)
        common = (image.buffers.shared(shared), image.tables, control, *image.plans, buffers)

        def work(_held: list[np.ndarray]) -> None:
            """The argument keeps alive the arrays that the table points to, after Ctrl-C too."""
            space = aligned(WORKSPACES * image.work_size)
            frames = [link.function.frame(link.constants) for link in links]
            table = np.array([frame.ctypes.data for frame in frames], COUNT)
            first = Header.FRAMES.offset(lanes) // COUNT.itemsize
            space.view(COUNT).reshape(WORKSPACES, -1)[:, first] = table.ctypes.data
            _SIGNATURE(self.address)(*(buffer.ctypes.data for buffer in (space, *common)), count)

        reported, advance = 0, advance or (lambda rows: None)
        with contextlib.ExitStack() as stack:
            if image.objects.lapack:
                stack.enter_context(serial_blas())
            stack.callback(control.__setitem__, STOP, 1)
            needed = min(threads, -(-count // lanes))
            jobs = [_pool(threads, os.getpid()).submit(work, arrays) for _ in range(needed)]
            # This thread only waits, since Python delivers Ctrl-C to no other.
            while futures.wait(jobs, self.poll_seconds).not_done:
                finished = min(int(control[FINISHED]), count)
                advance(finished - reported)
                reported = finished
            for job in jobs:
                job.result()
        advance(count - reported)
        return image.buffers.finished(found)
