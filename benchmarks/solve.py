"""`solve` on Hock–Schittkowski 71: the first call against another checkout's, and a batch."""

import argparse
import os
import statistics
import subprocess
import sys

import jax
import numpy as np
from _timing import header, in_turns, row, timed
from scipy.optimize import minimize

import neurodyn as nd

TURNS, STARTS = 3, 1_000
FUNCTIONS = (
    lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
    lambda x: x @ x - 40,
    lambda x: 25 - x[0] * x[1] * x[2] * x[3],
)


def batch(problem: nd.Problem) -> None:
    starts = np.random.default_rng(0).uniform(1, 5, (STARTS, 4))
    f, h, g = FUNCTIONS
    rows = [
        dict(type=kind, fun=jax.jit(fn), jac=jax.jit(jax.grad(fn)))
        for kind, fn in (("eq", h), ("ineq", lambda x: -g(x)))
    ]
    given = dict(jac=True, bounds=[(1, 5)] * 4, constraints=rows, method="SLSQP", tol=1e-8)
    both, many = jax.jit(jax.value_and_grad(f)), jax.jit(jax.vmap(lambda x: nd.solve(problem, x)))
    ours, loop = in_turns(
        lambda: many(starts).success,
        lambda: [minimize(both, x, **given).success for x in starts],
        repeats=TURNS,
    )
    header(f"{STARTS:,} starts", "µs a start", "share of the loop's time", "solved")
    for name, own in ("vmap(solve)", ours), ("SLSQP, with compiled derivatives", loop):
        each, share = 1e6 * own.later / STARTS, own.later / loop.later
        row(name, f"{each:.0f}", f"{share:.2f}", f"{np.mean(own.result):.1%}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", help="a folder that holds another version's `neurodyn/`")
    parser.add_argument("--once", action="store_true", help="print a first and a later call's time")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    problem = nd.Problem(*FUNCTIONS, bounds=(1.0, 5.0))
    if options.once:
        print(*timed(lambda: nd.solve(problem, [1.0, 5, 5, 1]), 51)[:2])
        return

    def once(**env: str) -> list[float]:
        command = [sys.executable, __file__, options.checkout, "--once"]
        return list(map(float, subprocess.check_output(command, env=os.environ | env).split()))

    turns = [(*once(PYTHONPATH=options.checkout), *once()) for _ in range(TURNS)]
    old_first, old_later, first, later = map(statistics.median, zip(*turns, strict=True))
    header("one start", "other", "this one", "ratio")
    row("first call", f"{old_first:.1f} s", f"{first:.1f} s", f"{first / old_first:.2f}")
    row("later", f"{1e3 * old_later:.1f} ms", f"{1e3 * later:.1f} ms", f"{later / old_later:.2f}")
    batch(problem)


if __name__ == "__main__":
    main()
