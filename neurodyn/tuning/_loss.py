"""The tuning loss, and its gradient over a batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..batching import count_rows
from ..integrate import Horizon, Rollout, first_state, rollout, smoothed_problem_at
from ..networks import AbstractNetwork, with_problem
from ..numerics import by_precision, detached, dot, largest, magnitude, ratio, select
from ..problems import Flat, Multipliers, local_scales, with_leaves
from ..problems.optimality import certificate, disagreement, natural_step, ordinary
from ._constraints import Knobs, upward, with_knobs

# A step as long as this shows that f is constant, as in basis pursuit, and sets no scale.
_NO_FORCE = 1e14
# The fewest paths of noise, for each start and in all. The log of one path's error has a slope
# with no mean, since the error may pass through zero. An adaptive path costs far more than Euler's.
_EULER_PATHS, _ADAPTIVE_PATHS = (8, 128), (4, 32)


class Batch(NamedTuple):
    """One row for each run. `problems` has the leaves of each run's problem, if they differ."""

    starts: PyTree
    problems: Any
    paths: Any = None
    """With noise, the keys of each run's paths."""


def with_paths(batch: Batch, key: Array | None, horizon: Horizon) -> Batch:
    """The batch with keys for its noise, if it has any."""
    if key is None:
        return batch
    runs = count_rows(batch.starts)
    each, in_all = _ADAPTIVE_PATHS if horizon.dt is None else _EULER_PATHS
    return batch._replace(paths=jax.random.split(key, (runs, max(each, in_all // runs))))


class Goal(eqx.Module):
    horizon: Horizon
    effort: Any
    loss: Callable | None


def kkt_residuals(network: AbstractNetwork, start: PyTree, t: Array, state: PyTree) -> list[Array]:
    """The signed KKT residuals, scaled as at the start, and then any agents' disagreement.

    Scales taken at the state itself would grow with a diverging one, and hide the way back.
    """
    first = smoothed_problem_at(network, jnp.zeros(()), jax.lax.stop_gradient(start))
    flat, guess = smoothed_problem_at(network, t, state), network.judged(t, state)[1]
    by_step = flat.probed or flat.problem.regularizer is not None
    residuals = (_step_residuals if by_step else _stationary_residuals)(first, flat, guess)
    if (copies := network.copies(state)) is None:
        return [residuals]
    return [residuals, disagreement(flat, copies) / ordinary(first.x)]


def kkt_error(residuals: list[Array]) -> Array:
    # A sum, since the gains may move only the smaller part, and a maximum would hide that.
    return sum(map(largest, residuals[1:]), largest(residuals[0]))


def _step_residuals(first: Flat, flat: Flat, guess: Multipliers | None) -> Array:
    """A proximal step, and the rows' residuals. It needs no matrix."""
    span = ordinary(first.x)
    step = natural_step(first, *jax.linearize(first.gradient, first.x), span)
    spans = magnitude(jax.linearize(first.rows, first.x)[1], span)
    step, spans = jax.lax.stop_gradient(
        (jnp.where(step < _NO_FORCE, step, 1), jnp.where(spans > 0, spans, 1))
    )
    c, pull = jax.vjp(flat.rows, flat.x)
    if guess is None:  # The fit is a loop, which has no reverse derivative.
        guess = detached(lambda: certificate(flat, None, jnp.abs(flat.x - first.x)))
    weights = guess.of_rows
    move = flat.prox(flat.x - step * (flat.gradient(flat.x) + pull(weights)[0]), step) - flat.x
    slack = jnp.minimum(weights * spans * largest(step / span**2), -c / spans)
    return jnp.append(move / span, jnp.where(jnp.arange(c.size) < flat.n_eq, c / spans, slack))


def _stationary_residuals(first: Flat, flat: Flat, guess: Multipliers | None) -> Array:
    scales = jax.lax.stop_gradient(local_scales(first))
    moved = jax.lax.stop_gradient(jnp.abs(flat.x - first.x))
    lam, u = flat.join(certificate(flat, guess, moved))
    slope = jax.grad(lambda x: flat.f(x) + dot(lam, flat.h(x)) + dot(u, flat.g(x)))(flat.x)
    apart = jnp.minimum(scales.f * u / scales.g, -scales.g * flat.g(flat.x))
    return jnp.concatenate([scales.f * scales.x * slope, scales.h * flat.h(flat.x), apart])


def posed(network: AbstractNetwork, problem: list[Array] | None) -> AbstractNetwork:
    """The network on one member of a family, which differs from its problem only in numbers."""
    if problem is None:
        return network
    return with_problem(network, with_leaves(network.problem, dict(enumerate(problem))))


def is_sound(network: AbstractNetwork, start: PyTree, refused: Array) -> Array:
    """Whether a run can begin. If not, no gain is to blame."""
    return jnp.isfinite(ravel_pytree(network(0.0, start, None))[0]).all() & ~refused


def _one(knobs: Knobs, network: AbstractNetwork, goal: Goal, row: Batch) -> tuple[Array, Array]:
    """One run's loss, and whether to lower the gains if it is not finite."""
    network = posed(with_knobs(network, knobs), row.problems)
    start, refused = first_state(network, row.starts)

    def end(key: Array | None) -> tuple[Array, Rollout]:
        path = rollout(network, start, goal.horizon, key=key)
        state = jax.tree.map(lambda leaf: leaf[-1], path.states)
        if goal.loss is None:
            return kkt_error(kkt_residuals(network, start, goal.horizon.t1, state)), path
        loss = jnp.asarray(goal.loss(network, state))
        if loss.size != 1:
            raise ValueError(f"loss must return one number, but its shape is {loss.shape}.")
        return loss.reshape(()), path

    loss, path = end(None) if row.paths is None else jax.vmap(end)(row.paths)
    if goal.loss is None:
        loss = jnp.log(
            (loss if row.paths is None else _root_mean_square(loss)) + floor(goal.horizon)
        )
    loss = jnp.mean(loss + (0 if goal.effort is None else goal.effort * path.effort[..., -1]))
    sound = is_sound(network, start, refused)
    return jnp.where(path.finished.all() & sound, loss, jnp.nan), path.too_fast.any() & sound


def _root_mean_square(errors: Array) -> Array:
    """It cannot overflow, and has a derivative at zero."""
    top = jax.lax.stop_gradient(largest(errors))
    return top * jnp.sqrt(jnp.mean(jnp.where(top == 0, 1, ratio(errors, top)) ** 2))


def floor(horizon: Horizon) -> float:
    """Under the integrator's own error the logarithm would only follow noise."""
    return by_precision(1e-14 if horizon.dt is not None else 1e-8, 1e-6)


def small() -> float:
    """An error that rounding or the integrator may hold up, far from the origin."""
    return by_precision(3e-7, 1e-5)


def failure() -> float:
    """What a run that failed counts as: the log of an error too large to hold."""
    return by_precision(700.0, 88.0)


def loss_and_gradient(
    knobs: Knobs, network: AbstractNetwork, goal: Goal, batch: Batch, focus: Any = 0.0
) -> tuple[Array, Knobs]:
    """Each run is differentiated alone, so that one that diverges cannot spoil the sum.

    With `focus` = 2 the gradient is that of the log of the mean square error, in place of the mean
    of the logs. The latter has a bottomless well wherever a matrix gain cancels one run's error.
    """

    def one(row: Batch) -> tuple:
        (loss, lower), slope = jax.value_and_grad(_one, has_aux=True)(knobs, network, goal, row)
        good = jnp.isfinite(loss + jnp.sum(ravel_pytree(slope)[0] ** 2))
        calmer = jax.tree.map(lambda up: jnp.where(lower, up, 0), upward(network, knobs))
        slope = select(good, slope, calmer)
        return jnp.where(jnp.isfinite(loss), loss, failure()), slope, good | lower

    losses, slopes, counted = jax.vmap(one)(batch)
    weights = jax.nn.softmax(focus * jnp.where(counted, losses, jnp.min(losses)))
    return jnp.mean(losses), jax.tree.map(
        lambda s: jnp.tensordot(weights, s, 1, precision="highest"), slopes
    )


@eqx.filter_jit
def mean_loss(knobs: Knobs, network: AbstractNetwork, goal: Goal, batch: Batch) -> Array:
    losses = jax.vmap(lambda row: _one(knobs, network, goal, row)[0])(batch)
    return jnp.mean(jnp.where(jnp.isfinite(losses), losses, failure()))


@eqx.filter_jit
def error_curves(network: AbstractNetwork, horizon: Horizon, batch: Batch, ts: Any) -> Array:
    def one(row: Batch) -> Array:
        own = posed(network, row.problems)
        start = first_state(own, row.starts)[0]
        states = rollout(
            own, start, horizon, ts, None if row.paths is None else row.paths[0]
        ).states
        error = lambda t, state: kkt_error(kkt_residuals(own, start, t, state))
        return jax.vmap(error)(ts, states)

    return jax.vmap(one)(batch)
