"""Tuning gains by gradient, through the trajectory."""

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._text import Tabular, number, point
from ..batching._chunks import count_rows, take
from ..batching._progress import progress_bar
from ..batching._starts import as_starts
from ..integrate._current import current
from ..integrate._rollout import Horizon
from ..integrate._run import first_state
from ..integrate._solvers import check_solver
from ..networks._base import AbstractNetwork, check_network
from ..networks._gains import gains_of, with_gains
from ..numerics._arrays import by_precision, float_leaves, positive, whole
from ..problems._problem import Problem, as_pytree, stamp_of, stamped
from ..studies._as_run import AsRun
from ._constraints import Knobs, confine, free_knobs, log_limits, with_knobs
from ._gain_files import save_gains
from ._loss import Batch, Goal, error_curves, failure, floor, loss_and_gradient, mean_loss


@dataclass(repr=False, eq=False)
class Tuning(Tabular):
    """The result of `tune`.

    Attributes:
        network: The network with the best gains found.
        initial: The network as it was given.
        history: The loss before each step, and after the last.
        held_out: For a family, the loss on its held-out members before and after; otherwise None.
    """

    network: AbstractNetwork
    initial: AbstractNetwork
    history: np.ndarray
    held_out: tuple[float, float] | None
    _horizon: Horizon
    _shown: Batch
    _as_run: AsRun | None = field(default=None)
    _notes: list[str] = field(default_factory=list)

    @property
    def gains(self) -> dict[str, Any]:
        """The tuned gains, by name."""
        return {name: np.asarray(gain) for name, gain in gains_of(self.network).items()}

    def save(self, path: str | os.PathLike) -> None:
        """Write the gains, for `load_gains`."""
        save_gains(path, self.network)

    @cached_property
    def _curves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        t1, dt = self._horizon.t1, self._horizon.dt
        ts = np.linspace(0, t1, 120, dtype=t1.dtype)
        ts = ts if dt is None else np.unique(np.minimum(np.round(ts / dt) * dt, t1))
        as_run = self._as_run or AsRun(self.initial, take(self._shown.starts, (0, ...)))
        if (initial := as_run.network()) is None:
            raise ValueError(
                "The network's functions, or data that they read, have changed since it was tuned, "
                "so its errors cannot be drawn. Put them back, or tune it again."
            )
        shown = self._shown
        if shown.problems is not None:
            # The members differ from the network's own problem only in their numbers.
            like = jax.tree.structure(initial.problem)
            shown = shown._replace(problems=like.unflatten(jax.tree.leaves(shown.problems)))
        curves = lambda network: np.asarray(error_curves(network, self._horizon, shown, ts))
        return ts, curves(initial), curves(with_gains(initial, gains_of(self.network)))

    def _layout(self) -> tuple:
        old = gains_of(self.initial)
        rows = [[name, _brief(old[name]), _brief(gain)] for name, gain in self.gains.items()]
        rows.append(["loss", number(self.history[0]), number(self.history.min())])
        if self.held_out is not None:
            rows.append(["held-out loss", *map(number, self.held_out)])
        title = f"{type(self.network).__name__}, tuned for {len(self.history) - 1} steps."
        return [title], ["", "before", "after"], rows, self._notes


def _brief(gain: Any) -> str:
    if np.ndim(gain) == 2 and len(gain) == len(gain.T) and np.allclose(gain, gain.T):
        return "eigenvalues " + " to ".join(map(number, np.linalg.eigvalsh(gain)[[0, -1]]))
    return point(gain) if np.ndim(gain) else number(gain)


