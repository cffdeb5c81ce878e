"""The registers, stack and compile time of a study's CUDA kernels. It needs no GPU.

NVIDIA's assembler, ptxas, comes from the package nvidia-cuda-nvcc. A driver runs the same
compiler when it loads a kernel.
"""

import argparse
import importlib.metadata
import os
import re
import subprocess
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from _timing import header, row, timed
from study import chain

import neurodyn as nd
from neurodyn.batching._chunks import by_xla
from neurodyn.batching._runs import make_settings, spread_over
from neurodyn.compiler.cuda._kernel import CudaKernel
from neurodyn.drivers import program_for, split_shared, traced
from neurodyn.integrate._current import current
from neurodyn.lyapunov import DecreaseCondition
from neurodyn.studies._one_start import measure_start
from neurodyn.studies._predictions import start_program


class Assembled(NamedTuple):
    registers: int
    stack: int
    """Bytes of local memory for each thread, which include what was spilled from registers."""


def assemble(ptx: bytes, architecture: str = "sm_90") -> Assembled:
    package = importlib.metadata.distribution("nvidia-cuda-nvcc")
    ptxas = next(file.locate() for file in package.files or () if file.name == "ptxas")
    command = [ptxas, "-v", "-arch", architecture, "-o", os.devnull, "/dev/stdin"]
    done = subprocess.run(command, input=ptx, capture_output=True)
    report = done.stderr.decode()
    if done.returncode:
        raise RuntimeError(report)
    number = lambda unit: max(map(int, re.findall(rf"(\d+) {unit}", report)))
    return Assembled(number("registers"), number("bytes stack frame"))


def arguments(network: Any, starts: np.ndarray, t1: Any, diagnostics: bool) -> tuple:
    """The function that a study runs for each start, and its arguments as `by_xla` takes them."""
    settings = spread_over(network, make_settings(t1, None, None, None), starts)
    shared = current(network, starts[0]), settings, DecreaseCondition() if diagnostics else None
    one = start_program(shared[0], starts[0]) if diagnostics else measure_start
    return one, *split_shared(shared), starts


def kernel_of(job: tuple) -> CudaKernel:
    return CudaKernel(traced(program_for(*job))[0], len(jax.tree.leaves(job[2])))


def measure(name: str, network: Any, starts: np.ndarray, t1: Any, diagnostics: bool) -> None:
    begin = time.perf_counter()
    job = arguments(network, starts, t1, diagnostics)
    traced(program_for(*job))
    tracing = time.perf_counter() - begin
    writing = timed(lambda: kernel_of(job), 0)
    assembling = timed(lambda: {k: assemble(ptx) for k, ptx in writing.result.ptx.items()}, 0)
    checking = timed(lambda: by_xla(*job, len(starts), brief=True), 0)
    times = (tracing, writing.first, assembling.first, checking.first)
    shown = (name, t1 or "none", "yes" if diagnostics else "no")
    row(*shown, *assembling.result["advance"], *(f"{seconds:.1f}" for seconds in times))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--float32", action="store_true")
    jax.config.update("jax_enable_x64", not parser.parse_args().float32)
    example, rng = nd.examples.load("cubic-sphere"), np.random.default_rng(0)
    cases = [("3: cubic-sphere", example.network, example.starts(0, 64), t1) for t1 in (9.0, None)]
    cases += [(str(n), chain(n), rng.uniform(-1, 1, (64, n)), 9.0) for n in (8, 16, 32)]
    stages = ("tracing, s", "writing PTX, s", "ptxas, s", "XLA's trial runs, s")
    header("states", "t1", "diagnostics", "step loop's registers", "its stack, bytes", *stages)
    for name, network, starts, t1 in cases:
        for diagnostics in (False, True):
            measure(name, network, np.asarray(starts, jax.numpy.zeros(0).dtype), t1, diagnostics)


if __name__ == "__main__":
    main()
