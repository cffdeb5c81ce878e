"""`tune`: checking its arguments, running the tuner, and warning about the result."""

import warnings
from collections.abc import Callable, Iterable

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PyTree

from .._types import Real, Seed
from ..batching import as_starts, progress_bar, take
from ..integrate import (
    Horizon,
    check_noisy_solver,
    check_solver,
    current,
    first_state,
    own_stepper,
    zeros_like,
)
from ..networks import (
    AbstractNetwork,
    Field,
    as_network,
    gains_of,
    is_noisy,
    is_system,
    with_gains,
)
from ..numerics import float_leaves, positive, random_key, whole
from ..problems import as_pytree, traced
from ._descent import user_optimiser
from ._family import batches
from ._loss import LossSpec, error_floor, failure_loss, negligible_error, with_paths
from ._parameters import free_parameters, log_limits, with_parameters
from ._result import Tuning
from ._schedule import Tuner


def tune(
    network: AbstractNetwork | Field,
    starts: PyTree,
    t1: Real,
    dt: Real | None = None,
    effort: Real = 0.0,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 300,
    *,
    freeze: str | Iterable[str] = (),
    bounds: PyTree = None,
    loss: Callable[[AbstractNetwork, PyTree], Array] | None = None,
    family: PyTree = None,
    holdout: float = 0.25,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: int = 4096,
    progress: bool | None = None,
    key: Seed | None = None,
) -> Tuning:
    """Tune a network's gains, by differentiating through its trajectories.

    The loss is the mean over the starts of log e(t1) + `effort`·∫‖ẋ‖² dt. For L = f + λᵀh + uᵀg,
    the KKT error e is the ∞-norm of (∇ₓL, h, min(u, −g)), scaled as at the start of the run.

    Multiplying every gain by one factor only rescales time, so one of `dt`, `effort`, `bounds` or
    `loss` must limit the gains. They stay positive, and a matrix stays positive definite, unless
    they are `signed`. The problem's data are never changed.

    If the error reaches rounding level before `t1`, the loss cannot rank the gains. Given `dt` and
    the default optimiser, a vector or a matrix gain is then tuned to reach that level sooner.
    Otherwise `tune` warns.

    For a `Noisy` network each start's error is the root mean square over several paths, which are
    drawn anew at every step, and the effort is that of the drift.

    Args:
        network: Any network. To tune a vector or a matrix gain, start with one. Of a `System` or a
            bare field, it tunes the floats in `args` and the arrays of a field that is a module.
        starts: One row for each start.
        t1: The horizon.
        dt: Deploy with fixed Euler steps of this size, under which too high a gain is unstable.
            With noise they are Euler–Maruyama steps.
        effort: The weight of ∫‖ẋ‖² dt in the loss, as for a circuit's power.
        optimizer: An optax optimiser, which acts on logarithms, or a matrix's root. By default
            Adam, with a learning rate that decays from 0.15. Given `dt` and no `loss`, a vector or
            a matrix gain first takes Levenberg–Marquardt steps on the KKT residuals.
        steps: How many steps the optimiser takes. It stops if Levenberg–Marquardt converges.
        freeze: Names of gains to leave alone. A module's name stands for all of its arrays.
        bounds: `(lower, upper)` or SciPy's `Bounds` for every gain, a dictionary of those by name,
            or a pair for each tuned gain, in the network's order.
        loss: `fn(network, state)` of the state at `t1`, in place of the log of the KKT error.
        family: A list of problems that differ only in their numbers, or the problem's `args` with
            one more leading axis. Members and starts are paired in turn.
        holdout: The fraction of the family, from its end, that is scored and not trained on.
        solver: An adaptive diffrax solver, when there is no `dt`. With noise, as for `simulate`.
        max_steps: The most steps that it may try.
        progress: Show a bar. By default, only on a terminal.
        key: A JAX key or a seed, for the noise of a `Noisy` network.
    """
    network = as_network(network)
    if family is not None and is_system(network):
        raise ValueError("A System's args are its gains, so it cannot be tuned over a family.")
    (check_noisy_solver if is_noisy(network) else check_solver)(solver)
    key = random_key(key) if is_noisy(network) else None
    network, steps = float_leaves(with_gains(network, gains_of(network))), whole(steps, "steps")
    t1, effort = positive(t1, "t1"), positive(effort, "effort", or_zero=True)
    dt = None if dt is None else positive(dt, "dt")
    if dt is not None and (dt > t1 or solver is not None):
        raise ValueError("dt means Euler steps, so it must be at most t1, and takes no solver.")
    own_steps = own_stepper(network, max_steps) is not None
    if own_steps and (dt is not None or solver is not None):
        raise ValueError("This network takes steps of its own, so leave out dt and solver.")
    params = free_parameters(network, freeze)
    limits = log_limits(network, params, bounds)
    bounded = not all(np.isinf(pair[1]) for pair in limits.values())
    if not (dt is not None or own_steps or effort or loss is not None or bounded):
        raise ValueError(
            "Nothing limits the gains: raising them all only speeds up the clock, so they would "
            "grow for ever. Give dt for fixed Euler steps, effort for a charge on speed, or bounds."
        )
    horizon = Horizon.of(t1, dt, solver, whole(max_steps, "max_steps"))
    train, test = batches(network.problem, as_starts(starts, network.problem), family, holdout)
    start = take(train.starts, (0, ...))
    given, network = network, current(network, start)
    plotted = with_paths(take(train if test is None else test, slice(64)), key, horizon)
    if loss is not None:
        state = jax.eval_shape(lambda x0: first_state(network, x0)[0], start)
        loss = traced(as_pytree(loss, "loss"), network, zeros_like(state))
    spec = LossSpec(horizon=horizon, effort=effort if effort else None, loss=loss)

    with progress_bar(steps + 1, " steps", progress) as bar:
        tuner = Tuner(network, spec, train, limits, key, bar)
        first, best = tuner.run(params, user_optimiser(optimizer), steps)
    if np.allclose(tuner.history, failure_loss()):
        raise ValueError(
            "No start gave a finite loss at any gain that was tried. Check that the network takes "
            "these starts, or begin with lower gains or a shorter t1."
        )
    held_out = None if test is None else (tuner.score(first, test), tuner.score(best, test))
    tuned, history = with_parameters(given, best), np.array(tuner.history)
    result = Tuning(
        network=tuned,
        initial=given,
        history=history,
        held_out=held_out,
        _horizon=horizon,
        _plotted=plotted,
        _losses=tuner.losses,
        _snapshot=network,
    )
    may_be_at_floor = loss is None and key is None and not tuner.finished
    if may_be_at_floor and (effort or history.min() < np.log(negligible_error())):
        result._notes = _too_long(result)
    if _overshoots(with_parameters(network, best), plotted.starts):
        result._notes.append(
            "The tuned alpha has alpha·L ≥ 1 at some starts. It suits this horizon, but the "
            "network is no longer sure to converge. To keep that guarantee, give alpha a bound."
        )
    for note in result._notes:
        warnings.warn(note, stacklevel=2)
    return result


def _overshoots(network: AbstractNetwork, starts: PyTree) -> bool:
    """Whether the network's step size is too large for its convergence theorem at any start."""
    if type(network).overshoots is AbstractNetwork.overshoots:
        return False
    one = lambda x0: network.overshoots(jnp.zeros(()), first_state(network, x0)[0])
    return bool(np.any(jax.jit(jax.vmap(one))(starts)))


def _too_long(result: Tuning) -> list[str]:
    """A warning, if the error is negligible and has stopped falling before the horizon."""
    ts, _, errors = result._curves
    logs = np.median(np.log(errors + error_floor(result._horizon)), 0)
    late = np.searchsorted(ts, 0.9 * ts[-1], side="right") - 1
    decay_rate = lambda first: (logs[first] - logs[-1]) / (ts[-1] - ts[first])
    if not (logs[-1] < np.log(negligible_error()) and decay_rate(late) <= 0.5 * decay_rate(0)):
        return []
    reached = ts[np.argmax(logs < logs[-1] + 1)]
    return [
        f"t1 = {ts[-1]:g} is too long: the error reaches its floor by t = {reached:.3g}, and the "
        f"loss cannot tell better gains from these. Try a shorter t1, such as {reached / 3:.2g}."
    ]
