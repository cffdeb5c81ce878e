"""One command for a machine with a GPU: the self-test, and then the speed of large studies.

It times cubic-sphere and a problem of 16 variables in float64: by plain jit(vmap(diffeqsolve)) and
by a study on JAX's default device, by the CUDA kernel, and by the native kernel on the CPU. With no
GPU it runs small sizes on the CPU.
"""

import argparse
import faulthandler
import subprocess
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from _timing import header, row, timed
from study import ATOL, RTOL, baseline, chain

import neurodyn as nd
from neurodyn.compiler.cuda._driver import CudaError, local_gpus

GPU_SIZES, CPU_SIZES = (10**4, 10**5, 10**6, 10**7), (10**3, 10**4)
# Seconds from the start: the self-test's limit, when the last run should end, and a hard stop.
SELFTEST_LIMIT, LAST_RUN, HARD_STOP = 300, 450, 475
# A run that is shorter than this many seconds is repeated.
BRIEF = 0.5
# End points that are this near are the same.
SAME = 1e-5


class Case(NamedTuple):
    name: str
    network: nd.GradientProjection
    draw: Callable[[int], np.ndarray]
    t1: float


Method = Callable[[Case, np.ndarray], Callable[[], np.ndarray]]
"""It takes the starts, and returns a call that has been compiled for them."""


def selftest() -> bool:
    """In its own process, which has freed the GPU before this one takes it."""
    command = [sys.executable, "-m", "neurodyn", "selftest", "--no-cache"]
    try:
        return subprocess.run(command, timeout=SELFTEST_LIMIT).returncode == 0
    except subprocess.TimeoutExpired:
        print(f"The self-test did not end within {SELFTEST_LIMIT} s.", flush=True)
        return False


def plain_vmap(case: Case, starts: np.ndarray) -> Callable[[], np.ndarray]:
    compiled = baseline(case.network, case.t1).lower(starts).compile()
    return lambda: np.asarray(compiled(starts))


def study_by(backend: str, platform: str | None) -> Method:
    def run(case: Case, starts: np.ndarray) -> np.ndarray:
        options = dict(rtol=RTOL, atol=ATOL, diagnostics=False, progress=False, backend=backend)
        with jax.default_device(platform):
            return nd.study(case.network, starts, case.t1, **options).x

    def prepare(case: Case, starts: np.ndarray) -> Callable[[], np.ndarray]:
        run(case, starts[: CPU_SIZES[0]])
        return lambda: run(case, starts)

    return prepare


def available_methods() -> dict[str, Method]:
    methods = {
        "plain vmap": plain_vmap,
        "study on XLA": study_by("xla", None),
        "CPU kernel": study_by("native", "cpu"),
    }
    try:
        print(f"The CUDA kernel runs on {', '.join(gpu.name for gpu in local_gpus())}.")
    except CudaError as error:
        print(f"The CUDA kernel is left out: {error}")
        return methods
    return methods | {"CUDA kernel": study_by("cuda", None)}


def measure(case: Case, methods: dict[str, Method], sizes: tuple, deadline: float) -> bool:
    """Print a row for each size. Returns whether the methods agreed on the end points."""
    print(f"\n{case.name}")
    compiling: dict[str, float] = {}
    per_start, agreed = dict.fromkeys(methods, 0.0), True
    ratios = [f"{name} over plain vmap" for name in list(methods)[1:]]
    header("starts", *(f"{name}, µs a start" for name in methods), *ratios, "ends that agree")
    for size in sizes:
        starts, ends = case.draw(size), {}
        for name, prepare in methods.items():
            if time.monotonic() + per_start[name] * size < deadline:
                begin, call = time.monotonic(), prepare(case, starts)
                compiling.setdefault(name, time.monotonic() - begin)
                timing = timed(call, 0)
                timing = timed(call) if timing.first < BRIEF else timing
                per_start[name], ends[name] = timing.later / size, timing.result
        times = [per_start[name] if name in ends else np.nan for name in methods]
        fraction = np.mean(np.ptp([*ends.values()], 0).max(1) < SAME) if len(ends) > 1 else np.nan
        # A start on the edge of a basin may end on either side.
        agreed &= not fraction < 0.999
        show = lambda value, form: "no time" if np.isnan(value) else form.format(value)
        row(
            f"{size:,}",
            *(show(1e6 * each, "{:.3g}") for each in times),
            *(show(times[0] / each, "{:.3g}× as fast") for each in times[1:]),
            show(fraction, "{:.3%}"),
        )
    print("\nFirst calls:", ", ".join(f"{name} {s:.1f} s" for name, s in compiling.items()))
    return agreed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--no-selftest", action="store_true", help="only time the studies")
    options, begin = parser.parse_args(), time.monotonic()
    # If anything hangs, this shows where, and exits.
    faulthandler.dump_traceback_later(HARD_STOP, exit=True)
    passed = options.no_selftest or selftest()
    jax.config.update("jax_enable_x64", True)
    devices = jax.local_devices()
    print(f"\nJAX {jax.__version__} on {len(devices)} × {devices[0].device_kind}", flush=True)
    example, methods = nd.examples.load("cubic-sphere"), available_methods()
    draw = lambda size: np.asarray(example.starts(0, size))
    cube = lambda size: np.random.default_rng(0).uniform(-1, 1, (size, 16))
    sphere = Case("cubic-sphere", example.network, draw, example.t1)
    sizes, end = CPU_SIZES if devices[0].platform == "cpu" else GPU_SIZES, begin + LAST_RUN
    # The first case has half of the time that is left. The second leaves out the largest size.
    agreed = measure(sphere, methods, sizes, (time.monotonic() + end) / 2)
    agreed &= measure(Case("16 variables", chain(16), cube, 9.0), methods, sizes[:-1], end)
    print(f"\nIt took {time.monotonic() - begin:.0f} s.")
    return 0 if passed and agreed else 1


if __name__ == "__main__":
    sys.exit(main())
