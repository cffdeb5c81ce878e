"""What a study's plots need and the study did not keep: a few whole trajectories, and contours."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..batching import RETRY_STATES, make_settings, map_rows, take
from ..integrate import (
    Flow,
    Rodas4,
    Settings,
    first_state,
    position,
    states_at,
    stepper_for,
    user_error,
)
from ..networks import AbstractNetwork
from ..numerics import by_precision, largest
from ..problems.optimality import as_rows
from ._noisy_runs import Noise, integrate_drift

# Even in t for the tail, and even in log t for the fast start.
_TIMES = np.unique(np.concatenate([np.linspace(0, 1, 150), np.geomspace(1e-8, 1, 350)]))
_NOISY_TIMES = 400
# Finer than a study's steps, in float64 and in float32, so that the tail is the network's own.
_RTOL = (1e-9, 1e-5)
_MAX_STEPS = 40_000
# An oscillating network takes too many such steps, so each may also err by this fraction of itself.
_STEP_FRACTION = 1e-4
# A run that has settled moves on by less than this fraction of the distance that it has come.
_STAYED = 1e-3
# There are about a dozen trajectories.
_CHUNK = 4
# With more states than this, a few trajectories are kept at a few times, and only in one plane.
MANY_STATES = 2_000
# One in this many times is then kept.
_THINNED = 10


class Traces(NamedTuple):
    """One row for each trajectory. `error` is ‖x − x*‖ and `energy` is V − V*, if it has a limit.

    Otherwise they are the speed and V. If the user gave an error of their own, `error` is that.
    """

    ts: np.ndarray
    x: np.ndarray
    error: np.ndarray
    energy: np.ndarray
    has_limit: np.ndarray


class Contours(NamedTuple):
    """The problem on a plane of two coordinates; bounds are among the inequalities."""

    across: np.ndarray
    up: np.ndarray
    objective: np.ndarray
    eq: np.ndarray
    ineq: np.ndarray


class Portrait(NamedTuple):
    rows: np.ndarray
    traces: Traces
    contours: Contours | None


def trace(
    network: AbstractNetwork,
    noise: Noise | None,
    rows: tuple,
    slow: bool,
    states: int,
    given: Settings,
) -> Traces:
    """Each row has a start, a horizon, whether the run has a limit, and its index in the study."""
    stiff = slow and not (network.matrix_free and states > RETRY_STATES)
    rtol, solver = by_precision(*_RTOL), Rodas4() if stiff else None
    settings = make_settings(1.0, None, rtol, None, _MAX_STEPS, solver, given.max_step)
    settings = replace(settings, error=given.error)
    if network.matrix_free:
        settings = replace(settings, step_fraction=_STEP_FRACTION)
    many = states > MANY_STATES
    return map_rows(_trace, (network, settings, noise, many), rows, 1 if many else _CHUNK)


def _states(network: AbstractNetwork, settings: Settings, many: bool, row: tuple) -> tuple:
    """Times, and the states then. The last one stands for the limit."""
    x0, t1, has_limit, _ = row
    ts = t1 * jnp.asarray(np.append(_TIMES[::-_THINNED][::-1] if many else _TIMES, 2), t1.dtype)
    flow = Flow(network, first_state(network, x0)[0])
    stepper = stepper_for(network, flow, replace(settings, t1=t1))
    states = jax.vmap(flow.state)(states_at(flow, stepper, ts)[0])
    # A later state stands for the limit, unless that is unstable on one side and has been left.
    first, last, later = (position(network, take(states, i)) for i in (0, -2, -1))
    stayed = largest(later - last) <= _STAYED * largest(last - first)
    states = jax.tree.map(
        lambda y: y.at[-1].set(jnp.where(stayed | ~has_limit, y[-1], y[-2])), states
    )
    return ts, states


def _noisy_states(
    network: AbstractNetwork, settings: Settings, noise: Noise, many: bool, row: tuple
) -> tuple:
    """The study's own path. Its limit is where it would come to rest if the noise stopped."""
    (x0, t1, _, index), count = row, _NOISY_TIMES // (_THINNED if many else 1)
    ts = t1 * jnp.append(jnp.linspace(0, 1, count + 1), 2)
    path = noise.path(network, x0, ts[1:-1], index)
    limit = integrate_drift(network, settings, path.last, t1, 2 * t1)
    join = lambda first, later, last: jnp.concatenate([first[None], later, last[None]])
    return ts, jax.tree.map(join, first_state(network, x0)[0], path.states, limit)


def _trace(
    network: AbstractNetwork, settings: Settings, noise: Noise | None, many: bool, row: tuple
) -> Traces:
    if noise is None:
        ts, states = _states(network, settings, many, row)
    else:
        ts, states = _noisy_states(network, settings, noise, many, row)
    limit, has_limit = take(states, -1), row[2]
    fitted = network.along(states)

    def measure(t: Array, state: PyTree) -> tuple:
        speed = jnp.linalg.norm(ravel_pytree(network(t, state, None))[0])
        return ravel_pytree(network.output(state))[0], speed, fitted.lyapunov(t, state, limit)

    x, speed, energy = jax.lax.map(lambda pair: measure(*pair), (ts, states))
    # Of agents, the furthest counts, since their mean can settle long before they agree.
    copies = jax.vmap(network.copies)(states)
    each = x[:, None] if copies is None else jax.vmap(as_rows)(copies)
    error = jnp.where(has_limit, jnp.linalg.norm(each - x[-1:, None], axis=2).max(1), speed)
    if (own := settings.error) is not None:
        error = jax.vmap(lambda t, y: user_error(own, t, network.output(y)))(ts, states)
    energy = energy - jnp.where(has_limit, energy[-1], 0)
    columns = dict(ts=ts, x=x[:, : 2 if many else None], error=error, energy=energy)
    return Traces(**take(columns, slice(-1)), has_limit=has_limit)


def contours(
    network: AbstractNetwork, x0: PyTree, points: np.ndarray, at: np.ndarray
) -> Contours | None:
    """The plane of the first two coordinates through `at`, wide enough for `points`."""
    points = points[np.isfinite(points).all(1)]
    if at.size < 2 or not len(points):
        return None
    low, high = points[:, :2].min(0), points[:, :2].max(0)
    margin = 0.08 * np.maximum(high - low, 0.2 * (high - low).max() + 1e-3)
    across, up = np.linspace(low - margin, high + margin, 120).T.astype(at.dtype)
    plane = np.stack(np.meshgrid(across, up), -1).reshape(-1, 2)
    values = map_rows(_values, (network, x0, at), plane, len(across))
    return Contours(
        across, up, *(part.reshape(len(up), len(across), *part.shape[1:]) for part in values)
    )


def _values(network: AbstractNetwork, x0: PyTree, at: Array, point: Array) -> tuple:
    flat = network.judged(0.0, first_state(network, x0)[0])[0]
    x = jnp.concatenate([point, at[2:]])
    return flat.objective(x), flat.h(x)[:12], jnp.max(flat.g(x), initial=-jnp.inf)
