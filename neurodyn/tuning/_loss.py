"""The tuning loss, and its gradient over a batch of runs.

The loss of one run is log(e + floor) + effort·∫‖ẋ‖² dt, where e is the error of `_kkt_error.py` at
t1. The user's own loss replaces the logarithm. Under noise, e is the root mean square over several
sample paths. The loss of a batch is the mean over its runs.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._types import Real
from ..batching import count_rows
from ..integrate import Horizon, Rollout, first_state, rollout
from ..networks import AbstractNetwork, with_problem
from ..numerics import by_precision, largest, ratio, select
from ..problems import with_leaves
from ._kkt_error import kkt_error, kkt_residuals
from ._parameters import Parameters, scaling_direction, with_parameters

# The fewest sample paths with Euler steps, for each start and for the batch. One is not enough: its
# error may pass through zero, so the gradient of its logarithm has no mean.
_EULER_PATHS = (8, 128)
# The same with adaptive steps, which cost far more.
_ADAPTIVE_PATHS = (4, 32)


class Batch(NamedTuple):
    """The runs that a loss is averaged over, with a row for each."""

    starts: PyTree
    problems: list[Array] | None = None
    """For a family, the leaves of each run's problem."""
    paths: Array | None = None
    """Under noise, the keys of each run's sample paths."""


class LossSpec(eqx.Module):
    """What defines the loss.

    Attributes:
        horizon: The final time, and the method of integration.
        effort: The weight of ∫‖ẋ‖² dt, or None.
        loss: The user's `fn(network, state)`, or None for the logarithm of the KKT error.
    """

    horizon: Horizon
    effort: Real | None
    loss: Callable[[AbstractNetwork, PyTree], Array] | None


def error_floor(horizon: Horizon) -> float:
    """The integrator's own error, under which the logarithm would only follow noise."""
    return by_precision(1e-14 if horizon.dt is not None else 1e-8, 1e-6)


def negligible_error() -> float:
    """An error that may be due to rounding or to the integrator, far from the origin."""
    return by_precision(3e-7, 1e-5)


def failure_loss() -> float:
    """The loss of a run that failed: about the logarithm of the largest float."""
    return by_precision(700.0, 88.0)


def with_paths(batch: Batch, key: Array | None, horizon: Horizon) -> Batch:
    """The batch with keys for its noise, if it has any."""
    if key is None:
        return batch
    runs = count_rows(batch.starts)
    each, in_all = _ADAPTIVE_PATHS if horizon.dt is None else _EULER_PATHS
    return batch._replace(paths=jax.random.split(key, (runs, max(each, in_all // runs))))


def on_member(network: AbstractNetwork, problem: list[Array] | None) -> AbstractNetwork:
    """The network on one member of a family, given as the leaves of its problem."""
    if problem is None:
        return network
    return with_problem(network, with_leaves(network.problem, dict(enumerate(problem))))


def is_valid_start(network: AbstractNetwork, start: PyTree, refused: Array) -> Array:
    """Whether a run can begin. If it cannot, changing the gains will not help."""
    return jnp.isfinite(ravel_pytree(network(0.0, start, None))[0]).all() & ~refused


def _run_loss(
    params: Parameters, network: AbstractNetwork, spec: LossSpec, row: Batch
) -> tuple[Array, Array]:
    """One run's loss, or NaN if it failed; and whether lower gains would have let it finish."""
    network = on_member(with_parameters(network, params), row.problems)
    start, refused = first_state(network, row.starts)

    def end(key: Array | None) -> tuple[Array, Rollout]:
        path = rollout(network, start, spec.horizon, key=key)
        state = jax.tree.map(lambda leaf: leaf[-1], path.states)
        if spec.loss is None:
            return kkt_error(
                kkt_residuals(network, start, jnp.asarray(spec.horizon.t1), state)
            ), path
        loss = jnp.asarray(spec.loss(network, state))
        if loss.size != 1:
            raise ValueError(f"loss must return one number, but its shape is {loss.shape}.")
        return loss.reshape(()), path

    loss, path = end(None) if row.paths is None else jax.vmap(end)(row.paths)
    if spec.loss is None:
        error = loss if row.paths is None else _root_mean_square(loss)
        loss = jnp.log(error + error_floor(spec.horizon))
    loss = jnp.mean(loss + (0 if spec.effort is None else spec.effort * path.effort[..., -1]))
    valid = is_valid_start(network, start, refused)
    return jnp.where(path.finished.all() & valid, loss, jnp.nan), path.too_fast.any() & valid


def _root_mean_square(errors: Array) -> Array:
    """Scaled so that it cannot overflow, and has a derivative at zero."""
    top = jax.lax.stop_gradient(largest(errors))
    return top * jnp.sqrt(jnp.mean(jnp.where(top == 0, 1, ratio(errors, top)) ** 2))


def loss_and_gradient(
    params: Parameters, network: AbstractNetwork, spec: LossSpec, batch: Batch, power: Real = 0.0
) -> tuple[Array, PyTree]:
    """The mean loss, and a safeguarded gradient.

    Each run is differentiated separately. One that diverges contributes the direction that scales
    all gains, so that descent lowers them, in place of a gradient that is not finite.

    The runs' gradients are weighted by softmax(power·loss). So `power` = 0 gives the gradient of
    the mean log error, and 2 that of the log of the root mean square error. The first is unbounded
    below wherever a matrix gain cancels the error of a single run.
    """

    def one(row: Batch) -> tuple[Array, Parameters, Array]:
        (loss, too_fast), gradient = jax.value_and_grad(_run_loss, has_aux=True)(
            params, network, spec, row
        )
        finite = jnp.isfinite(loss + jnp.sum(ravel_pytree(gradient)[0] ** 2))
        scaling = jax.tree.map(
            lambda d: jnp.where(too_fast, d, 0), scaling_direction(network, params)
        )
        gradient = select(finite, gradient, scaling)
        return jnp.where(jnp.isfinite(loss), loss, failure_loss()), gradient, finite | too_fast

    losses, gradients, counted = jax.vmap(one)(batch)
    weights = jax.nn.softmax(power * jnp.where(counted, losses, jnp.min(losses)))
    average = lambda rows: jnp.tensordot(weights, rows, 1, precision="highest")
    return jnp.mean(losses), jax.tree.map(average, gradients)


@eqx.filter_jit
def mean_loss(params: Parameters, network: AbstractNetwork, spec: LossSpec, batch: Batch) -> Array:
    losses = jax.vmap(lambda row: _run_loss(params, network, spec, row)[0])(batch)
    return jnp.mean(jnp.where(jnp.isfinite(losses), losses, failure_loss()))


@eqx.filter_jit
def error_curves(network: AbstractNetwork, horizon: Horizon, batch: Batch, ts: Array) -> Array:
    """The KKT error of each run at the times `ts`. Under noise it is that of the first path."""

    def one(row: Batch) -> Array:
        member = on_member(network, row.problems)
        start = first_state(member, row.starts)[0]
        key = None if row.paths is None else row.paths[0]
        states = rollout(member, start, horizon, ts, key).states
        error = lambda t, state: kkt_error(kkt_residuals(member, start, t, state))
        return jax.vmap(error)(ts, states)

    return jax.vmap(one)(batch)
