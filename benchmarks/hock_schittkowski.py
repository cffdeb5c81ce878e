"""solve(problem) against SLSQP on sif2jax's Hock–Schittkowski problems."""

import argparse
import re
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from _reference import kkt_residual
from _timing import header, row
from jax.flatten_util import ravel_pytree
from scipy.optimize import Bounds, OptimizeResult, minimize

import neurodyn as nd


def run(case: Any) -> tuple[bool, bool, float]:
    """Whether each solver reached the listed optimum, and the independent check of our success."""
    x0, optimum = np.asarray(case.y0, float), float(case.expected_objective_value)
    bounds = getattr(case, "bounds", None) or (-np.inf, np.inf)
    bounds = tuple(np.broadcast_to(np.asarray(side, float), x0.shape) for side in bounds)

    def side(index: int, sign: int) -> Callable:
        rows = lambda x: case.constraint(x)[index] if hasattr(case, "constraint") else None
        return lambda x: sign * jnp.concatenate([x[:0], ravel_pytree(rows(x))[0]])

    f, h, g = lambda x: case.objective(x, case.args), side(0, 1), side(1, -1)
    compiled = jax.jit(lambda x: [(fn(x), jax.jacrev(fn)(x)) for fn in (f, h, g)])
    at = lambda x: jax.tree.map(np.array, compiled(x))

    def reached(x: np.ndarray) -> bool:
        (value, _), (eq, _), (ineq, _) = at(x)
        breach = np.r_[np.abs(eq), ineq, bounds[0] - x, x - bounds[1]].max()
        return bool(breach <= 1e-6 and abs(value - optimum) <= 1e-5 * max(1, abs(optimum)))

    constraints = [
        dict(
            type=kind,
            fun=lambda x, i=i, s=s: s * at(x)[i][0],
            jac=lambda x, i=i, s=s: s * at(x)[i][1],
        )
        for kind, i, s in (("eq", 1, 1), ("ineq", 2, -1))
        if at(x0)[i][0].size
    ]
    options = dict(maxiter=1000, ftol=1e-10)
    peer = OptimizeResult(x=x0, fun=np.nan)
    # SLSQP takes no more equalities than variables, and SciPy's corrupts its memory on HS25NE.
    if at(x0)[1][0].size <= x0.size:
        peer = minimize(
            lambda x: at(x)[0],
            x0,
            jac=True,
            method="SLSQP",
            bounds=Bounds(*bounds),
            constraints=constraints,
            options=options,
        )
    ours = nd.solve(nd.Problem(f, h, g, bounds), x0)
    x = np.asarray(ours.x)
    (_, gradient), eq, ineq = at(x)
    residual = kkt_residual(x, gradient, eq, ineq, bounds) if ours.success else 0.0
    hits = bool(ours.success) and reached(x), reached(peer.x)
    if not all(hits) or residual > 1e-6:
        values = (f"{float(value):.8g}" for value in (optimum, peer.fun, ours.objective))
        row(case.name, *values, ours.status, ours.steps, f"{residual:.0e}", *hits)
    jax.clear_caches()
    return *hits, residual


def report(cases: list) -> None:
    header(
        "problem",
        "listed",
        "SLSQP",
        "solve",
        "status",
        "steps",
        "independent KKT check",
        "solve reached it",
        "SLSQP did",
    )
    ours, peer, residuals = zip(*map(run, cases), strict=True)
    print(f"\nOf {len(cases)} problems, solve reached {sum(ours)} and SLSQP {sum(peer)}.")
    print(f"Worst independent check of a success: {max(residuals):.0e}.")


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    import sif2jax

    cases = {case.name: case for case in sif2jax.problems if re.match(r"HS\d", case.name)}
    del cases["HS105"]  # Its objective is a long Python loop, which takes minutes to compile.
    report([case for case in cases.values() if case.expected_objective_value is not None])


if __name__ == "__main__":
    main()
