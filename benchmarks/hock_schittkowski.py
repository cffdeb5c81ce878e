"""solve(problem) against SLSQP and IPOPT, on sif2jax's Hock–Schittkowski problems."""

import argparse
import re
from collections.abc import Callable
from typing import Any

import ipyopt
import jax
import jax.numpy as jnp
import numpy as np
from _reference import kkt_residual
from _timing import header, row, timed
from jax.flatten_util import ravel_pytree
from scipy.optimize import Bounds, minimize

import neurodyn as nd
from neurodyn.compiler._reroll import rerolled

SOLVERS = ("solve", "SLSQP", "IPOPT")


class Case:
    """min f subject to h = 0, g ≤ 0 and bounds, with exact derivatives for the other solvers."""

    def __init__(self, source: Any) -> None:
        self.x0 = np.asarray(source.y0, float)
        bounds = getattr(source, "bounds", None) or (-np.inf, np.inf)
        self.bounds = tuple(np.asarray(side, float) + 0 * self.x0 for side in bounds)

        def side(index: int, sign: int) -> Callable:
            rows = lambda x: source.constraint(x)[index] if hasattr(source, "constraint") else None
            return lambda x: sign * jnp.concatenate([x[:0], ravel_pytree(rows(x))[0]])

        self.functions = f, h, g = (
            lambda x: source.objective(x, source.args),
            side(0, 1),
            side(1, -1),
        )
        self.m = jax.eval_shape(h, self.x0).size
        # Or HS105's Hessian would never compile.
        every = lambda x: rerolled(lambda: jnp.concatenate([f(x)[None], h(x), g(x)]))
        self._first = jax.jit(lambda x: (every(x), jax.jacrev(every)(x)))
        self.hessian = jax.jit(jax.hessian(lambda x, weights: weights @ every(x)))

    def at(self, x: np.ndarray, rows: Any) -> list[np.ndarray]:
        """Values and slopes. Row 0 is f, and then come h and g."""
        return [np.array(part)[rows] for part in self._first(x)]

    def value(self, x: np.ndarray) -> float:
        """f, or infinity at a point that is not feasible to 1e-6."""
        f, h, g = np.split(self.at(x, ...)[0], [1, 1 + self.m])
        violation = np.r_[np.abs(h), g, self.bounds[0] - x, x - self.bounds[1]].max()
        return float(f[0]) if violation <= 1e-6 and np.isfinite(f[0]) else np.inf

    def residual(self, x: np.ndarray) -> float:
        eq, ineq = self.at(x, slice(1, 1 + self.m)), self.at(x, slice(1 + self.m, None))
        return kkt_residual(x, self.at(x, 0)[1], eq, ineq, self.bounds)


def slsqp(case: Case) -> np.ndarray:
    # It takes no more equalities than variables, and SciPy's corrupts its memory on HS25NE.
    if case.m > case.x0.size:
        return case.x0
    part = lambda rows, i: lambda x: -case.at(x, rows)[i]
    sides = ("eq", slice(1, 1 + case.m)), ("ineq", slice(1 + case.m, None))
    constraints = [
        dict(type=kind, fun=part(rows, 0), jac=part(rows, 1))
        for kind, rows in sides
        if case.at(case.x0, rows)[0].size
    ]
    given = dict(jac=True, bounds=Bounds(*case.bounds), constraints=constraints, method="SLSQP")
    return minimize(case.at, case.x0, (0,), options=dict(maxiter=1000, ftol=1e-10), **given).x


def ipopt(case: Case) -> np.ndarray:
    rows, n = slice(1, None), case.x0.size
    k, lower = case.at(case.x0, rows)[0].size, np.tril_indices(n)

    def into(fn: Callable) -> Callable:
        return lambda *args: np.copyto(args[-1], np.ravel(fn(*args[:-1]))) or args[-1]

    problem = ipyopt.Problem(
        n,
        *case.bounds,
        k,
        np.where(np.arange(k) < case.m, 0, -np.inf),
        np.zeros(k),
        tuple(np.indices((k, n)).reshape(2, -1)),
        lower,
        lambda x: float(case.at(x, 0)[0]),
        into(lambda x: case.at(x, 0)[1]),
        into(lambda x: case.at(x, rows)[0]),
        into(lambda x: case.at(x, rows)[1]),
        into(lambda x, w, weight: np.asarray(case.hessian(x, np.r_[weight, w]))[lower]),
        # By default it relaxes each bound, and can end just outside it.
        ipopt_options=dict(print_level=0, sb="yes", bound_relax_factor=0.0),
    )
    return problem.solve(case.x0.copy())[0]


def run(source: Any) -> tuple:
    """Whether each solver solved it; and our steps, our seconds and the check of a success."""
    case = Case(source)
    seconds, _, ours = timed(lambda: nd.solve(nd.Problem(*case.functions, case.bounds), case.x0), 0)
    x = np.asarray(ours.x)
    values = np.array([case.value(point) for point in (x, slsqp(case), ipopt(case))])
    values[0] = values[0] if ours.success else np.inf
    hits = (values < np.inf) & (values <= values.min() + 1e-5 * max(1, abs(values.min())))
    if not hits.all():
        shown = (f"{value:.8g}" + " ✓" * int(hit) for value, hit in zip(values, hits, strict=True))
        row(source.name, *shown, ours.status)
    residual = case.residual(x) if ours.success else 0.0
    jax.clear_caches()
    return *hits, int(ours.steps), seconds, residual


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--names", default=r"HS\d", help="a pattern, for other problems of CUTEst")
    pattern = parser.parse_args().names
    jax.config.update("jax_enable_x64", True)
    import sif2jax

    sources = list({s.name: s for s in sif2jax.problems if re.match(pattern, s.name)}.values())
    header("problem", *SOLVERS, "status")
    *hits, steps, seconds, residuals = zip(*map(run, sources), strict=True)
    counts = ", ".join(f"{name} {sum(own)}" for name, own in zip(SOLVERS, hits, strict=True))
    print(f"\nSolved, of {len(sources)}: {counts}. Median steps: {np.median(steps):.0f}.")
    slowest = f"{max(seconds):.0f} s for {sources[np.argmax(seconds)].name}"
    print(f"A first call takes {np.median(seconds):.1f} s in the median, and at most {slowest}.")
    print(f"Worst independent check of a success: {max(residuals):.0e}.")


if __name__ == "__main__":
    main()
