"""`solve` on Hock–Schittkowski 71: one start, and a batch against a loop over SLSQP."""

import argparse

import jax
import numpy as np
from _timing import header, in_turns, row, timed
from scipy.optimize import minimize

import neurodyn as nd

REPEATS = 3
STARTS = 1_000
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
        repeats=REPEATS,
    )
    header(f"{STARTS:,} starts", "µs a start", "fraction of the loop's time", "solved")
    for name, own in ("vmap(solve)", ours), ("SLSQP, with compiled derivatives", loop):
        each, ratio = 1e6 * own.later / STARTS, own.later / loop.later
        row(name, f"{each:.0f}", f"{ratio:.2f}", f"{np.mean(own.result):.1%}")


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    problem = nd.Problem(*FUNCTIONS, bounds=(1.0, 5.0))
    one = timed(lambda: nd.solve(problem, [1.0, 5, 5, 1]), 51)
    print(f"From one start, the first call takes {one.first:.1f} s", end=" ")
    print(f"and later calls {1e3 * one.later:.1f} ms.")
    batch(problem)


if __name__ == "__main__":
    main()
