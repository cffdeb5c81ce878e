"""Compiling a traced function of one row, and running it on many rows on one or more GPUs."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent import futures

import numpy as np
from jax.typing import ArrayLike

from ...numerics import ClosedJaxpr
from ..codegen import COUNT, STOP
from ._driver import CudaError, Function, Gpu, OutOfMemory, Stream, allocated, free_bytes
from ._program import ACTIVE, BLOCK, COUNTS, POINTERS, WARP, CudaProgram, whole_warps
from ._ptx import as_ptx

_log = logging.getLogger("neurodyn")


class CudaKernel:
    """A function compiled for GPUs. The arguments are those of `CudaProgram`.

    Raises `CannotLower` if the function has an operation that cannot be compiled.
    """

    poll_seconds = 0.1
    """The interval between reports of progress."""

    def __init__(self, closed: ClosedJaxpr, shared: int) -> None:
        self.program = CudaProgram(closed, shared)
        sources, self.program.sources = self.program.sources, {}
        self.ptx = as_ptx(sources)
        self._loaded: dict[Gpu, dict[str, Function]] = {}

    def load(self, gpu: Gpu) -> dict[str, Function]:
        if gpu not in self._loaded:
            self._loaded[gpu] = {name: Function(gpu, name, ptx) for name, ptx in self.ptx.items()}
        return self._loaded[gpu]

    def __call__(
        self,
        shared: Sequence[ArrayLike],
        rows: Sequence[np.ndarray],
        gpus: Sequence[Gpu],
        advance: Callable[[int], object] | None = None,
    ) -> list[np.ndarray]:
        """The GPUs get equal parts of the rows. `advance` gets each count of finished rows."""
        buffers, count, stop = self.program.buffers, len(rows[0]), threading.Event()
        constants, outputs = buffers.shared(shared), buffers.outputs(count)
        matrices, each = buffers.inputs(rows, count) + outputs, whole_warps(-(-count // len(gpus)))
        # Shards are whole warps, so a small batch may leave some GPUs idle.
        shards = [
            _Shard(self, gpu, constants, [m[first : first + each] for m in matrices], stop)
            for gpu, first in zip(gpus, range(0, count, each), strict=False)
        ]
        reported, advance = 0, advance or (lambda rows: None)
        with futures.ThreadPoolExecutor(len(shards), "neurodyn-cuda") as pool:
            try:
                waiting = {pool.submit(shard.run) for shard in shards}
                # This thread only waits, since Python delivers Ctrl-C to no other.
                while waiting:
                    ended, waiting = futures.wait(
                        waiting, self.poll_seconds, futures.FIRST_EXCEPTION
                    )
                    for job in ended:
                        job.result()
                    finished = sum(shard.finished for shard in shards)
                    advance(finished - reported)
                    reported = finished
            finally:
                stop.set()
        return buffers.finished(outputs)


class _Shard:
    """One GPU's rows. `matrices` has those of each input, and then the array for each result."""

    memory_fraction = 0.5
    """The fraction of the GPU's free memory that may be taken."""
    launch_seconds = 0.05
    """The number of iterations in a launch of the main loop is adapted to take this long."""
    first_iterations = 4
    """The number of iterations in the first launch."""
    max_growth = 8
    """The largest factor by which that number grows from one launch to the next."""
    poll_seconds = 2e-4
    """The interval between queries of whether a launch has ended."""

    def __init__(
        self,
        kernel: CudaKernel,
        gpu: Gpu,
        constants: np.ndarray,
        matrices: list[np.ndarray],
        stop: threading.Event,
    ) -> None:
        self.kernel, self.program, self.gpu = kernel, kernel.program, gpu
        self.constants, self.matrices, self.stop = constants, matrices, stop
        self.finished = 0

    def run(self) -> None:
        """Run in chunks that fit the free memory. They are halved if an allocation fails."""
        program, first, count = self.program, 0, len(self.matrices[0])
        warp_bytes = program.work_size + WARP * sum(program.row_bytes)
        with self.gpu.current():
            warps = max(int(self.memory_fraction * free_bytes()) // warp_bytes, 1)
            while first < count:
                rows = min(warps * WARP, count - first)
                try:
                    self._run_chunk(first, rows)
                except OutOfMemory as error:
                    if (warps := whole_warps(rows) // WARP // 2) == 0:
                        raise OutOfMemory(
                            f"{self.gpu.name} has too little free memory for {WARP} starts: "
                            f"{error}. If JAX uses this GPU, lower XLA_PYTHON_CLIENT_MEM_FRACTION."
                        ) from error
                    _log.info("%s lacks the memory for %d starts at once.", self.gpu.name, rows)
                else:
                    self.finished = first = first + rows

    def _run_chunk(self, first: int, rows: int) -> None:
        program, functions, padded_rows = (
            self.program,
            self.kernel.load(self.gpu),
            whole_warps(rows),
        )
        control = np.zeros(ACTIVE + 1, COUNT)
        given = dict(shared=self.constants, tables=program.tables, control=control)
        sizes = {name: array.nbytes for name, array in given.items()}
        sizes |= dict(
            space=padded_rows // WARP * program.work_size,
            arrays=padded_rows * sum(program.row_bytes),
        )
        with contextlib.ExitStack() as stack:
            address = {name: stack.enter_context(allocated(sizes[name])) for name in POINTERS}
            stream = stack.enter_context(Stream())

            def launch(name: str, passes: int = 0) -> None:
                arguments = address | dict(rows=rows, passes=passes)
                words = [arguments[parameter] for parameter in (*POINTERS, *COUNTS)]
                stream.launch(functions[name], -(-rows // BLOCK), BLOCK, words)
                self._wait(stream, name, address["control"])

            transfers = [
                (address["arrays"] + padded_rows * offset, matrix[first : first + rows])
                for offset, matrix in zip(program.row_offsets, self.matrices, strict=True)
            ]
            inputs = len(program.buffers.row)
            for pointer, array in [(address[name], given[name]) for name in given] + transfers[
                :inputs
            ]:
                stream.write(pointer, array)
            launch("begin")
            active = rows if "advance" in functions else 0
            passes = self.first_iterations
            while active:
                counter, begun = address["control"] + ACTIVE * COUNT.itemsize, time.perf_counter()
                stream.write(counter, np.zeros(1, COUNT))
                launch("advance", passes)
                stream.read(address["control"], control)
                active = int(control[ACTIVE])
                self.finished = max(self.finished, first + rows - active)
                growth = min(self.launch_seconds / (time.perf_counter() - begun), self.max_growth)
                passes = max(int(passes * growth), 1)
            launch("finish")
            for pointer, array in transfers[inputs:]:
                stream.read(pointer, array)

    def _wait(self, stream: Stream, name: str, control: int) -> None:
        """Wait for a launch. If the caller has cancelled, end the kernel's loops, and raise."""
        while stream.is_busy() and not self.stop.wait(self.poll_seconds):
            pass
        if self.stop.is_set():
            with Stream() as other:
                other.write(control + STOP * COUNT.itemsize, np.ones(1, COUNT))
            raise futures.CancelledError
        try:
            stream.wait()
        except CudaError as error:
            raise CudaError(
                f'The kernel "{name}" failed on {self.gpu.name}: {error}. Restart Python, since '
                "neither neurodyn nor JAX can now use that GPU, and report this."
            ) from error
