"""What a study's plots need and the study did not keep: a few whole trajectories, and contours."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..integrate._rodas import Rodas4
from ..integrate._run import first_state
from ..integrate._simulate import simulate
from ..networks._base import AbstractNetwork
from ..numerics._arrays import by_precision

# Even in t for the tail, and even in log t for the fast start.
_TIMES = np.unique(np.concatenate([np.linspace(0, 1, 150), np.geomspace(1e-8, 1, 350)]))


class Traces(NamedTuple):
    """One row for each trajectory. `error` is ‖x − x*‖ and `energy` is V − V*, if it has a limit.

    Otherwise they are the speed and V.
    """

    ts: Any
    x: Any
    error: Any
    energy: Any
    has_limit: Any


class Contours(NamedTuple):
    """The problem on a plane of two coordinates; bounds are among the inequalities."""

    across: Any
    up: Any
    objective: Any
    eq: Any
    ineq: Any


class Portrait(NamedTuple):
    rows: np.ndarray
    traces: Traces
    contours: Contours | None


@eqx.filter_jit
def trace(network: AbstractNetwork, x0: PyTree, t1: Array, has_limit: Array, stiff: bool) -> Traces:
    # The state at a later time stands for the limit.
    ts = t1 * jnp.asarray(np.append(_TIMES, 2), t1.dtype)
    solver = Rodas4() if stiff else None
    path = simulate(network, x0, ts, by_precision(1e-9, 1e-5), solver=solver, max_steps=40_000)
    limit = jax.tree.map(lambda leaf: leaf[-1], path.states)
    fitted = network.along(path.states)

    def measure(t: Array, state: PyTree) -> tuple:
        speed = jnp.linalg.norm(ravel_pytree(network(t, state, None))[0])
        return ravel_pytree(network.output(state))[0], speed, fitted.lyapunov(t, state, limit)

    x, speed, energy = jax.vmap(measure)(ts, path.states)
    error = jnp.where(has_limit, jnp.linalg.norm(x - x[-1:], axis=1), speed)
    energy = energy - jnp.where(has_limit, energy[-1], 0)
    return Traces(ts[:-1], x[:-1], error[:-1], energy[:-1], has_limit)


def contours(network: AbstractNetwork, x0: PyTree, points: np.ndarray, at: np.ndarray) -> Any:
    """The plane of the first two coordinates through `at`, wide enough for `points`."""
    points = points[np.isfinite(points).all(1)]
    if at.size < 2 or not len(points):
        return None
    low, high = points[:, :2].min(0), points[:, :2].max(0)
    margin = 0.08 * np.maximum(high - low, 0.2 * (high - low).max() + 1e-3)
    across, up = np.linspace(low - margin, high + margin, 120).T.astype(at.dtype)
    return Contours(across, up, *map(np.asarray, _grid(network, x0, at, across, up)))


@eqx.filter_jit
def _grid(network: AbstractNetwork, x0: PyTree, at: Any, across: Any, up: Any) -> tuple:
    flat = network.judged(0.0, first_state(network, x0)[0])[0]

    def values(a: Array, b: Array) -> tuple:
        x = jnp.asarray(at).at[0].set(a).at[1].set(b)
        return flat.f(x), flat.h(x)[:12], jnp.max(flat.g(x), initial=-jnp.inf)

    return jax.lax.map(lambda b: jax.vmap(lambda a: values(a, b))(across), up)
