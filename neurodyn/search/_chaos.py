"""Chaos search on a box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._types import Integer, Real, Seed
from ..integrate import current
from ..numerics import (
    DEFAULT_R,
    by_precision,
    check_chaotic,
    floats,
    logistic_map,
    positive,
    probe_direction,
    random_key,
    select,
    square_map,
    whole,
)
from ..problems import Flat, Problem, check_problem
from ._result import MOST_EVALUATIONS, RECORDS, Search, search_box

METHODS = ("improved", "baseline", "random")
# About how many times `patience` an orbit spends, when it halves its box down to rounding.
_ORBIT_COST = 40


class _Rules(eqx.Module):
    shrink: Real
    shrinkings: Integer
    patience: Integer
    r: Real
    offset: Real
    method: str = eqx.field(static=True)
    orbits: int = eqx.field(static=True)
    follow: bool = eqx.field(static=True)


class _Orbit(NamedTuple):
    c: Array
    centre: Array
    best: Array
    value: Array
    size: Array
    """The half-width of its box, as a share of the whole width; 1 before the first shrinking."""
    misses: Array
    barren: Array
    """Shrinkings in a row with no gain."""
    finished: Array


def chaos_search(
    objective: Callable,
    bounds: PyTree,
    key: Seed | None = None,
    *,
    budget: int | None = None,
    orbits: int | None = None,
    shrink: float = 2.0,
    shrinkings: int = 5,
    patience: int | None = None,
    method: str = "improved",
    r: float = DEFAULT_R,
    offset: float = 1e-3,
    follow: bool = True,
    args: PyTree = (),
) -> Search:
    """Minimise a function on a box, with no derivatives. It works under jit and vmap.

    The method is that of Rahimov, Mozayani, Jahed-Motlagh and Farhadi. Each coordinate follows an
    orbit c ← (1 − rc)². The box shrinks around the best point whenever gains dry up. Many orbits
    run at once; one that stops starts again until all have stopped once. NaN values are skipped.
    The published settings are `orbits=1, shrink=10, shrinkings=5, patience=40, follow=False`.

    Args:
        objective: A function written with `jax.numpy`, called as `objective(x, *args)`.
        bounds: In any form that `Problem` takes, finite, and shaped like x.
        key: A JAX key or a seed.
        budget: The most evaluations. The default orbits and patience shrink to fit it.
        orbits: How many searches run side by side; 48 by default.
        shrink: h, by which the box's half-width is divided.
        shrinkings: m: an orbit stops after this many shrinkings in a row with no gain.
        patience: K: the box shrinks after this many candidates in a row with no gain; 50 for each
            variable by default.
        method: "improved"; "random", the same search driven by uniform numbers; or "baseline", Li
            and Jiang's, which uses the logistic map and then one box of a fixed small size.
        r: The map's parameter. One whose orbit is periodic is refused.
        offset: The half-width of the baseline's small box, as a share of the whole width.
        follow: Centre the box on each new best point at once. As published, it moves only when it
            shrinks, and misses far more often.
        args: Data for the objective. New numbers here do not recompile.
    """
    if method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, but it is {method!r}.")
    if not shrink > 1:
        raise ValueError(f"shrink must be above 1, but it is {shrink}.")
    check_chaotic(float(r))
    n = search_box(bounds, warn=False)[0].size  # `Problem` warns below.
    budget = MOST_EVALUATIONS if budget is None else min(whole(budget, "budget"), MOST_EVALUATIONS)
    patience = (
        max(5, min(50 * n, budget // _ORBIT_COST))
        if patience is None
        else whole(patience, "patience")
    )
    orbits = (
        max(1, min(48, budget // (_ORBIT_COST * patience)))
        if orbits is None
        else whole(orbits, "orbits")
    )
    if orbits > budget:
        raise ValueError(f"A budget of {budget} cannot start {orbits} orbits.")
    counts = (jnp.int32(whole(shrinkings, "shrinkings")), jnp.int32(patience))
    rules = _Rules(
        floats(shrink, "shrink"),
        *counts,
        floats(r, "r"),
        positive(offset, "offset"),
        method,
        orbits,
        bool(follow),
    )
    rounds = budget // orbits
    marks = np.append(np.geomspace(1, min(rounds, 200 * patience), RECORDS - 1).round(), rounds)
    problem = Problem(objective, bounds=bounds, args=args)
    problem = current(problem, problem.default_start())
    return _search(problem, rules, random_key(key), marks.astype(np.int32))


def _candidate(o: _Orbit, lower: Array, upper: Array) -> Array:
    reach = o.size * (upper - lower)
    low, high = jnp.maximum(lower, o.centre - reach), jnp.minimum(upper, o.centre + reach)
    return jnp.minimum(low + (high - low) * o.c, upper)


def _update(o: _Orbit, x: Array, value: Array, rules: _Rules) -> _Orbit:
    gain = value < o.value
    best, value = select(gain, (x, value), (o.best, o.value))
    misses, barren = jnp.where(gain, 0, o.misses + 1), jnp.where(gain, 0, o.barren)
    dry = misses >= rules.patience
    centre = best if rules.follow else jnp.where(dry, best, o.centre)
    smaller = (
        rules.offset if rules.method == "baseline" else jnp.minimum(o.size, 0.5) / rules.shrink
    )
    # With no finite value yet there is no point to shrink towards.
    size = jnp.where(dry & (value < jnp.inf), smaller, o.size)
    stop = dry & ((barren >= rules.shrinkings) | (size < by_precision(1e-10, 1e-7)))

    c = logistic_map(o.c) if rules.method == "baseline" else square_map(o.c, rules.r)
    # In floating point an orbit can land on a fixed point or a short cycle; a nudge takes it off.
    c = jnp.where(dry | (c == o.c), (c + 0.2 * probe_direction(c.size)) % 1, c)
    afresh: Any = (jnp.inf, 1.0, 0)
    value, size, barren = select(stop, afresh, (value, size, barren + dry))
    return _Orbit(
        c, centre, best, value, size, jnp.where(dry, 0, misses), barren, o.finished | stop
    )


@eqx.filter_jit
def _search(problem: Problem, rules: _Rules, key: Array, marks: Any) -> Search:
    like = problem.default_start()
    check_problem(problem, like)
    flat = Flat(problem, like)
    (lower, upper), shape = flat.bounds(), (rules.orbits, flat.x.size)
    going = lambda orbits, count: ~orbits.finished.all() & (count < marks[-1])

    def step(carry: tuple) -> tuple:
        orbits, count, best_x, best, _ = carry
        if rules.method == "random":
            orbits = orbits._replace(c=jax.random.uniform(jax.random.fold_in(key, count), shape))
        x = jax.vmap(_candidate, (0, None, None))(orbits, lower, upper)
        values = jax.vmap(flat.f)(x)
        better = values < best
        best_x, best = jnp.where(better[:, None], x, best_x), jnp.where(better, values, best)
        return (
            jax.vmap(_update, (0, 0, 0, None))(orbits, x, values, rules),
            count + 1,
            best_x,
            best,
            x,
        )

    def record(carry: tuple, mark: Array) -> tuple:
        after = jax.lax.while_loop(lambda c: going(*c[:2]) & (c[1] < mark), step, carry)
        return after, (after[3].min(), after[1], jnp.where(after[1] > carry[1], after[4], jnp.nan))

    c, ones = jax.random.uniform(key, shape), jnp.ones(rules.orbits)
    zeros, centre = jnp.zeros(rules.orbits, jnp.int32), jnp.broadcast_to(flat.x, shape)
    orbits = _Orbit(c, centre, centre, jnp.inf * ones, ones, zeros, zeros, ones < 0)
    start = (orbits, jnp.int32(0), jnp.nan * c, jnp.inf * ones, c)
    (_, count, best_x, best, _), (history, counts, visited) = jax.lax.scan(record, start, marks)
    found = best.min() < jnp.inf
    x, value = flat.unravel(best_x[best.argmin()]), jnp.where(found, best.min(), jnp.nan)
    return Search(
        x,
        value,
        found,
        count * rules.orbits,
        history,
        counts * rules.orbits,
        visited.reshape(-1, shape[1]),
        jnp.where(found, Flat(problem, x).violation(), jnp.nan),
    )
