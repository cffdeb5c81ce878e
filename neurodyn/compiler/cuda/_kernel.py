"""A traced function of one row, compiled, and run on many rows by several GPUs."""

import contextlib
import itertools
import logging
import threading
import time
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

import numpy as np

from ...numerics import ClosedJaxpr
from ..codegen import COUNT, STOP
from ._driver import CudaError, Function, Gpu, OutOfMemory, Stream, allocated, free_bytes
from ._program import ACTIVE, BLOCK, COUNTS, POINTERS, WARP, Program, whole_warps
from ._ptx import as_ptx

# Seconds between two looks: by the caller at the progress, and by a GPU's thread at its launch.
_POLL, _PAUSE = 0.1, 2e-4
# A launch of the main loop aims at this many seconds. The first takes a few passes, and each later
# one at most `_GROWTH` times as many as the last.
_LAUNCH_SECONDS, _FIRST_PASSES, _GROWTH = 0.05, 4, 8
# The share of a GPU's free memory that a call may take.
_MEMORY_SHARE = 0.5
_log = logging.getLogger("neurodyn")


class Kernel:
    """Raises `CannotLower` if the function holds anything that has no form for a GPU."""

    def __init__(self, closed: ClosedJaxpr, shared: int) -> None:
        self.program = Program(closed, shared)
        sources, self.program.sources = self.program.sources, {}
        self.ptx = as_ptx(sources)
        self._loaded: dict[Gpu, dict[str, Function]] = {}

    def load(self, gpu: Gpu) -> dict[str, Function]:
        if gpu not in self._loaded:
            self._loaded[gpu] = {name: Function(gpu, name, ptx) for name, ptx in self.ptx.items()}
        return self._loaded[gpu]

    def __call__(
        self,
        shared: Sequence[Any],
        rows: Sequence[np.ndarray],
        gpus: Sequence[Gpu],
        advance: Callable[[int], Any] | None = None,
    ) -> list[np.ndarray]:
        """Each GPU takes an equal share. `advance` hears of rows as they are finished."""
        buffers, count, stop = self.program.buffers, len(rows[0]), threading.Event()
        constants, outputs = buffers.shared(shared), buffers.outputs(count)
        matrices, each = buffers.inputs(rows, count) + outputs, whole_warps(-(-count // len(gpus)))
        # Shares are whole warps, so a small batch may leave some GPUs none.
        shares = [
            _Share(self, gpu, constants, [m[first : first + each] for m in matrices], stop)
            for gpu, first in zip(gpus, range(0, count, each), strict=False)
        ]
        told, advance = 0, advance or (lambda rows: None)
        with futures.ThreadPoolExecutor(len(shares), "neurodyn-cuda") as pool:
            try:
                waiting = {pool.submit(share.run) for share in shares}
                # This thread only waits, since Python hears Ctrl-C nowhere else.
                while waiting:
                    ended, waiting = futures.wait(waiting, _POLL, futures.FIRST_EXCEPTION)
                    for job in ended:
                        job.result()
                    finished = sum(share.finished for share in shares)
                    advance(finished - told)
                    told = finished
            finally:
                stop.set()
        return buffers.finished(outputs)


class _Share:
    """One GPU's rows. `matrices` has those of each input, and then room for each result."""

    def __init__(
        self,
        kernel: Kernel,
        gpu: Gpu,
        constants: np.ndarray,
        matrices: list[np.ndarray],
        stop: threading.Event,
    ) -> None:
        self.kernel, self.program, self.gpu = kernel, kernel.program, gpu
        self.constants, self.matrices, self.stop = constants, matrices, stop
        self.finished = 0

    def run(self) -> None:
        """In chunks that fit the free memory. They are halved if another program takes it."""
        program, first, count = self.program, 0, len(self.matrices[0])
        warp_bytes = program.work_size + WARP * sum(program.row_bytes)
        with self.gpu.current():
            warps = max(int(_MEMORY_SHARE * free_bytes()) // warp_bytes, 1)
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
        program, functions, room = self.program, self.kernel.load(self.gpu), whole_warps(rows)
        control = np.zeros(ACTIVE + 1, COUNT)
        given = dict(shared=self.constants, tables=program.tables, control=control)
        sizes = {name: array.nbytes for name, array in given.items()}
        sizes |= dict(space=room // WARP * program.work_size, arrays=room * sum(program.row_bytes))
        with contextlib.ExitStack() as stack:
            address = {name: stack.enter_context(allocated(sizes[name])) for name in POINTERS}
            stream = stack.enter_context(Stream())

            def launch(name: str, passes: int = 0) -> None:
                arguments = address | dict(rows=rows, passes=passes)
                words = [arguments[parameter] for parameter in (*POINTERS, *COUNTS)]
                stream.launch(functions[name], -(-rows // BLOCK), BLOCK, words)
                self._wait(stream, name, address["control"])

            offsets = itertools.accumulate(program.row_bytes[:-1], initial=0)
            places = [
                (address["arrays"] + room * offset, matrix[first : first + rows])
                for offset, matrix in zip(offsets, self.matrices, strict=True)
            ]
            inputs = len(program.buffers.row)
            for place, array in [(address[name], given[name]) for name in given] + places[:inputs]:
                stream.write(place, array)
            launch("begin")
            active = rows if "advance" in functions else 0
            passes = _FIRST_PASSES
            while active:
                counter, begun = address["control"] + ACTIVE * COUNT.itemsize, time.perf_counter()
                stream.write(counter, np.zeros(1, COUNT))
                launch("advance", passes)
                stream.read(address["control"], control)
                active = int(control[ACTIVE])
                self.finished = max(self.finished, first + rows - active)
                growth = min(_LAUNCH_SECONDS / (time.perf_counter() - begun), _GROWTH)
                passes = max(int(passes * growth), 1)
            launch("finish")
            for place, array in places[inputs:]:
                stream.read(place, array)

    def _wait(self, stream: Stream, name: str, control: int) -> None:
        """Wait for a launch. If the caller has left, end the kernel's loops, and raise."""
        while stream.is_busy() and not self.stop.wait(_PAUSE):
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
