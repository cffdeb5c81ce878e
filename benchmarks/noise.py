"""A noisy study against plain jit(vmap(diffeqsolve)) at the same pathwise accuracy, in CPU time."""

import argparse
import time
from collections.abc import Callable
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
from _timing import header, in_turns, row
from jaxtyping import Array
from study import chain, plain_field

import neurodyn as nd

# Errors are measured on this many starts, against steps this many times shorter on the same path.
SAMPLE = 128
FINER = 8
# The resolution of the Brownian tree in diffrax's own examples.
USUAL_TOL = 1e-3


def baseline(field: Callable, sigma: float, t1: float, steps: int, tol: float | None) -> Callable:
    """Heun's method with fixed steps. With no `tol` its increments belong to no one path."""

    def one(x0: Array, key: Array) -> Array:
        if tol is None:
            path = diffrax.UnsafeBrownianPath(x0.shape, key)
        else:
            path = diffrax.VirtualBrownianTree(0, t1, tol, x0.shape, key)
        diagonal = lambda t, x, args: lineax.DiagonalLinearOperator(jnp.full_like(x, sigma))
        terms = diffrax.MultiTerm(diffrax.ODETerm(field), diffrax.ControlTerm(diagonal, path))
        options = dict(max_steps=steps + 1, throw=False)
        options |= dict(adjoint=diffrax.ForwardMode()) if tol is None else {}
        return diffrax.diffeqsolve(terms, diffrax.Heun(), 0, t1, t1 / steps, x0, **options).ys[0]

    return lambda starts: jax.vmap(one)(starts, jax.random.split(jax.random.key(0), len(starts)))


def median_error(x: np.ndarray, exact: np.ndarray) -> float:
    return float(np.median(np.nan_to_num(np.linalg.norm(x - exact, axis=1), nan=np.inf)))


def compare(name: str, network: nd.Noisy, field: Callable, starts: np.ndarray, t1: float) -> None:
    few, sigma = starts[:SAMPLE], float(network.sigma)
    coarse = nd.study(network, few, t1, key=0)
    steps = int(coarse.steps.mean())
    fine = nd.study(network, few, t1, key=0, max_step=t1 / (FINER * steps), max_steps=2**17 - 1)
    ours = median_error(coarse.x, fine.x)
    # The strong order is 1, so one trial gives the number of fixed steps for the same error.
    tol = t1 / (FINER * steps)
    trial, exact = (baseline(field, sigma, t1, n, tol)(few) for n in (steps, FINER * steps))
    fixed = round(steps * median_error(trial, exact) / ours)
    tols = USUAL_TOL, t1 / fixed, None
    part = starts[: len(starts) // 4]  # The baseline is slow, and more would spill from the cache.
    *theirs, study = in_turns(
        *(partial(jax.jit(baseline(field, sigma, t1, fixed, tol)), part) for tol in tols),
        lambda: nd.study(network, starts, t1, key=0),
        repeats=2,
        clock=time.process_time,
    )
    slow, fast = [1e6 * t.later / len(part) for t in theirs], 1e6 * study.later / len(starts)
    row(
        name,
        f"{len(starts):,}",
        f"{ours / np.nanmedian(coarse.scatter):.1%}",
        f"{fixed:,} / {steps:,}",
        f"{slow[0]:.0f}",
        f"{fast:.1f}",
        *(f"{each / fast:.1f}×" for each in slow),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=8_192)
    count, rng = parser.parse_args().starts, np.random.default_rng(0)
    jax.config.update("jax_enable_x64", True)
    header(
        "problem",
        "starts",
        "error / scatter",
        "steps, baseline / study",
        "baseline, µs a start",
        "study",
        "speed-up",
        "over the coarsest tree",
        "over `UnsafeBrownianPath`",
    )
    wells = lambda x: jnp.sum((x**2 - 1) ** 2) / 4 + x[0] * x[1] / 4
    for name, f, n, t1 in (
        ("Ornstein–Uhlenbeck", lambda x: x @ x, 1, 9.0),
        ("four wells", wells, 2, 9.0),
    ):
        network = nd.Noisy(nd.GradientProjection(nd.Problem(f), mu=1.0), 0.05)
        field = lambda t, x, args, f=f: -jax.grad(f)(x)
        compare(name, network, field, rng.uniform(-2, 2, (count, n)), t1)
    example = nd.examples.load("cubic-sphere")
    network, starts = nd.Noisy(example.network, 0.02), np.asarray(example.starts(0, count // 4))
    compare("cubic-sphere", network, plain_field(example.network), starts, example.t1)
    for n in 8, 32:
        starts = rng.uniform(-1, 1, (count // 4, n))
        compare(f"{n} variables", nd.Noisy(chain(n), 0.02), plain_field(chain(n)), starts, 9.0)


if __name__ == "__main__":
    main()
