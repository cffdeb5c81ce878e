"""Whether V has a strict minimum at the equilibrium: its least value on two spheres around it."""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..batching import end_kinds, flatten_rows, map_rows, take
from ..integrate import Status, find_equilibrium
from ..networks import MOST_LINEARISED, AbstractNetwork, State
from ..numerics import by_precision, dot, eigh, largest, machine_eps, select
from ._energy import Claim, Energy
from ._region import first_states
from ._trajectories import Watched

# The spheres' radii, as shares of how far the starts lay from the equilibrium.
_OUTER, _INNER = 0.03, 0.003
_DIRECTIONS, _STEPS = 8, 60
# With more states than this, a Hessian is dear: it serves many steps, from fewer directions.
_LARGE, _FEW_DIRECTIONS, _FEW_HESSIANS = 50, 2, 3
# A continuous V is nearer to its value at the centre on the inner sphere, by this factor or more.
_CONTINUOUS = 0.8
# Enough runs to show which equilibrium most reach, and few enough to compare in pairs.
_RUNS = 256
# A state, such as a velocity, that came less than this share of the others' way began at its end.
_UNMOVED = 1e-4
# The KKT error is an estimate, so a limit may be off by this multiple of it, and by rounding.
_ERRORS, _LEAST_ERROR = 10, (1e-12, 1e-6)
# Roundings of V that a difference of two of its values may hold.
_VALUE_ULPS = 16
# As shares of the radius: a point that ran, or was restricted, nearer than this is at the centre.
_RAN_BACK, _DRAWN_IN = 0.2, 0.3
# Multiples of each kind of step that are tried at once, in place of a line search.
_NEWTON, _POLYAK = (0.3, 1, 3), (0.03, 0.3, 1, 2, 4)


def strict_minimum(
    network: AbstractNetwork, claim: Claim, starts: PyTree, runs: Watched
) -> bool | None:
    """At the equilibrium that most starts reach, or None if none is found or it is too large."""
    begun, ends = flatten_rows(first_states(network, starts)), flatten_rows(runs.state)
    solved = np.flatnonzero(runs.status == Status.SOLVED)[:_RUNS]
    orderly = np.flatnonzero((runs.status == Status.UNFINISHED) & np.isfinite(runs.error))
    rows = solved if solved.size else orderly[:_RUNS]
    if not rows.size or (network.matrix_free and ends.shape[1] > MOST_LINEARISED):
        return None
    reach = np.abs(begun[rows] - ends[rows]).max(0)
    reach = np.where(reach > _UNMOVED * reach.max(), reach, np.fmax(reach, reach.max() or 1))
    near = (
        scipy.spatial.distance.cdist(ends[rows] / reach, ends[rows] / reach, "chebyshev") < _OUTER
    )
    row = rows[np.lexsort((runs.error[rows], -near.sum(1)))[0]]
    state, t = take((runs.state, runs.t), (row, ...))
    error = _ERRORS * runs.error[row] + by_precision(*_LEAST_ERROR)
    if not solved.size and not network.problem.time_varying:
        found = map_rows(find_equilibrium, (network,), take(runs.state, [row]), 1, brief=True)
        state, error, t = take(found, (0, ...))
    if not error < _INNER:
        return None
    count = _FEW_DIRECTIONS if reach.size > _LARGE else _DIRECTIONS
    turns = np.random.default_rng(0).normal(size=(count, reach.size))
    spheres = np.repeat([error, _OUTER, _INNER], count), np.tile(turns, (3, 1))
    shared = (network, claim, np.asarray(t), state, reach)
    spheres = tuple(part.astype(reach.dtype) for part in spheres)
    gaps = map_rows(_descend, shared, spheres, count, brief=reach.size <= _LARGE)
    first, least, centre = (np.reshape(part, (3, -1)) for part in gaps)
    if not network.problem.time_varying and end_kinds(network, runs, np.array([row]))[1][0]:
        # A curve of equilibria may be a valley of V, too bent and sharp to descend into.
        on_curve = map_rows(
            _fall, shared, take(spheres, slice(count, 2 * count)), count, brief=True
        )
        if np.fmin.reduce(on_curve) <= _noise(first, least, centre):
            return False
    return _judge(first, least, centre)


