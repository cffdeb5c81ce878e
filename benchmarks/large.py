"""Time a step and memory of the networks that form no matrix, at two sizes ten times apart."""

import json
import resource
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from _timing import header, row, timed

import neurodyn as nd

SIZES = dict.fromkeys(
    ["ProximalFlow", "LocallyCompetitive", "ProjectionNetwork", "Extragradient"], 10_000
) | dict(Consensus=1_000)


def chain(x: jax.Array, a: jax.Array) -> jax.Array:
    return (jnp.sum((x - a) ** 2) + jnp.sum(jnp.diff(x) ** 2)) / 2


def swirl(x: jax.Array, a: jax.Array) -> jax.Array:
    return x - a + jnp.roll(x, 1) - jnp.roll(x, -1)


def pull(x: jax.Array, a: jax.Array) -> jax.Array:
    return jnp.sum((x - a) ** 2) / 2


def case(name: str, n: int) -> tuple[nd.AbstractNetwork, np.ndarray]:
    rng = np.random.default_rng(0)
    a = rng.normal(size=n)
    if name == "Consensus":
        # A ring, and a second ring in random order: four neighbours each.
        tours = np.stack([np.arange(n), rng.permutation(n)])
        ends = tours.ravel(), np.roll(tours, 1, axis=1).ravel()
        edges = scipy.sparse.coo_array((np.ones(2 * n), ends))
        problem = nd.SumProblem(pull, rng.normal(1, 1, (n, 2)))
        return nd.Consensus(problem, edges + edges.T), np.zeros(2)
    if name == "Extragradient":
        problem = nd.VariationalInequality(swirl, bounds=(0, 1), args=(a,))
        return nd.Extragradient(problem, alpha=0.3), 0 * a
    if name == "ProjectionNetwork":
        return nd.ProjectionNetwork(nd.Problem(chain, bounds=(0, 1), args=(a,)), alpha=0.2), 0 * a
    problem = nd.Problem(chain, args=(a,), regularizer=nd.prox.L1(0.5))
    flow = name == "ProximalFlow"
    return nd.ProximalFlow(problem, alpha=0.2) if flow else nd.LocallyCompetitive(problem), 0 * a


def measure(name: str, n: int) -> dict:
    network, x0 = case(name, n)
    solve = eqx.filter_jit(nd.solve).lower(network, x0).compile()
    timing = timed(lambda: solve(network, x0))
    assert timing.result.success, timing.result
    held = solve.compiled.memory_analysis()
    unit = 1e9 if sys.platform == "darwin" else 1e6
    return dict(
        steps=int(timing.result.steps),
        step=1e3 * timing.later / int(timing.result.steps),
        arrays=(held.temp_size_in_bytes + held.argument_size_in_bytes) / 1e6,
        peak=resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit,
    )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 1:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
        return
    header("network", "sizes", "steps", "ms a step", "ratio", "arrays, MB", "ratio", "process, GB")
    for name, n in SIZES.items():
        # A process each, since peak memory never falls.
        call = lambda n, name=name: subprocess.check_output(
            [sys.executable, __file__, name, str(n)]
        )
        small, large = (json.loads(call(size)) for size in (n, 10 * n))
        both = lambda key, form, pair=(small, large): "; ".join(format(m[key], form) for m in pair)
        row(
            name,
            f"{n:,}; {10 * n:,}",
            both("steps", ","),
            both("step", ".2f"),
            f"{large['step'] / small['step']:.1f}×",
            both("arrays", ".1f"),
            f"{large['arrays'] / small['arrays']:.1f}×",
            both("peak", ".2f"),
        )


if __name__ == "__main__":
    main()