def tune(
    network: AbstractNetwork,
    starts: Any,
    t1: Any,
    dt: Any = None,
    effort: Any = 0.0,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 300,
    *,
    freeze: str | Iterable[str] = (),
    bounds: Any = None,
    loss: Callable | None = None,
    family: Any = None,
    holdout: float = 0.25,
    solver: diffrax.AbstractSolver | None = None,
    max_steps: int = 4096,
    progress: bool | None = None,
) -> Tuning:
    """Tune a network's gains, by differentiating through its trajectories.

    The loss is the mean log of the KKT error at `t1`, plus `effort`·∫‖ẋ‖². Raising every gain only
    speeds up the clock, so one of `dt`, `effort`, `bounds` or `loss` must give speed a cost. Gains
    stay positive, and a matrix stays positive definite, unless they are `signed`. The problem's
    data are never changed. It warns if the error reaches its floor before `t1`.

    Args:
        network: Any network. To tune a vector or a matrix gain, start with one.
        starts: One row for each start.
        t1: The horizon.
        dt: Deploy with fixed Euler steps of this size, under which too high a gain is unstable.
        effort: The charge on ∫‖ẋ‖², as for a circuit's power.
        optimizer: An optax optimiser, which acts on logarithms, or a matrix's root. By default
            Adam, with a rate that falls from 0.15.
        steps: How many steps the optimiser takes.
        freeze: Names of gains to leave alone.
        bounds: `(lower, upper)` or SciPy's `Bounds` for every gain, a dictionary of those by name,
            or a pair for each tuned gain, in the network's order.
        loss: `fn(network, state)` of the state at `t1`, in place of the log of the KKT error.
        family: A list of problems that differ only in their numbers, or the problem's `args` with
            one more leading axis. Members and starts are paired in turn.
        holdout: The share of the family, from its end, that is scored and not trained on.
        solver: An adaptive diffrax solver, when there is no `dt`.
        max_steps: The most steps that it may try.
        progress: Show a bar. By default, only on a terminal.
    """
    check_network(network)
    check_solver(solver)
    network, steps = float_leaves(with_gains(network, gains_of(network))), whole(steps, "steps")
    t1, effort = positive(t1, "t1"), positive(effort, "effort", or_zero=True)
    dt = None if dt is None else positive(dt, "dt")
    if dt is not None and (dt > t1 or solver is not None):
        raise ValueError("dt means Euler steps, so it must be at most t1, and takes no solver.")
    knobs = free_knobs(network, freeze)
    limits = log_limits(network, knobs, bounds)
    if (
        dt is None
        and not effort
        and loss is None
        and all(np.isinf(pair[1]) for pair in limits.values())
    ):
        raise ValueError(
            "Nothing limits the gains: raising them all only speeds up the clock, so they would "
            "grow for ever. Give dt for fixed Euler steps, effort for a charge on speed, or bounds."
        )
    horizon = Horizon.of(t1, dt, solver, whole(max_steps, "max_steps"))
    goal = Goal(
        horizon, effort if effort else None, None if loss is None else as_pytree(loss, "loss")
    )
    train, test = _batches(network.problem, as_starts(starts, network.problem), family, holdout)
    shown, start = take(train if test is None else test, slice(64)), take(train.starts, (0, ...))
    given, as_run = network, AsRun(network, start)
    network = current(network, start, (_use_loss, goal.loss), (_use_optimiser, optimizer))
    version = stamp_of(network.problem)
    train, test = stamped(train, version), cast(Any, stamped(test, version))

    schedule = None if optimizer is not None else steps
    matrices = (
        optimizer is None
        and loss is None
        and not effort
        and any(r is not None for _, r in knobs.values())
    )
    first = knobs = confine(knobs, limits)
    memory, history, best = _optimiser(optimizer, schedule).init(knobs), [], knobs
    with progress_bar(steps + 1, " steps", progress) as bar:
        for step in range(steps + 1):
            focus = np.asarray(2.0 * (matrices and step < 0.8 * steps), t1.dtype)
            value, after, memory = _step(
                knobs, memory, network, goal, train, limits, focus, optimizer, schedule
            )
            best = knobs if value < min(history, default=np.inf) else best
            knobs = after
            history.append(float(value))
            bar.set_postfix(loss=history[-1], refresh=False)
            bar.update()
    if np.allclose(history, failure()):
        raise ValueError(
            "No start gave a finite loss at any gain that was tried. Check that the network takes "
            "these starts, or begin with lower gains or a shorter t1."
        )
    score = lambda knobs: float(mean_loss(knobs, network, goal, test))
    held_out = None if test is None else (score(first), score(best))
    tuned = with_knobs(given, best)
    result = Tuning(tuned, given, np.array(history), held_out, horizon, shown, as_run)
    if loss is None and (effort or min(history) < np.log(_small())):
        result._notes = _too_long(result)
    if _overshoots(with_knobs(network, best), shown.starts):
        result._notes.append(
            "The tuned alpha has alpha·L ≥ 1 at some starts. It suits this horizon, but the "
            "network is no longer sure to converge. To keep that guarantee, give alpha a bound."
        )
    for note in result._notes:
        warnings.warn(note, stacklevel=2)
    return result


def _overshoots(network: AbstractNetwork, starts: Any) -> bool:
    if type(network).overshoots is AbstractNetwork.overshoots:
        return False
    one = lambda x0: network.overshoots(jnp.zeros(()), first_state(network, x0)[0])
    return bool(np.any(jax.jit(jax.vmap(one))(starts)))


