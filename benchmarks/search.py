"""The searches against random numbers, SciPy's global solvers and CMA-ES."""

import argparse
import time
from collections.abc import Callable

import cma
import jax
import numpy as np
from _reference import PLANE, least_rastrigin_on_plane
from _timing import header, row
from scipy.optimize import differential_evolution, dual_annealing

import neurodyn as nd

# The peers get plain NumPy, which is faster for them than calling JAX.
FUNCTIONS = {
    "rastrigin": lambda x: np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x)),
    "schwefel": lambda x: -np.sum(x * np.sin(np.sqrt(np.abs(x)))),
    "easom": lambda x: -np.cos(x[0]) * np.cos(x[1]) * np.exp(-np.sum((x - np.pi) ** 2)),
}


def solvers(example: nd.examples.Example) -> dict[str, Callable]:
    """Each takes a seed, and returns the best value and the evaluations."""
    f, (lower, upper) = FUNCTIONS[example.name], np.array(example.problem.bounds)

    def ours(search: Callable = nd.chaos_search, **options: str) -> Callable:
        def run(seed: int) -> tuple:
            found = search(example.problem.objective, (lower, upper), seed, **options)
            return float(found.objective), int(found.evaluations)

        run(0)
        return run

    def scipy(solver: Callable) -> Callable:
        return lambda seed: ((found := solver(f, np.c_[lower, upper], rng=seed)).fun, found.nfev)

    def cma_es(seed: int) -> tuple:
        start = np.random.default_rng(seed).uniform(lower, upper)
        options = dict(bounds=[lower, upper], seed=seed + 1, verbose=-9, verb_log=0)
        found = cma.fmin2(f, start, np.ptp([lower, upper]) / 4, options)[1].result
        return found.fbest, found.evaluations

    return {
        "evolutionary_search": ours(nd.evolutionary_search),
        "chaos_search": ours(),
        "its baseline": ours(method="baseline"),
        "uniform numbers": ours(method="random"),
        "dual_annealing": scipy(dual_annealing),
        "differential_evolution": scipy(differential_evolution),
        "CMA-ES": cma_es,
    }


def collaborative(keys: int) -> None:
    example, least = nd.examples.load("rastrigin", 5), least_rastrigin_on_plane()
    problem = nd.Problem(example.problem.objective, eq=lambda x: PLANE @ x - 4.2)
    network = nd.GradientProjection(problem, mu=0.01)
    single = nd.study(network, example.starts(0, 2000), diagnostics=False).objective
    found = np.array(
        [
            nd.collaborative_search(network, example.problem.bounds, key).objective
            for key in range(keys)
        ]
    )
    alone, together = ((np.abs(values - least) < 1e-5).sum() for values in (single, found))
    print(f"\nRastrigin on a plane in five dimensions: single starts {alone} of 2000;")
    print(f"collaborative_search {together} of {keys}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="in two dimensions; a quarter in ten")
    seeds = parser.parse_args().seeds
    jax.config.update("jax_enable_x64", True)
    header(
        "problem", "method", "hits to 1e-4", "evaluations", "ms a run", "ms to 99%, with restarts"
    )
    for name, n in [(name, 2) for name in FUNCTIONS] + [("rastrigin", 10), ("schwefel", 10)]:
        example, count = nd.examples.load(name, n), seeds if n == 2 else max(seeds // 4, 1)
        for method, run in solvers(example).items():
            begin = time.perf_counter()
            values, evaluations = np.array([run(seed) for seed in range(count)]).T
            each = 1e3 * (time.perf_counter() - begin) / count
            hits = int((np.abs(values - example.objective) < 1e-4).sum())
            runs = (
                1
                if hits == count
                else np.ceil(np.log(0.01) / np.log1p(-hits / count))
                if hits
                else 0
            )
            sure = f"{runs * each:,.0f}" if hits else "never"
            row(
                f"{name}, {n}",
                method,
                f"{hits} of {count}",
                f"{evaluations.mean():,.0f}",
                f"{each:,.0f}",
                sure,
            )
    collaborative(5 * seeds)


if __name__ == "__main__":
    main()