def _judge(first: np.ndarray, least: np.ndarray, centre: np.ndarray) -> bool | None:
    """V less its value at the centre, before and after descending; infinite where not claimed."""
    if not np.isfinite(centre).all():
        return False
    if (least[1] == np.inf).all():
        return None
    if _size(first[2]) > _CONTINUOUS * _size(first[1]):
        return False
    (outer, inner), noise = least[1:].min(1), _noise(first, least, centre)
    return bool(inner >= -noise and (outer > noise or noise < inner < np.inf))


def _size(gaps: np.ndarray) -> float:
    return np.abs(gaps[gaps != np.inf]).max(initial=0)


def _noise(first: np.ndarray, least: np.ndarray, centre: np.ndarray) -> float:
    """The equilibrium is known only to its error, within which V changes by this much."""
    return max(_size(first[0]), _size(least[0])) + _VALUE_ULPS * machine_eps() * _size(centre)


def _fall(
    network: AbstractNetwork, claim: Claim, t: Array, centre: PyTree, reach: Array, row: tuple
) -> Array:
    """The gap in V at the equilibrium that a point of a sphere runs to, if that is another one."""
    (radius, direction), (y, unravel) = row, ravel_pytree(centre)
    start = network.restrict(unravel(y + radius * reach * direction / jnp.linalg.norm(direction)))
    end, error, _ = find_equilibrium(network, start)
    away = jnp.linalg.norm(_free(centre) * (ravel_pytree(end)[0] - y) / reach)
    energy = Energy(network, claim, centre).along(centre, end)
    gap = energy.value(t, end) - energy.value(t, centre)
    return jnp.where(away > jnp.maximum(_RAN_BACK * radius, _ERRORS * error), gap, jnp.inf)


def _free(state: PyTree) -> Array:
    """1 for each entry but a penalty's weight, which can rest at any value that is large enough."""
    ones = jax.tree.map(jnp.ones_like, state)
    if isinstance(ones, State) and ones.weight is not None:
        ones = replace(ones, weight=0 * ones.weight)
    return ravel_pytree(ones)[0]


def _descend(
    network: AbstractNetwork, claim: Claim, t: Array, centre: PyTree, reach: Array, row: tuple
) -> tuple[Array, Array, Array]:
    radius, direction = row
    y, unravel = ravel_pytree(centre)
    state, free = lambda d: unravel(y + radius * reach * d), _free(centre)
    out = direction / jnp.linalg.norm(direction) * _OUTER / radius
    energy = Energy(network, claim, centre).along(centre, state(out), state(-out))
    floor = energy.value(t, centre)
    gap = lambda d: energy.value(t, state(d)) - floor

    def on_sphere(d: Array) -> tuple[Array, Array]:
        d = free * d / jnp.linalg.norm(free * d)
        if claim.candidate is None:
            d = (ravel_pytree(network.restrict(state(d)))[0] - y) / (radius * reach)
        claimed = energy.applies(t, state(d)) & (jnp.linalg.norm(d) > _DRAWN_IN)
        return d, jnp.where(claimed, jnp.nan_to_num(gap(d), nan=0), jnp.inf)

    def with_fresh_hessian(_: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        values, vectors = eigh(jnp.nan_to_num(jax.hessian(gap)(best[0])))
        values = jnp.abs(values) + machine_eps() * largest(values)
        inverse = lambda v: dot(vectors, dot(v, vectors) / values)
        return jax.lax.fori_loop(0, _STEPS // hessians, lambda _, best: step(inverse, best), best)

    def step(inverse: Callable, best: tuple[Array, Array]) -> tuple[Array, Array]:
        d, height = best
        slope = jax.grad(gap)(d)
        down = d * dot(d, slope) / dot(d, d) - slope
        # Newton's step, within the sphere's tangent plane.
        free, outwards = inverse(down), inverse(d)
        newton = free - outwards * dot(d, free) / dot(d, outwards)
        # Polyak's step aims at the centre's value, and so crosses a kink, where Newton's fails.
        polyak = down * jnp.abs(height) / dot(down, down)
        moves = [k * newton for k in _NEWTON] + [k * polyak for k in _POLYAK]
        ds, heights = jax.vmap(on_sphere)(d + jnp.stack(moves))
        heights = jnp.where(jnp.isfinite(ds).all(1), heights, jnp.inf)
        return select(heights.min() < height, (ds[heights.argmin()], heights.min()), best)

    first, hessians = on_sphere(direction), _FEW_HESSIANS if y.size > _LARGE else _STEPS
    return first[1], jax.lax.fori_loop(0, hessians, with_fresh_hessian, first)[1], floor