def _small() -> float:
    """An error that rounding or the integrator may hold up, far from the origin."""
    return by_precision(3e-7, 1e-5)


def _too_long(result: Tuning) -> list[str]:
    """A note, if the error is tiny and has stopped falling before the horizon."""
    ts, _, errors = result._curves
    logs = np.median(np.log(errors + floor(result._horizon)), 0)
    late = np.searchsorted(ts, 0.9 * ts[-1], side="right") - 1
    pace = lambda first: (logs[first] - logs[-1]) / (ts[-1] - ts[first])
    if not (logs[-1] < np.log(_small()) and pace(late) <= 0.5 * pace(0)):
        return []
    reached = ts[np.argmax(logs < logs[-1] + 1)]
    return [
        f"t1 = {ts[-1]:g} is too long: the error reaches its floor by t = {reached:.3g}, and the "
        f"loss cannot tell better gains from these. Try a shorter t1, such as {reached / 3:.2g}."
    ]


def _use_loss(loss: Callable, network: AbstractNetwork, state: Any) -> Any:
    return loss(network, state)


def _use_optimiser(own: Any, network: AbstractNetwork, state: Any) -> Any:
    knobs, optimiser = dict(gain=(jnp.zeros(()), None)), _optimiser(own, None)
    extra = dict(value=jnp.zeros(()), grad=knobs, value_fn=lambda knobs: knobs["gain"][0])
    return optimiser.update(knobs, optimiser.init(knobs), knobs, **extra)


def _optimiser(own: Any, steps: Any) -> Any:
    if own is not None:
        return optax.with_extra_args_support(own)
    # A short memory, since the gradient changes a hundredfold on leaving an unstable gain.
    return optax.adam(optax.cosine_decay_schedule(0.15, steps, 0.003), b1=0.8, b2=0.9)


@eqx.filter_jit
def _step(
    knobs: Knobs,
    memory: Any,
    network: Any,
    goal: Goal,
    batch: Batch,
    limits: dict,
    focus: Any,
    own: Any,
    steps: Any,
) -> tuple:
    @jax.custom_vjp
    def loss(knobs: Knobs) -> Any:
        return mean_loss(knobs, network, goal, batch)

    # A line search differentiates the loss itself, and must get the guarded gradient too.
    guarded = lambda knobs: loss_and_gradient(knobs, network, goal, batch, focus)
    loss.defvjp(guarded, lambda slope, weight: (jax.tree.map(lambda s: weight * s, slope),))
    value, slope = guarded(knobs)
    extra = dict(value=value, grad=slope, value_fn=loss)
    updates, memory = _optimiser(own, steps).update(slope, memory, knobs, **extra)
    after = confine(jax.tree.map(jnp.add, knobs, updates), limits)
    return value, after, memory


def _batches(problem: Problem, starts: Any, family: Any, holdout: float) -> tuple[Batch, Any]:
    if family is None:
        return Batch(starts, None), None
    problems = _stack(problem, family)
    size = count_rows(problems)
    kept = size - int(np.ceil(positive(holdout, "holdout", or_zero=True) * size))
    if kept < 1:
        raise ValueError(f"holdout={holdout} leaves none of the {size} members to train on.")

    def paired(members: np.ndarray) -> Batch:
        runs = np.arange(max(len(members), count_rows(starts)))
        return Batch(
            take(starts, runs % count_rows(starts)), take(problems, members[runs % len(members)])
        )

    return paired(np.arange(kept)), paired(np.arange(kept, size)) if kept < size else None


def _stack(problem: Problem, family: Any) -> Problem:
    """One problem whose every array has a leading axis over the members."""
    try:
        if isinstance(family, list) and isinstance(family[0], Problem):
            return float_leaves(jax.tree.map(lambda _, *rows: np.stack(rows), problem, *family))
        args = jax.tree.map(
            lambda _, rows: np.asarray(rows),
            problem.args,
            family if type(family) is tuple else (family,),
        )
        size = count_rows(args)
        stacked = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (size, *leaf.shape)), problem)
        if jax.tree.map(np.shape, args) != jax.tree.map(np.shape, stacked.args):
            raise ValueError
        return float_leaves(eqx.tree_at(lambda p: p.args, stacked, args))
    except (ValueError, TypeError, IndexError):
        raise ValueError(
            "family must be a list of problems with this one's functions and shapes, or its args "
            "with one more leading axis, of one length, on every array."
        ) from None
