"""Differential evolution, in Python and from the command."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import neurodyn as nd


@pytest.mark.slow
@pytest.mark.sample(1)
@pytest.mark.parametrize("name, n", [("rastrigin", 10), ("schwefel", 10), ("easom", 2)])
def test_it_finds_the_minimum_wherever_that_lies(name, n):
    example = nd.examples.load(name, n)
    lower, upper = np.array(example.problem.bounds)
    # Schwefel's function goes lower outside its box, so it is mirrored and not moved.
    moved = lambda x, signs, shift: example.problem.objective(signs * x - shift)
    hits = 0
    for key in range(40):
        rng = np.random.default_rng(key)
        shift = key % 2 * (name != "schwefel") * rng.uniform(0.8 * lower, 0.8 * upper)
        found = nd.evolutionary_search(
            moved, (lower, upper), key, args=(rng.choice([-1.0, 1], n), shift)
        )
        hits += abs(found.objective - example.objective) < 1e-4
    assert hits >= 38


def test_evaluations_are_counted_and_nan_is_skipped():
    seen = []

    def objective(x):
        jax.debug.callback(lambda x: seen.append(np.array(x)), x)
        return jnp.sqrt(x[0]) + (x[1] - 0.5) ** 2

    found = nd.evolutionary_search(objective, [(-1, 1), (-1, 1)], budget=1_005)
    jax.effects_barrier()
    assert found.evaluations == len(seen) <= 1_005 and np.abs(seen).max() <= 1
    assert found.objective == pytest.approx(min(x**0.5 + (y - 0.5) ** 2 for x, y in seen if x >= 0))
    assert not nd.evolutionary_search(lambda x: jnp.log(x[0]), [(-2, -1)], budget=100).success


@pytest.mark.slow
def test_the_command_uses_it_unless_asked_for_chaos(command):
    run = lambda *words: json.loads(command("search", "rastrigin", "--json", *words)[1])
    assert (run()["method"], run("--shrink", 3)["method"]) == ("evolution", "improved")
    status, _, errors = command("search", "rastrigin", "--method", "evolution", "--shrink", 3)
    assert status == 2 and "--shrink does not apply" in errors
