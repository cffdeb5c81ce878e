"""Differential evolution on a box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._types import Integer, Seed
from ..integrate import current
from ..numerics import machine_eps, random_key, whole
from ..problems import Flat, Problem, check_problem
from ._result import MOST_EVALUATIONS, RECORDS, Search, search_box

# Members for each variable, within these limits, and the generations that a budget should allow.
_EACH, _FEWEST, _MOST, _GENERATIONS = 10, 60, 200, 50
# Each trial draws its step and its share of coordinates afresh with this chance.
_RENEWAL, _LEAST_STEP = 0.1, 0.1
# With no budget it stops after this many generations for each variable.
_LONGEST = 2_000
# Values within this many roundings of each other are one value.
_SAME_ULPS = 100


class _Swarm(NamedTuple):
    x: Array
    values: Array
    knobs: Array
    """Each member's step, and the share of its coordinates that a trial changes."""
    generation: Array
    idle: Array


def evolutionary_search(
    objective: Callable,
    bounds: PyTree,
    key: Seed | None = None,
    *,
    budget: int | None = None,
    population: int | None = None,
    patience: int = 200,
    args: PyTree = (),
) -> Search:
    """Minimise a function on a box, with no derivatives. It works under jit and vmap.

    The method is Storn and Price's differential evolution, with the self-adaptation of Brest and
    co-workers. Each member tries some coordinates of a + F(b − c), for three other members, and
    keeps the trial unless it is worse. F and the share of coordinates are inherited with it, so the
    search learns whether the variables can be moved one at a time. NaN values are skipped.

    Args:
        objective: A function written with `jax.numpy`, called as `objective(x, *args)`.
        bounds: In any form that `Problem` takes, finite, and shaped like x.
        key: A JAX key or a seed.
        budget: The most evaluations. The default population shrinks to fit it.
        population: How many members there are: 10 for each variable, from 60 to 200.
        patience: Stop after this many generations in which no member gains.
        args: Data for the objective. New numbers here do not recompile.
    """
    n = search_box(bounds, warn=False)[0].size  # `Problem` warns below.
    most = MOST_EVALUATIONS if budget is None else min(whole(budget, "budget"), MOST_EVALUATIONS)
    if population is None:
        usual = np.clip(_EACH * n, _FEWEST, _MOST)
        population = int(min(usual, max(most // _GENERATIONS, min(most, _EACH))))
    elif whole(population, "population", least=4) > most:
        raise ValueError(f"A budget of {most} cannot start a population of {population}.")
    last = most // int(population)
    last = min(last, _LONGEST * n) if budget is None else last
    marks = np.append(np.geomspace(1, min(last, _LONGEST), RECORDS - 1).round(), last)
    problem = Problem(objective, bounds=bounds, args=args)
    problem = current(problem, problem.default_start())
    counts = marks.astype(np.int32), np.asarray(whole(patience, "patience"), np.int32)
    return _search(problem, int(population), random_key(key), *counts)


def _trials(s: _Swarm, key: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    size, n = s.x.shape
    draws = jax.random.uniform(key, (size, n + 8), jnp.float32)
    chances, renewed, fresh, others, sure = jnp.split(draws, np.cumsum([n, 2, 2, 3]), axis=1)
    least = jnp.array([[_LEAST_STEP, 0]])
    knobs = jnp.where(renewed < _RENEWAL, least + (1 - least) * fresh, s.knobs)
    a, b, c = (s.x[index] for index in (size * others).astype(jnp.int32).T)
    mutant = a + knobs[:, :1] * (b - c)
    # Halfway to a bound that it would cross, so that the members do not pile up on it.
    held = jnp.clip(mutant, lower[None, :], upper[None, :])
    mutant = jnp.where(held == mutant, mutant, (held + s.x) / 2)
    changed = (chances < knobs[:, 1:]) | (jnp.arange(n)[None, :] == (n * sure).astype(jnp.int32))
    return jnp.where(changed, mutant, s.x), knobs


@eqx.filter_jit
def _search(problem: Problem, size: int, key: Array, marks: Any, patience: Integer) -> Search:
    like = problem.default_start()
    check_problem(problem, like)
    flat = Flat(problem, like)
    lower, upper = flat.bounds()
    evaluate = jax.vmap(lambda x: jnp.fmin(flat.f(x), jnp.inf))

    def generation(s: _Swarm) -> _Swarm:
        x, knobs = _trials(s, jax.random.fold_in(key, s.generation), lower, upper)
        values = evaluate(x)
        # Equal values are kept too, so that the members go on exploring a plain.
        kept = (values <= s.values)[:, None]
        gained = values + _SAME_ULPS * machine_eps() * jnp.abs(values) < s.values
        x, knobs = jnp.where(kept, x, s.x), jnp.where(kept, knobs, s.knobs)
        idle = jnp.where(gained.any(), 0, s.idle + 1)
        return _Swarm(x, jnp.minimum(values, s.values), knobs, s.generation + 1, idle)

    def going(s: _Swarm, mark: Array) -> Array:
        apart = jnp.ptp(s.x, 0) > machine_eps() ** (2 / 3) * (upper - lower)
        return (s.generation < mark) & (s.idle < patience) & apart.any()

    def record(s: _Swarm, mark: Array) -> tuple:
        after = jax.lax.while_loop(lambda s: going(s, mark), generation, s)
        seen = jnp.where((after.generation > s.generation) | (mark == 1), after.x, jnp.nan)
        return after, (after.values.min(), after.generation, seen)

    shares = jax.random.uniform(jax.random.fold_in(key, 0), (size, lower.size + 2))
    x = jnp.minimum(lower[None, :] + (upper - lower)[None, :] * shares[:, 2:], upper[None, :])
    start = _Swarm(
        x, evaluate(x), jnp.maximum(shares[:, :2], _LEAST_STEP), jnp.int32(1), jnp.int32(0)
    )
    end, (history, counts, visited) = jax.lax.scan(record, start, marks)
    found = end.values.min() < jnp.inf
    best = flat.unravel(jnp.where(found, end.x[end.values.argmin()], jnp.nan))
    return Search(
        best,
        jnp.where(found, end.values.min(), jnp.nan),
        found,
        end.generation * size,
        history,
        counts * size,
        visited.reshape(-1, lower.size),
        jnp.where(found, Flat(problem, best).violation(), jnp.nan),
        _chaotic=False,
    )
