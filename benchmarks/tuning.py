"""Tuning a matrix gain by gradient, against random search and CMA-ES in the same wall time."""

import argparse
import time

import cma
import jax
import jax.numpy as jnp
import numpy as np
from _timing import header, row, timed
from jaxtyping import Array

import neurodyn as nd

N, STEPS = 8, 20


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(N, N)))[0]
    P = turn * np.geomspace(1e-3, 1, N) @ turn.T
    qs, starts = -rng.normal(size=(40, N)) @ P, rng.normal(size=(30, N))
    family = [nd.QuadraticProgram(P, q) for q in qs]
    network = nd.GradientProjection(family[0], np.eye(N))
    tuned = timed(lambda: nd.tune(network, starts, STEPS, 1.0, family=family), 1)

    def gain(logs: Array) -> Array:
        half = jnp.zeros((N, N)).at[np.triu_indices(N)].set(logs)
        values, vectors = jnp.linalg.eigh(half + half.T)
        return vectors * jnp.exp(values) @ vectors.T

    @jax.jit
    def losses(population: Array) -> Array:
        """The log of the mean square error, which `tune` descends too, as a cheap bare loop."""

        def one(logs: Array) -> Array:
            first, step = starts @ P + qs[:30], jnp.eye(N) - gain(logs) @ P
            last = jax.lax.fori_loop(0, STEPS, lambda _, slope: slope @ step, first)
            return (
                jnp.log(jnp.mean((jnp.abs(last).max(1) / jnp.abs(first).max(1) + 1e-14) ** 2)) / 2
            )

        return jnp.nan_to_num(jax.lax.map(one, population), nan=700, posinf=700)

    def random_search(seconds: float) -> np.ndarray:
        best, least, end = np.zeros(size), np.inf, time.perf_counter() + seconds
        while time.perf_counter() < end:
            tried = best + rng.normal(size=(16, size)) * 10 ** rng.uniform(-3, 0, (16, 1))
            values = np.asarray(losses(tried))
            best, least = (
                (tried[values.argmin()], values.min()) if values.min() < least else (best, least)
            )
        return best

    def cma_es(seconds: float) -> np.ndarray:
        end = time.perf_counter() + seconds
        strategy = cma.CMAEvolutionStrategy(
            np.zeros(size), 0.2, dict(verbose=-9, seed=1, popsize=16)
        )
        while time.perf_counter() < end:
            tried = strategy.ask()
            strategy.tell(tried, np.asarray(losses(np.array(tried))).tolist())
        return strategy.result.xbest

    def euler_steps(matrix: np.ndarray) -> str:
        slope = first = qs[30:]
        for steps in range(50_000):
            if (np.abs(slope).max(1) <= 1e-8 * np.abs(first).max(1)).all():
                return f"{steps:,}"
            slope = slope - slope @ matrix @ P
        return "over 50,000"

    size = N * (N + 1) // 2
    losses(np.zeros((16, size)))
    header("method", "seconds", "Euler steps to 1e-8, held out")
    row("the best scalar gain", "-", euler_steps(np.eye(N) * 2 / 1.002))
    row(
        "tune",
        f"{tuned.later:.2f} ({tuned.first:.1f} with compiling)",
        euler_steps(tuned.result.gains["mu"]),
    )
    for seconds in (tuned.later, tuned.first):
        for name, search in (
            ("random search about the best so far", random_search),
            ("CMA-ES", cma_es),
        ):
            with np.errstate(all="ignore"):
                row(name, f"{seconds:.2f}", euler_steps(np.asarray(gain(search(seconds)))))


if __name__ == "__main__":
    main()
