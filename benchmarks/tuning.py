"""Tuning a matrix gain by gradient, against random search and CMA-ES in the same wall time."""

import argparse
import time
from collections.abc import Callable
from typing import NamedTuple

import cma
import jax
import jax.numpy as jnp
import numpy as np
from _timing import header, row, timed
from jaxtyping import Array
from threadpoolctl import threadpool_limits

import neurodyn as nd

STEPS, TRAINED, MEMBERS, POPULATION, MOST_STEPS = 20, 30, 40, 16, 50_000
# The size of the gain, and by about what fraction the members' Hessians differ.
CASES = (8, 0.0), (30, 0.0), (8, 0.1)


class Family(NamedTuple):
    P: np.ndarray
    """One Hessian, or one for each member."""
    qs: np.ndarray
    starts: np.ndarray

    def hessians(self, members: slice) -> np.ndarray:
        return self.P if self.P.ndim == 2 else self.P[members]


def times(P: Array, rows: Array) -> Array:
    return rows @ P if P.ndim == 2 else (P * rows[:, :, None]).sum(1)


def draw(n: int, spread: float, condition: float, seed: int) -> Family:
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.normal(size=(n, n)))[0]
    P = turn * np.geomspace(1 / condition, 1, n) @ turn.T
    answers, starts = rng.normal(size=(MEMBERS, n)), rng.normal(size=(TRAINED, n))
    if spread:
        errors = rng.normal(size=(MEMBERS, n, n)) * spread / n**0.5
        roots = np.linalg.cholesky(P) @ (np.eye(n) + errors)
        P = roots @ roots.mT
    return Family(P, -times(P, answers), starts)


def gain(logs: Array) -> Array:
    n = int((2 * logs.size) ** 0.5)
    half = jnp.zeros((n, n)).at[np.triu_indices(n)].set(logs)
    values, vectors = jnp.linalg.eigh(half + half.T)
    return vectors * jnp.exp(values) @ vectors.T


def bare_losses(family: Family, steps: int) -> Callable:
    """The log of the mean square error, which `tune` descends too, as a cheap bare loop."""
    P = family.hessians(slice(TRAINED))
    first = times(P, family.starts) + family.qs[:TRAINED]

    def one(logs: Array) -> Array:
        step = jnp.eye(P.shape[-1]) - gain(logs) @ P
        last = jax.lax.fori_loop(0, steps, lambda _, slope: times(step, slope), first)
        return jnp.log(jnp.mean((jnp.abs(last).max(1) / jnp.abs(first).max(1) + 1e-14) ** 2)) / 2

    return jax.jit(lambda tried: jnp.nan_to_num(jax.lax.map(one, tried), nan=700, posinf=700))


def random_search(losses: Callable, size: int, seconds: float) -> np.ndarray:
    rng = np.random.default_rng(1)
    best, least, end = np.zeros(size), np.inf, time.perf_counter() + seconds
    while time.perf_counter() < end:
        lengths = 10 ** rng.uniform(-3, 0, (POPULATION, 1))
        tried = best + rng.normal(size=(POPULATION, size)) * lengths
        values = np.asarray(losses(tried))
        if values.min() < least:
            best, least = tried[values.argmin()], values.min()
    return best


def cma_es(losses: Callable, size: int, seconds: float) -> np.ndarray:
    end, options = time.perf_counter() + seconds, dict(verbose=-9, seed=1, popsize=POPULATION)
    strategy = cma.CMAEvolutionStrategy(np.zeros(size), 0.2, options)
    while time.perf_counter() < end:
        tried = strategy.ask()
        strategy.tell(tried, np.asarray(losses(np.array(tried))).tolist())
    return strategy.result.xbest


def euler_steps(family: Family, matrix: np.ndarray) -> str:
    """Until every held-out member's gradient has fallen to 1e-8 of its size at the origin."""
    slope = first = family.qs[TRAINED:]
    for steps in range(MOST_STEPS):
        if (np.abs(slope).max(1) <= 1e-8 * np.abs(first).max(1)).all():
            return f"{steps:,}"
        slope = slope - times(family.hessians(slice(TRAINED, None)), slope @ matrix)
    return f"over {MOST_STEPS:,}" if np.isfinite(slope).all() else "diverges"


def compare(family: Family) -> list[str]:
    n = family.starts.shape[1]
    hessians, size = np.broadcast_to(family.P, (MEMBERS, n, n)), n * (n + 1) // 2
    members = [nd.QuadraticProgram(P, q) for P, q in zip(hessians, family.qs, strict=True)]
    network = nd.GradientProjection(members[0], np.eye(n))
    jax.clear_caches()
    tuned = timed(lambda: nd.tune(network, family.starts, STEPS, 1.0, family=members), 1)
    values = np.linalg.eigvalsh(hessians)
    gains = [np.eye(n) * 2 / (values.max() + 2 * values.min()), tuned.result.gains["mu"]]
    # `tune` looks at shorter horizons too, so CMA-ES is also given the shortest.
    for search, steps in (cma_es, STEPS), (cma_es, 1), (random_search, STEPS):
        losses = bare_losses(family, steps)
        losses(np.zeros((POPULATION, size)))
        with threadpool_limits(1, "blas"):  # It is quicker so, as it is for `tune`.
            gains.append(np.asarray(gain(search(losses, size, tuned.first))))
    seconds = f"{tuned.first:.1f} ({tuned.later:.2f})"
    return [seconds, *(euler_steps(family, matrix) for matrix in gains)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--condition", type=float, default=1e3, help="of the Hessian")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    peers = "CMA-ES", "CMA-ES on one step's error", "random search"
    header("gain", "Hessians", "seconds (once compiled)", "the best scalar", "`tune`", *peers)
    for n, spread in CASES:
        with np.errstate(all="ignore"):
            cells = compare(draw(n, spread, options.condition, options.seed))
        row(f"{n} × {n}", f"{spread:.0%} apart" if spread else "shared", *cells)


if __name__ == "__main__":
    main()
