"""How long a user waits: after an edit, for a first call, for the command, and after Ctrl-C.

The unit is the CPU time that plain diffrax takes to trace, compile and run 1,000 starts.
"""

import gc
import io
import itertools
import os
import resource
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from _timing import header, row
from study import baseline

import neurodyn as nd

ROUNDS = 5
STARTS = np.random.default_rng(0).normal(size=(1000, 3))
STUDY = [sys.executable, "-m", "neurodyn", "study", "cubic-sphere", "--starts"]
_edits = itertools.count(1)


def edited() -> nd.GradientProjection:
    """A network whose objective is a formula that has not been seen before."""
    k, centre = next(_edits), jnp.array([1.0, 2, 3])
    term = (lambda x: x[0] ** 4, lambda x: jnp.sin(x[1]) * x[2], lambda x: jnp.exp(x @ centre / 9))
    objective = lambda x: jnp.sum((x - centre) ** 2) + term[k % 3](x) / (10 + k)
    return nd.GradientProjection(nd.Problem(objective, eq=lambda x: x @ x - 1))


def cpu_seconds(call: Callable[[], object]) -> float:
    """Those of this process, and of any that it waits for."""
    used = lambda: time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    begin = used()
    jax.block_until_ready(call())
    return used() - begin


def unit() -> float:
    return cpu_seconds(lambda: baseline(edited(), 9.0)(STARTS))


def after_an_edit() -> None:
    studies = []
    calls = {
        "`study` of 1,000 starts": lambda: studies.append(nd.study(edited(), STARTS)),
        "its `to_pandas()`": lambda: studies[-1].to_pandas(),
        "its plot, built": lambda: nd.plot.study(studies[-1]),
        "and rendered": lambda: (plt.savefig(io.BytesIO()), plt.close()),
        "`solve`": lambda: nd.solve(edited().problem, STARTS[0]),
        "`simulate`": lambda: nd.simulate(edited(), STARTS[0], np.linspace(0, 9, 100)),
        "`sweep` of 6 cells and 1,000 starts": lambda: nd.sweep(
            edited(), STARTS, dict(mu=[1, 2, 3], rho=[1, 2])
        ),
        "`compare`, one start": lambda: nd.compare([edited()], STARTS[0]),
        "`compare`, 1,000 starts": lambda: nd.compare([edited()], starts=STARTS),
    }
    rounds = [[unit(), *map(cpu_seconds, calls.values())] for _ in range(1 + ROUNDS)]
    one, *later = np.median(rounds[1:], 0)
    header("call", "the first time, units", "after an edit")
    for name, first, own in zip(calls, rounds[0][1:], later, strict=True):
        row(name, f"{first / one:.1f}", f"{own / one:.2f}")
    print(f"\nThe unit is {one:.2f} s.")


def first_qp() -> jax.Array:
    root, G = np.random.default_rng(0).normal(size=(2, 7, 7))
    return nd.solve(nd.QuadraticProgram(root @ root.T, root[0], G, np.ones(7), np.ones(7), 1)).x


def first_portfolio() -> object:
    returns = np.random.default_rng(0).normal(0.01, 0.05, (60, 9))
    return nd.portfolio.optimize(nd.portfolio.estimate(returns), target=0.01)


def first_jacobian() -> jax.Array:
    layer = lambda q: nd.solve(nd.QuadraticProgram(np.eye(2), q, -np.eye(2), 0, np.ones(2), 1)).x
    return jax.jit(jax.vmap(jax.jacrev(layer)))(STARTS[:100, :2])


FIRST_CALLS = {
    "a QP of 7 variables": first_qp,
    "`portfolio.optimize`, 9 assets": first_portfolio,
    "a QP layer's Jacobian under `jit(vmap(...))`": first_jacobian,
}


def in_a_new_process() -> None:
    header("in a new process, with no cache", "units")
    for name in FIRST_CALLS:
        ratios = [
            float(subprocess.check_output([sys.executable, __file__, name])) for _ in range(3)
        ]
        row(name, f"{statistics.median(ratios):.1f}")


def command_round() -> list[float]:
    readme = [*STUDY, "10000", "--plot", "study.png"]
    commands = [sys.executable, "-c", "import diffrax, matplotlib.pyplot"], readme, readme
    with tempfile.TemporaryDirectory() as folder:
        options = dict(cwd=folder, env=os.environ | dict(NEURODYN_CACHE=folder))
        return [cpu_seconds(lambda c=c: subprocess.check_output(c, **options)) for c in commands]


def to_stop(after: float) -> float:
    command = [*STUDY, "1e8", "--summary-only", "--no-cache"]
    # A shell starts a background job with Ctrl-C ignored, and a child would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, stderr=subprocess.PIPE) as study:
        time.sleep(after)
        begin = time.perf_counter()
        study.send_signal(signal.SIGINT)
        try:
            study.communicate(timeout=30)
        finally:
            study.kill()
        return time.perf_counter() - begin


def the_command() -> None:
    times = np.median([command_round() for _ in range(ROUNDS)], 0)
    header("command", "CPU seconds", "multiple of the imports")
    names = ("the imports alone", "the README's, the first time", "the README's, after that")
    for name, own in zip(names, times, strict=True):
        row(name, f"{own:.1f}", f"{own / times[0]:.2f}×")
    # These land in tracing, in LLVM and in the kernel.
    slowest = max(to_stop(factor * times[0]) for factor in (1.2, 1.5, 1.8, 3))
    print(f"\nFrom Ctrl-C to the exit takes {slowest:.1f} s at worst.")


def memory() -> None:
    header("edits", "resident memory, MB")
    for count in range(1, 301):
        network = edited()
        nd.study(network, STARTS[:100]).to_pandas(), nd.solve(network.problem, STARTS[0])
        if count % 100 == 0:
            gc.collect()
            row(
                count,
                int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(os.getpid())])) // 1024,
            )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    plt.switch_backend("agg")
    if len(sys.argv) > 1:
        nd.portfolio  # noqa: B018 (an import is no part of the call)
        print(cpu_seconds(FIRST_CALLS[sys.argv[1]]) / statistics.median(unit() for _ in range(3)))
        return
    after_an_edit()
    in_a_new_process()
    the_command()
    memory()


if __name__ == "__main__":
    main()
