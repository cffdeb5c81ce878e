"""Stiff studies against those of another checkout, and against a loop over SLSQP."""

import argparse
import functools
import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from _timing import header, row, timed
from scipy.optimize import minimize

import neurodyn as nd

TURNS = 5


@functools.cache
def cases() -> dict[str, tuple[nd.AbstractNetwork, np.ndarray]]:
    rng = np.random.default_rng(0)
    hs71 = nd.Problem(
        lambda x: x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2],
        eq=lambda x: x @ x - 40,
        ineq=lambda x: 25 - x[0] * x[1] * x[2] * x[3],
        bounds=(1.0, 5.0),
    )
    root, G = rng.normal(size=(4, 4)), rng.normal(size=(3, 4))
    P, q = root @ root.T + np.eye(4), 3 * rng.normal(size=4)
    qp = nd.QuadraticProgram(P, q, G=G, h=jnp.ones(3), A=np.ones((1, 4)), b=np.ones(1))
    box, around = rng.uniform(1, 5, (2_048, 4)), rng.uniform(-2, 2, (2_048, 4))
    found = {
        f"HS71, {c.__name__}": (c(hs71), box)
        for c in (nd.AugmentedLagrangian, nd.GradientProjection)
    }
    for cls in nd.FischerBurmeister, nd.ComplementarityNewton, nd.SafeGradientFlow, nd.PrimalDual:
        found[f"QP, {cls.__name__}"] = (cls(qp), around)
    kinked = nd.examples.load("least-deviation")
    found["least-deviation"] = (kinked.network, np.asarray(kinked.starts(0, 2_048)))
    return found


def measure(name: str, count: int) -> list[float]:
    """µs a start, the share solved, and the median number of steps."""
    network, starts = cases()[name]
    seconds, _, result = timed(lambda: nd.study(network, starts[:count], diagnostics=False), 0)
    return [1e6 * seconds / count, result.success.mean(), float(np.median(result.steps))]


def slsqp(starts: np.ndarray) -> float:
    """HS71 in plain NumPy with exact gradients, in µs a start."""
    f = lambda x: x[0] * x[3] * x[:3].sum() + x[2]
    slope = lambda x: np.array(
        [x[3] * (x[0] + x[:3].sum()), x[0] * x[3], x[0] * x[3] + 1, x[0] * x[:3].sum()]
    )
    rows = [
        dict(type="eq", fun=lambda x: x @ x - 40, jac=lambda x: 2 * x),
        dict(type="ineq", fun=lambda x: x.prod() - 25, jac=lambda x: x.prod() / x),
    ]
    options = dict(jac=slope, bounds=[(1, 5)] * 4, constraints=rows, method="SLSQP", tol=1e-8)
    return 1e6 * timed(lambda: [minimize(f, x, **options).fun for x in starts]).later / len(starts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", help="a folder that holds another version's `neurodyn/`")
    parser.add_argument(
        "--serve", action="store_true", help="time each case that is named on input"
    )
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.serve:
        for name in sys.stdin:
            print(json.dumps(measure(name.strip(), 128)), flush=True)
        return
    command, pipe = [sys.executable, __file__, options.checkout, "--serve"], subprocess.PIPE
    env = os.environ | dict(PYTHONPATH=options.checkout)
    header("study", "other, µs a start", "this one", "speed-up", "solved", "median steps")
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=env, text=True) as other:

        def in_turn(name: str) -> list:
            print(name, file=other.stdin, flush=True)
            return [json.loads(other.stdout.readline()), measure(name, 2_048)]

        for name in cases():
            old, new = np.median([in_turn(name) for _ in range(1 + TURNS)][1:], 0)
            both = f"{old[1]:.0%}, {new[1]:.0%}", f"{old[2]:.0f}, {new[2]:.0f}"
            row(name, f"{old[0]:.0f}", f"{new[0]:.0f}", f"{old[0] / new[0]:.1f}×", *both)
    loop = slsqp(cases()["HS71, AugmentedLagrangian"][1][:200])
    row("HS71, a loop over SLSQP", f"{loop:.0f}", *[""] * 4)


if __name__ == "__main__":
    main()
