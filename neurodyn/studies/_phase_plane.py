"""What a phase portrait shows: the field, the energy and the constraints on a plane of states."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._types import Real
from ..integrate import checked_coordinates, current, entry_names, find_equilibrium
from ..lyapunov import DecreaseCondition, needs_equilibrium
from ..networks import (
    AbstractNetwork,
    Field,
    as_network,
    is_noisy,
    reads_time,
    unperturbed,
)
from ..numerics import KINDS, Zeros, float_leaves, positive
from ._phase_input import (
    checked_box,
    states_for,
    usual_coordinates,
)

# The points along each side of the grid.
_SIDE = 161
# Newton's method starts from one in this many of them each way, whatever the field is there.
_SPARSE = 8
# It starts from at most this many points of each other kind.
_MOST_SEEDS = 2_500
# The points in one call of compiled code.
_BATCH = 512
# Equilibria closer than this fraction of the box are drawn as one.
_SAME = 2e-3
# A point this fraction of the box outside it, or off the slice, still counts as on it.
_ON = 1e-5
# The flow stays in a slice if its component across it is under this fraction of its usual size.
_STAYS = 1e-6
# A field that is this small somewhere may be zero elsewhere only by underflow.
_UNDERFLOW = 1e-200
# A constant in the energy is fitted to this fraction of the states. The fastest may be singular.
_FITTED = 0.9

Points = np.ndarray | Array


class Equilibrium(NamedTuple):
    state: np.ndarray
    stability: str
    isolated: bool


class Plane(NamedTuple):
    """Arrays on the grid have a row for each of `up`, and a column for each of `across`."""

    network: str
    names: list[str]
    coordinates: list[int]
    through: np.ndarray
    """A state of the plane."""
    at_rest: bool
    """Whether that is an equilibrium that was found for the purpose."""
    invariant: bool
    t: float | None
    """None if the field does not read it."""
    noisy: bool
    across: np.ndarray
    up: np.ndarray
    flow: np.ndarray
    equilibria: list[Equilibrium]
    about: np.ndarray | None
    """The equilibrium that the energy is measured from, if it needs one."""
    energy: np.ndarray
    claimed: np.ndarray
    eq: np.ndarray
    ineq: np.ndarray
    bounds: np.ndarray


def phase_plane(
    network: AbstractNetwork | Field,
    box: PyTree,
    x0: PyTree,
    coordinates: Sequence[int] | None,
    through: PyTree,
    t: Real,
) -> Plane:
    """The arguments are those of `plot.phase`."""
    network = as_network(network)
    lower, upper = checked_box(box)
    # Float32 could not tell an equilibrium from a slow spot.
    with jax.enable_x64(True), np.errstate(all="ignore"):
        network, t = float_leaves(network), np.asarray(positive(t, "t", or_zero=True), float)
        like, given = states_for(network, x0, through)
        network = current(network, network.output(like))
        names = entry_names(network, like)
        pair = (
            usual_coordinates(network, like)
            if coordinates is None
            else checked_coordinates(coordinates, names)
        )
        grid = _PlaneGrid(network, like, t, pair, lower, upper)
        limit = grid.limit() if given is None and len(names) > 2 else None
        point = next(y for y in (given, limit, ravel_pytree(like)[0]) if y is not None)
        grid.place(np.array(point, float))
        flow = grid.flow(names)
        equilibria = grid.equilibria()
        about, values = grid.background(equilibria)
        return Plane(
            network=type(network).__name__,
            names=names,
            coordinates=pair,
            through=np.array(point, float),
            at_rest=limit is not None,
            invariant=grid.invariant(),
            t=float(t) if reads_time(network, like) else None,
            noisy=is_noisy(network),
            across=np.linspace(lower[0], upper[0], _SIDE),
            up=np.linspace(lower[1], upper[1], _SIDE),
            flow=flow,
            equilibria=equilibria,
            about=about,
            **dict(zip(("energy", "claimed", "eq", "ineq", "bounds"), values, strict=True)),
        )


class _PlaneGrid:
    """States are `corner + span * u`, so that u runs from 0 to 1 across the box."""

    def __init__(
        self,
        network: AbstractNetwork,
        like: PyTree,
        t: np.ndarray,
        pair: list[int],
        lower: np.ndarray,
        upper: np.ndarray,
    ) -> None:
        self.network, self.like, self.t, self.pair, self.lower = network, like, t, pair, lower
        self.start, self.unravel = ravel_pytree(like)
        self.every = np.eye(self.start.size)
        self.free = self.every[pair]
        # Nothing gives the scale of the other entries, so they borrow the box's.
        self.span = np.full(self.start.size, np.sqrt(np.prod(upper - lower)))
        self.span[pair] = upper - lower
        self.points = np.stack(np.meshgrid(*[np.linspace(0, 1, _SIDE)] * 2), -1) @ self.free

    def place(self, state: np.ndarray) -> None:
        """Move the plane to pass through this state."""
        self.corner = state.copy()
        self.corner[self.pair] = self.lower
        cloud = np.random.default_rng(0).random((_BATCH, len(state))) - 0.5 + self.free.sum(0) / 2
        sizes = [row[np.isfinite(row) & (row > 0)] for row in np.abs(self.field(cloud)).T]
        sizes = np.array([np.quantile(row, 0.75) if row.size else 1 for row in sizes])
        grain = np.finfo(float).eps * (1 + np.abs(self.corner / self.span).max())
        self.zeros = Zeros(self.field, self.slopes, sizes, grain)

    def states(self, points: np.ndarray) -> np.ndarray:
        return self.corner + self.span * points

    def field(self, points: np.ndarray) -> np.ndarray:
        field = lambda rows: (field_at(self.network, self.like, self.t, rows),)
        return _in_batches(field, self.states(points))[0] / self.span

    def slopes(self, points: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Zero where there is none."""
        slopes = lambda rows: (_slopes(self.network, self.like, self.t, rows, free * self.span),)
        found = _in_batches(slopes, self.states(points), _BATCH // 8)[0] / self.span[:, None]
        return np.where(np.isfinite(found), found, 0)

    def limit(self) -> np.ndarray | None:
        """An equilibrium near the one at which the start comes to rest, if there is one."""
        end, error, _ = eqx.filter_jit(find_equilibrium)(unperturbed(self.network), self.like)
        state = np.array(ravel_pytree(end)[0] if np.isfinite(float(error)) else self.start)
        self.place(state)
        point = self.zeros.settled((state - self.corner)[None] / self.span, self.every)
        return self.states(point[0]) if self.zeros.verified(point)[0] else None

    def flow(self, names: list[str]) -> np.ndarray:
        self.values = self.field(self.points)
        flow = (self.values * self.span)[..., self.pair]
        if not np.isfinite(flow).all(-1).any():
            raise ValueError(f"The field has no finite value in the box, at t = {self.t:g}.")
        moves = np.nanmax(np.abs(self.values / self.zeros.sizes), (0, 1)) > _STAYS
        if moves.any() and not moves[self.pair].any():
            other = int(np.argmax(moves))
            raise ValueError(
                f"Neither {' nor '.join(names[i] for i in self.pair)} moves in this slice, so "
                f"there is no flow to draw. Try coordinates {self.pair[0]}, {other}, which are "
                f"{names[self.pair[0]]} and {names[other]}."
            )
        return flow

    def invariant(self) -> bool:
        leaving = np.delete(self.values / self.zeros.sizes, self.pair, -1)
        # Next to a singular point, even the rounding of the slice's place is magnified.
        return bool((np.abs(leaving) > _STAYS).any(-1).mean() < 1e-3)

    def equilibria(self) -> list[Equilibrium]:
        zeros, speed = self.zeros, self.zeros.speed(self.points)
        points = zeros.settled(self.points[_seeds(speed)], self.free)
        # A long Newton step would leave a narrow basin, so these are limited to the cell's size.
        half = 0.5 / (_SIDE - 1)
        cells = self.points[:-1, :-1][_turning(self.values[..., self.pair])][:_MOST_SEEDS]
        points = np.r_[points, zeros.settled(cells + half * self.free.sum(0), self.free, half / 2)]
        if len(self.every) > 2:
            # The slice's own place is inexact, so the last steps may leave it a little.
            points = points[zeros.speed(points) < 1e3 * _ON]
            points = zeros.settled(points[_apart(points)], self.every)
        inside = (points > -_ON) & (points < _ON + self.free.sum(0))
        points = points[inside.all(1)]
        points = points[zeros.verified(points)]
        if ((speed > 0) & (speed < _UNDERFLOW)).any():
            points = points[
                zeros.speed(points[:, None] + _SAME * zeros.directions).min(1) > _UNDERFLOW
            ]
        points = points[np.argsort(zeros.speed(points), kind="stable")]
        if not len(points := points[_apart(points)]):
            return []
        points = points[np.lexsort(points.round(6).T[::-1])]
        alone = zeros.isolated(points, self.free)
        kinds = np.where(alone, zeros.kinds(points), zeros.kinds_across(points))
        found = zip(self.states(points), kinds.tolist(), alone.tolist(), strict=True)
        return [Equilibrium(*parts) for parts in found]

    def background(self, equilibria: list[Equilibrium]) -> tuple[np.ndarray | None, list]:
        """The equilibrium that the energy needs, if any, and the last five fields of `Plane`."""
        states, speed = self.states(self.points), self.zeros.speed(self.points)
        needed, about = needs_equilibrium(self.network, DecreaseCondition(), self.like), None
        if needed and equilibria:
            order = (KINDS[0], KINDS[3], *KINDS[1:3])
            about = min(equilibria, key=lambda e: order.index(e.stability)).state
        elif needed:
            plane = self.corner, self.zeros
            about = self.limit()
            self.corner, self.zeros = plane
        slow = states[speed <= np.quantile(speed[np.isfinite(speed)], _FITTED)]
        slow = slow[np.linspace(0, len(slow) - 1, _BATCH).astype(int)]
        origin = self.start if about is None else about
        evaluate = lambda rows: _background(self.network, self.like, self.t, slow, origin, rows)
        energy, *rest = _in_batches(evaluate, states)
        return about, [energy * np.nan if needed and about is None else energy, *rest]


def _seeds(speed: np.ndarray) -> np.ndarray:
    """Which points of the grid: the local minima of the speed along either axis, and a sparse
    few."""
    padded = np.pad(speed, 1, constant_values=np.inf)
    across = (speed <= padded[1:-1, :-2]) & (speed <= padded[1:-1, 2:])
    up = (speed <= padded[:-2, 1:-1]) & (speed <= padded[2:, 1:-1])
    seeds = np.zeros(speed.shape, bool)
    for chosen in (across & up, across | up):
        rows = np.random.default_rng(0).permutation(np.flatnonzero(chosen))
        seeds.flat[rows[:_MOST_SEEDS]] = True
    seeds[::_SPARSE, ::_SPARSE] = True
    return seeds


def _turning(flow: np.ndarray) -> np.ndarray:
    """The cells of the grid in which both entries of the flow change sign."""
    corners = np.stack([flow[:-1, :-1], flow[:-1, 1:], flow[1:, :-1], flow[1:, 1:]])
    return np.asarray(((corners > 0).any(0) & (corners < 0).any(0)).all(-1))


def _apart(points: np.ndarray) -> np.ndarray:
    """Which to keep, so that of any that coincide only the first is left."""
    tree, keep = scipy.spatial.KDTree(points), np.ones(len(points), bool)
    for i, point in enumerate(points):
        if keep[i]:
            keep[tree.query_ball_point(point, _SAME)] = False
            keep[i] = True
    return keep


def _in_batches(fn: Callable, states: np.ndarray, size: int = _BATCH) -> list[np.ndarray]:
    """Each of fn's results for an array of states. All batches have one size, to compile once."""
    rows = states.reshape(-1, states.shape[-1])
    padded = np.resize(rows, (max(-(-len(rows) // size), 1), size, rows.shape[1]))
    results = (np.concatenate(parts)[: len(rows)] for parts in zip(*map(fn, padded), strict=True))
    return [result.reshape(*states.shape[:-1], *result.shape[1:]) for result in results]


@eqx.filter_jit
def field_at(network: AbstractNetwork, like: PyTree, t: Points, rows: Points) -> Array:
    unravel = ravel_pytree(like)[1]
    return jax.vmap(lambda y: ravel_pytree(network(t, unravel(y), None))[0])(rows)


@eqx.filter_jit
def _slopes(
    network: AbstractNetwork, like: PyTree, t: Points, rows: Points, directions: np.ndarray
) -> Array:
    field = lambda y: field_at(network, like, t, y[None])[0]
    try:
        along = lambda y: jax.vmap(lambda v: jax.jvp(field, (y,), (v,))[1], out_axes=1)(directions)
        return jax.vmap(along)(rows)
    except TypeError:  # A `custom_vjp` has no forward mode.
        return jax.vmap(jax.jacrev(field))(rows) @ directions.T


@eqx.filter_jit
def _background(
    network: AbstractNetwork,
    like: PyTree,
    t: PyTree,
    slow: PyTree,
    about: PyTree,
    rows: Points,
) -> tuple:
    unravel = ravel_pytree(like)[1]
    fitted = network.along(jax.vmap(unravel)(slow))

    def at(y: Array) -> tuple:
        state, flat = unravel(y), network.judged(t, unravel(y))[0]
        energy = jnp.reshape(fitted.lyapunov(t, state, unravel(about)), ())
        claimed = jnp.reshape(fitted.lyapunov_applies(t, state, unravel(about)), ())
        worst = (jnp.max(g, initial=-jnp.inf) for g in jnp.split(flat.g(flat.x), [flat.n_ineq]))
        return energy, claimed, flat.h(flat.x), *worst

    return jax.vmap(at)(jnp.asarray(rows))
