"""Stiff studies against a loop over SLSQP."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
from _timing import header, row, timed
from scipy.optimize import minimize

import neurodyn as nd

REPEATS = 5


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
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    header("study", "µs a start", "solved", "median steps")
    studies = cases()
    for name, (network, starts) in studies.items():
        run = timed(functools.partial(nd.study, network, starts, diagnostics=False), REPEATS)
        solved, steps = run.result.success.mean(), np.median(run.result.steps)
        row(name, f"{1e6 * run.later / len(starts):.0f}", f"{solved:.0%}", f"{steps:.0f}")
    loop = slsqp(studies["HS71, AugmentedLagrangian"][1][:200])
    row("HS71, a loop over SLSQP", f"{loop:.0f}", "", "")


if __name__ == "__main__":
    main()
