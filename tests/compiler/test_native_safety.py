"""Generated code stays inside its buffers and its stack, and stops when asked."""

import re
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kernels import EXACT, wild
from threadpoolctl import threadpool_info, threadpool_limits

from neurodyn.compiler.codegen import _layout
from neurodyn.compiler.native import _kernel, _program
from neurodyn.compiler.native._kernel import NativeKernel
from neurodyn.compiler.native._lapack import serial_blas
from neurodyn.compiler.native._target import host

MARGIN, PAINT = 2**16, 0xA5


@pytest.mark.parametrize("count", [1, 37])
def test_nothing_is_written_outside_the_buffers(monkeypatch, count):
    margins = []

    def guarded(size):
        whole = np.full(size + 2 * MARGIN + 64, PAINT, np.uint8)
        first = MARGIN + -whole.ctypes.data % 64
        whole[first : first + size] = 0
        margins.extend([whole[:first], whole[first + size :]])
        return whole[first : first + size]

    def empty(shape, dtype):
        return guarded(np.prod(shape) * np.dtype(dtype).itemsize).view(dtype).reshape(shape)

    def fn(a, b):
        names = [
            "gather",
            "rows",
            "along",
            "slice",
            "update",
            "set",
            "scatter",
            "switch",
            "while",
            "scan",
            "fori",
            "places",
        ]
        matrix = jnp.outer(a, b)
        dense = jnp.linalg.solve(matrix, a), jnp.linalg.pinv(matrix), jnp.linalg.qr(matrix)
        return [EXACT[name](a, b) for name in (*names, "scatter, many")], dense, a > b

    rows = [wild(np.random.default_rng(seed), (count, 11)) for seed in (1, 2)]
    kernel, before = (
        _kernel.NativeKernel.of(jax.make_jaxpr(fn)(rows[0][0], rows[1][0]), 0),
        np.copy(rows),
    )
    with monkeypatch.context() as patch:
        for module in _kernel, _layout:
            patch.setattr(module, "aligned", guarded)
        patch.setattr(np, "empty", empty)
        results = kernel([], rows, 2)
    assert len(margins) > 2 * len(results) and all((m == PAINT).all() for m in margins)
    assert np.array_equal(rows, before, equal_nan=True)


@pytest.mark.skipif(not host().is_x86, reason="it reads x86 assembly")
@pytest.mark.slow
def test_stack_frames_do_not_grow_with_the_program():
    def fn(x):
        # All 3,000 values are alive at once, which would be 190 kB on the stack.
        parts = [x * (k + 2) for k in range(1_000)]
        mean = sum(parts) / len(parts)
        return sum((part - mean) ** 2 for part in parts)

    sources = _program.NativeProgram(jax.make_jaxpr(fn)(np.ones(3)), 0, host()).sources
    assembly = "".join(host().assembly(source) for source in sources)
    frames = list(map(int, re.findall(r"subq\s+\$(\d+), %rsp", assembly)))
    assert frames and max(frames) < 64_000


ENDLESS = """
import jax, numpy as np, neurodyn as nd

class Circling(nd.AbstractNetwork):
    problem: nd.Problem
    __call__ = lambda self, t, x, args=None: x[::-1] * np.array([1, -1]) + x * (2 - x @ x)
    lyapunov = lambda self, t, x, equilibrium=None: x @ x

network = Circling(nd.Problem(lambda x: x @ x))
run = lambda t1: nd.study(
    network, np.ones((99, 2)), t1, diagnostics=False, max_steps=10**9, solver=diffrax.Tsit5()
)
run(1.0)
print("ready", flush=True)
try:
    run(1e12)
except KeyboardInterrupt:
    print("stopped", (run(30.0).time == 30).all(), flush=True)
"""


@pytest.mark.slow
def test_ctrl_c_stops_a_run_that_would_take_hours():
    script = "import signal, diffrax; signal.signal(2, signal.default_int_handler)" + ENDLESS
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as run:
        try:
            assert run.stdout.readline() == "ready\n"
            time.sleep(1)
            run.send_signal(signal.SIGINT)
            # The next study has the same threads, so it runs only if they have left the first.
            assert run.communicate(timeout=30)[0] == "stopped True\n"
        finally:
            run.kill()


def test_blas_is_serial_only_while_a_kernel_calls_lapack():
    a = np.eye(3)[None]
    kernel = NativeKernel.of(jax.make_jaxpr(jnp.linalg.eigvalsh)(a[0]), 0)
    threads = lambda: {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}
    with threadpool_limits(2, "blas"):
        before = threads()
        with serial_blas():
            kernel((), [a])
            assert threads() <= {1}
        assert threads() == before
