"""Whether V has a strict minimum at the equilibrium: its least value on two spheres around it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree
from scipy.spatial.distance import cdist

from ..integrate._batch import map_rows, take
from ..integrate._status import Status
from ..networks._base import AbstractNetwork
from ..numerics._arrays import by_precision, largest, machine_eps, select
from ..numerics._lapack import eigh
from ..numerics._linalg import dot
from ._energy import Claim, Energy
from ._member import Member, find_equilibrium
from ._region import first_states
from ._sweep import flatten_rows

# The spheres' radii, as shares of how far the starts lay from the equilibrium.
_OUTER, _INNER = 0.03, 0.003
_DIRECTIONS, _STEPS = 8, 60
# A continuous V is nearer to its value at the centre on the inner sphere, by this factor or more.
_CONTINUOUS = 0.8


def strict_minimum(
    network: AbstractNetwork, claim: Claim, starts: PyTree, members: Member
) -> bool | None:
    """At the equilibrium that most starts reach, or None if there is none to be found."""
    begun, ends = flatten_rows(first_states(network, starts)), flatten_rows(members.state)
    solved = np.flatnonzero(members.status == Status.SOLVED)[:256]
    orderly = np.flatnonzero((members.status == Status.UNFINISHED) & np.isfinite(members.error))
    rows = solved if solved.size else orderly[:256]
    if not rows.size:
        return None
    reach = np.abs(begun[rows] - ends[rows]).max(0)
    # A state such as a velocity may begin where it ends.
    reach = np.where(reach > 1e-4 * reach.max(), reach, np.fmax(reach, reach.max() or 1))
    near = cdist(ends[rows] / reach, ends[rows] / reach, "chebyshev") < _OUTER
    row = rows[np.lexsort((members.error[rows], -near.sum(1)))[0]]
    state, t = take((members.state, members.t), (row, ...))
    error = 10 * members.error[row] + by_precision(1e-12, 1e-6)
    if not solved.size and not network.problem.time_varying:
        found = map_rows(find_equilibrium, (network,), take(members.state, [row]), 1, brief=True)
        state, error, t = take(found, (0, ...))
    if not error < _INNER:
        return None
    moving = network.problem.time_varying or network.kink_width(0.0) is not None
    turns = np.random.default_rng(0).normal(size=(_DIRECTIONS, reach.size))
    spheres = np.repeat([error, _OUTER, _INNER], _DIRECTIONS), np.tile(turns, (3, 1))
    shared = (network, claim, np.asarray(t * moving), state, reach)
    spheres = tuple(part.astype(reach.dtype) for part in spheres)
    gaps = map_rows(_descend, shared, spheres, _DIRECTIONS, brief=True)
    return _judge(*(np.reshape(part, (3, -1)) for part in gaps))


def _judge(first: np.ndarray, least: np.ndarray, centre: np.ndarray) -> bool | None:
    """V less its value at the centre, before and after descending; infinite where not claimed."""
    if not np.isfinite(centre).all():
        return False
    if (least[1] == np.inf).all():
        return None
    size = lambda gaps: np.abs(gaps[gaps != np.inf]).max(initial=0)
    if size(first[2]) > _CONTINUOUS * size(first[1]):
        return False
    # The equilibrium is known only to its error, within which V changes by this much.
    noise = max(size(first[0]), size(least[0])) + 16 * machine_eps() * size(centre)
    return bool(least[1].min() > noise and least[2].min() >= -noise)


def _descend(
    network: AbstractNetwork, claim: Claim, t: Array, centre: PyTree, reach: Array, row: tuple
) -> tuple[Array, Array, Array]:
    radius, direction = row
    y, unravel = ravel_pytree(centre)
    energy, state = Energy(network, claim, centre), lambda d: unravel(y + radius * reach * d)
    floor = energy.value(t, centre)
    gap = lambda d: energy.value(t, state(d)) - floor

    def on_sphere(d: Array) -> tuple[Array, Array]:
        d = d / jnp.linalg.norm(d)
        if claim.candidate is None:
            d = (ravel_pytree(network.restrict(state(d)))[0] - y) / (radius * reach)
        claimed = energy.applies(t, state(d)) & (jnp.linalg.norm(d) > 0.3)
        return d, jnp.where(claimed, jnp.nan_to_num(gap(d), nan=0), jnp.inf)

    def step(i: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
        d, height = best
        slope, hessian = jax.grad(gap)(d), jnp.nan_to_num(jax.hessian(gap)(d))
        tangent = jnp.eye(d.size) - jnp.outer(d, d) / dot(d, d)
        values, vectors = eigh(dot(tangent, dot(hessian, tangent)))
        values = jnp.abs(values) + machine_eps() * largest(values)
        down = -dot(tangent, slope)
        newton = dot(tangent, dot(vectors, dot(down, vectors) / values))
        # Polyak's step aims at the centre's value, and so crosses a kink, where Newton's fails.
        polyak = down * jnp.abs(height) / dot(down, down)
        moves = [k * newton for k in (0.3, 1, 3)] + [k * polyak for k in (0.03, 0.3, 1, 2, 4)]
        ds, heights = jax.vmap(on_sphere)(d + jnp.stack(moves))
        heights = jnp.where(jnp.isfinite(ds).all(1), heights, jnp.inf)
        return select(heights.min() < height, (ds[heights.argmin()], heights.min()), best)

    first = on_sphere(direction)
    return first[1], jax.lax.fori_loop(0, _STEPS, step, first)[1], floor
