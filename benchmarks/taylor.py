"""A study against the batch mode of heyoka, Biscani and Izzo's Taylor integrator, on every core."""

import copy
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import heyoka as hy
import jax
import numpy as np
from _timing import header, in_turns, row

import neurodyn as nd

STARTS, CORES = 20_480, len(os.sched_getaffinity(0))


def cubic_sphere() -> list:
    x = hy.make_vars("a", "b", "c")
    f = x[0] ** 3 + (x[0] - 2 * x[1]) ** 3 + hy.exp(x[0] + x[1])
    return projected(x, f, [(x, hy.sum([v**2 for v in x]) - 1)], 2.0)


def trig_box() -> list:
    x = hy.make_vars("a", "b", "c", "d")
    f = (x[0] * hy.cos(x[1]) - x[1] * hy.sin(x[0])) ** 2
    return projected(x, f, [(x[i::2], x[i] ** 2 + x[i + 2] ** 2 - 1) for i in (0, 1)], 10.0)


def projected(x: list, f: object, spheres: list, gain: float) -> list:
    """The field of `GradientProjection`, simplified by hand for spheres with no shared variable."""
    field = {}
    for own, h in spheres:
        slopes = [hy.diff(f, v) for v in own]
        along = hy.sum([v * slope for v, slope in zip(own, slopes, strict=True)])
        weight = (along - h / 2) / (h + 1)
        field |= {v: gain * (weight * v - slope) for v, slope in zip(own, slopes, strict=True)}
    return [(v, field[v]) for v in x]


def taylor(system: list, starts: np.ndarray, t1: float, tol: float, lanes: int) -> Callable:
    first = hy.taylor_adaptive_batch(system, np.ones((len(system), lanes)), tol=tol)
    integrators = [copy.deepcopy(first) for _ in range(CORES)]

    def integrate(integrator: object, rows: np.ndarray) -> np.ndarray:
        ends = rows.reshape(-1, lanes, len(system)).copy()
        for group in ends:
            integrator.set_time(0.0)
            integrator.state[:] = group.T
            integrator.propagate_until(t1)
            group[:] = integrator.state.T
        return ends.reshape(rows.shape)

    def run() -> np.ndarray:
        with ThreadPoolExecutor(CORES) as pool:
            return np.concatenate(list(pool.map(integrate, integrators, np.split(starts, CORES))))

    return run


def compare(name: str, system: list) -> None:
    example = nd.examples.load(name)
    starts, t1 = np.asarray(example.starts(0, STARTS // 32 // CORES * 32 * CORES)), example.t1
    truth = taylor(system, starts, t1, 1e-15, 8)()
    runs = {"neurodyn": lambda: nd.study(example.network, starts, t1, diagnostics=False).x}
    error = lambda x: np.quantile(np.abs(x - truth).max(1), [0.5, 0.99])
    ours = error(runs["neurodyn"]())
    # heyoka gets the loosest tolerance at which its end points are as accurate as the study's.
    tols = (10.0**-digits for digits in range(3, 15))
    tol = next(tol for tol in tols if (error(taylor(system, starts, t1, tol, 8)()) <= ours).all())
    for own, lanes in (tol, 8), (tol, 16), (tol, 32), (1e-8, 8), (1e-8, 16):
        runs[f"heyoka at {own:.0e}, {lanes} lanes"] = taylor(system, starts, t1, own, lanes)
    timings = in_turns(*runs.values(), repeats=9)
    for solver, timing in zip(runs, timings, strict=True):
        times = f"{1e6 * timing.later / len(starts):.1f}", f"{timing.later / timings[0].later:.2f}×"
        row(name, solver, *times, *(f"{size:.0e}" for size in error(timing.result)))


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    header("problem", "solver", "µs a start", "against neurodyn", "median error", "99th percentile")
    compare("cubic-sphere", cubic_sphere())
    compare("trig-box", trig_box())


if __name__ == "__main__":
    main()
