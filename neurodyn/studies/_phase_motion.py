"""What an animated phase portrait shows: trajectories at evenly spaced times."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from .._text import some
from .._types import Real, Seed
from ..batching import flatten_rows
from ..integrate import current, simulate
from ..networks import AbstractNetwork, State
from ..numerics import float_leaves, positive, random_key, whole
from ._phase_input import states_for
from ._phase_plane import Plane, field_at

# The usual starts are the centres of a grid with this many cells to a side.
_STARTS = 4
# A field that varies in time is drawn on such a grid with this many.
_ARROWS = 15
# A trail has this many points for each frame.
_BETWEEN = 8
# It has this many more, evenly spaced in log t, for a fast transient.
_EARLY = 100
# The horizon is sought up to this many times what a slow state takes to cross the box.
_CROSSINGS = 30
# A path has been shown once this fraction of its length has.
_MOST_OF_PATH = 0.99
# Or this many sides of the box, for one that orbits.
_LONGEST_PATH = 4


class Motion(NamedTuple):
    ts: np.ndarray
    paths: np.ndarray
    """For each start and each of `ts`, a point of the plane; NaN after a failure."""
    frames: np.ndarray
    """The positions in `ts` of evenly spaced times, from 0 to the horizon."""
    arrows: tuple[np.ndarray, np.ndarray] | None
    """If the field reads t: some points of the plane, and for each frame the flow at them."""


def phase_motion(
    network: AbstractNetwork,
    plane: Plane,
    x0: PyTree,
    through: PyTree,
    starts: PyTree,
    t1: Real | None,
    frames: int,
    key: Seed | None,
) -> Motion:
    """`x0` and `through` are those that made the plane. The rest are as for `plot.animate`."""
    frames = whole(frames, "frames", 2)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        network = float_leaves(network)
        like = states_for(network, x0, through)[0]
        network = current(network, network.output(like))
        if starts is None:
            states = jax.vmap(ravel_pytree(like)[1])(jnp.asarray(_grid(plane, _STARTS)))
            starts = states if isinstance(like, State) else jax.vmap(network.output)(states)
        follow = _follower(network, plane, float_leaves(starts), key)
        even = np.linspace(0, 1, _BETWEEN * (frames - 1) + 1)
        ts = np.sort(np.r_[even, np.geomspace(1e-5, 0.1, _EARLY)])
        t1 = _horizon(plane, follow, len(ts)) if t1 is None else float(positive(t1, "t1"))
        shown, arrows = np.searchsorted(ts, even[::_BETWEEN]), None
        if plane.t is not None:
            grid, pair = _grid(plane, _ARROWS), plane.coordinates
            flows = np.array([field_at(network, like, np.asarray(t), grid) for t in t1 * ts[shown]])
            arrows = grid[:, pair], flows[..., pair]
        return Motion(t1 * ts, follow(t1 * ts), shown, arrows)


def _grid(plane: Plane, side: int) -> np.ndarray:
    """Flat states, at the centres of the cells of a grid on the plane."""
    centres = (np.arange(side) + 0.5) / side
    sides = (edge[0] + np.ptp(edge) * centres for edge in (plane.across, plane.up))
    states = np.tile(plane.through, (side**2, 1))
    states[:, plane.coordinates] = np.stack(np.meshgrid(*sides), -1).reshape(-1, 2)
    return states


def _follower(
    network: AbstractNetwork, plane: Plane, starts: PyTree, key: Seed | None
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from times to `Motion.paths`."""
    count = len(jax.tree.leaves(starts)[0])
    keys = jax.random.split(random_key(key), count) if plane.noisy else None

    def follow(ts: np.ndarray) -> np.ndarray:
        runs = jax.vmap(lambda x0, key: simulate(network, x0, ts, key=key))(starts, keys)
        states = flatten_rows(jax.tree.map(lambda y: y.reshape(count * len(ts), -1), runs.states))
        paths = states[:, plane.coordinates].reshape(count, len(ts), 2)
        if not np.isfinite(paths[:, 1:]).any():
            statuses = some(sorted(set(np.ravel(runs.status).tolist())))
            raise ValueError(f"No start moves, so there is nothing to animate: {statuses}.")
        return paths

    return follow


def _horizon(plane: Plane, follow: Callable[[np.ndarray], np.ndarray], count: int) -> float:
    """The time by which three quarters of the paths have been shown, to two digits."""
    sides = np.array([np.ptp(plane.across), np.ptp(plane.up)])
    speeds = np.linalg.norm(plane.flow / sides, axis=-1)
    if not (speeds := speeds[np.isfinite(speeds) & (speeds > 0)]).size:
        raise ValueError("The field is zero in the box at t = 0, so it sets no horizon. Give t1.")
    ts = np.r_[0, np.geomspace(1e-6, 1, count - 1)] * _CROSSINGS / np.quantile(speeds, 0.1)
    # Motion outside the box is not seen.
    seen = np.clip((follow(ts) - [plane.across[0], plane.up[0]]) / sides, 0, 1)
    lengths = np.nancumsum(np.linalg.norm(np.diff(seen, axis=1), axis=-1), 1)
    if not (lengths := lengths[lengths[:, -1] > 0]).size:
        raise ValueError("No start moves inside the box, so none sets a horizon. Give t1.")
    wanted = np.minimum(_MOST_OF_PATH * lengths[:, -1:], _LONGEST_PATH)
    return float(f"{np.quantile(ts[1:][np.argmax(lengths >= wanted, 1)], 0.75):.2g}")
