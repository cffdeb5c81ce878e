"""The settling time: when the KKT error last comes within the tolerance.

A verdict costs about five explicit steps. So a run is judged only now and then, which is exact for
a plain exponential. Where the path bends near the crossing, that stretch is followed step by step.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..batching import chunk_size, map_rows, posed, take, width
from ..integrate import (
    RUNNING,
    AdaptiveStepper,
    Observer,
    Progress,
    Rodas4,
    Settings,
    Status,
    Stride,
    check_optimality,
    first_state,
    position,
    stepper_for,
    strides,
)
from ..networks import AbstractNetwork
from ..numerics import float_type, select

# A swing's troughs are seldom this much under its peaks, so an error this far under `tol` is safe.
_SAFE = 30
# A move of this many step tolerances is no chatter.
_CLEAR = 10
# The fall is a plain exponential if its rate changes by less than this share between two looks.
_STRAIGHT = 0.05
# A stretch is followed again in at least this many steps. They may grow by this share of the time.
_FEWEST, _GROWTH = 16, 0.01
# A run swings if it has turned back since this share of its settling time.
_LATELY = 0.75
# An error of exactly 0 has no logarithm.
_LEAST_SHARE = 1e-6


class Look(NamedTuple):
    t: Array
    height: Array
    """The logarithm of the KKT error over `tol`."""
    steps: Array


class Crossing(NamedTuple):
    """Where a run came within `tol` for good, and the stretch that holds that point for sure."""

    t: Any
    steps: Any
    doubtful: Any
    begin: Look
    dt: Any
    y: Any
    furthest: Any
    until: Any
    swings: Any = None
    held: Any = None
    """Whether the run ended before it had shown that the crossing was its last."""


class _Notes(NamedTuple):
    last: Look
    slope: Array
    move: Array
    """The sign of each state's last clear move, which ended at `anchor`."""
    anchor: Array
    turned: Array
    """Whether a state has turned back since the last look."""
    here: tuple[Any, Any, Any]
    """The step, the state and `furthest`, at the last look."""
    crossing: Crossing
    last_turn: Array
    safe_turns: Array
    """How many looks have followed a turn, since the error was last near `tol`."""


def _look(
    network: AbstractNetwork, stepper: AdaptiveStepper, origin: Array, tol: Array, p: Progress
) -> Look:
    error = check_optimality(network, p.t, stepper.flow.state(p.y), origin, tol, p.furthest).error
    height = jnp.log(jnp.clip(error, _LEAST_SHARE * tol, 1) / tol)
    return Look(p.t, jnp.where(error < jnp.inf, height, -jnp.log(tol)), p.steps.astype(p.t.dtype))


def _between(above: Look, below: Look) -> Look:
    share = above.height / (above.height - below.height)
    return jax.tree.map(lambda a, b: a + share * (b - a), above, below)


class Settling(Observer):
    """Notes the last crossing of `tol`."""

    reviews = True

    def __init__(self, network: AbstractNetwork, stepper: AdaptiveStepper, tol: Array) -> None:
        self.network, self.stepper, self.tol = network, stepper, tol
        self.origin = position(network, stepper.flow.state(stepper.flow.start))

    def init(self) -> _Notes:
        y, zero, no = self.stepper.flow.start, jnp.zeros((), float_type()), jnp.array(False)
        # The start counts as far off. If the first look says otherwise, the stretch is doubtful.
        first = Look(zero, zero + 1, zero)
        here = (zero + jnp.inf, y, None if self.network.problem.has_objective else y)
        crossing = Crossing(zero + jnp.nan, zero + jnp.nan, no, first, *here, zero)
        return _Notes(first, zero, 0 * y, y, no, here, crossing, zero, zero)

    def update(self, notes: _Notes, stride: Stride) -> _Notes:
        move = stride.after.y - notes.anchor
        move = jnp.where(jnp.abs(move) > _CLEAR * stride.tolerance, jnp.sign(move), 0)
        turned = notes.turned | (move * notes.move < 0).any()
        move, anchor = select(move == 0, (notes.move, notes.anchor), (move, stride.after.y))
        return notes._replace(move=move, anchor=anchor, turned=turned)

    def review(self, notes: _Notes, p: Progress) -> _Notes:
        last, now = notes.last, _look(self.network, self.stepper, self.origin, self.tol, p)
        slope = (now.height - last.height) / (now.t - last.t)
        bent = ~(jnp.abs(slope - notes.slope) < _STRAIGHT * jnp.abs(slope))
        at, old = _between(last, now), notes.crossing
        fresh = Crossing(at.t, at.steps, bent | notes.turned, last, *notes.here, now.t)
        swung = notes.turned & (last.height > -np.log(_SAFE))
        wider = old._replace(doubtful=swung, until=now.t)
        crossed = (last.height > 0) & (now.height <= 0)
        crossing = select(crossed, fresh, select(swung & (now.height <= 0), wider, old))
        here, no = (p.dt, p.y, p.furthest), jnp.array(False)
        last_turn = jnp.where(notes.turned, now.t, notes.last_turn)
        safe = jnp.where(now.height > -np.log(_SAFE), 0, notes.safe_turns + notes.turned)
        new = _Notes(now, slope, notes.move, notes.anchor, no, here, crossing, last_turn, safe)
        return select(now.t > last.t, new, notes)

    def needs_more(self, notes: _Notes) -> Array:
        """A run that swings may be within `tol` only in a trough, so it must swing once more."""
        return _swings(notes) & (notes.safe_turns < 2) & (notes.last.t < 2 * notes.crossing.t)

    def finish(self, notes: _Notes) -> Crossing:
        return notes.crossing._replace(swings=_swings(notes), held=self.needs_more(notes))


def _swings(notes: _Notes) -> Array:
    return notes.last_turn > _LATELY * notes.crossing.t


def _closely(network: AbstractNetwork, settings: Settings, row: tuple) -> Array:
    """The last crossing in a doubtful stretch."""
    (network, x0), crossing = posed(network, row[0]), row[1]
    state = first_state(network, x0)[0]
    origin, begin = position(network, state), crossing.begin
    stepper = stepper_for(network, state, replace(settings, t1=crossing.until))
    stride = strides(network, settings, stepper, Observer(), 1)
    longest = jnp.minimum(crossing.dt, (crossing.until - begin.t) / _FEWEST)

    def step(carry: tuple) -> tuple:
        p, last, at = carry
        now = _look(network, stepper, origin, settings.tol, p)
        at = jnp.where((last.height > 0) & (now.height <= 0), _between(last, now).t, at)
        done = p.status != RUNNING
        dt = jnp.minimum(p.dt, jnp.maximum(longest, _GROWTH * (p.t - begin.t)))
        p = stride((p._replace(dt=dt), None))[0]
        return p, now._replace(steps=jnp.where(done, -1, now.steps)), at

    first = stepper.start(t=begin.t, y=crossing.y)._replace(furthest=crossing.furthest)
    first = first._replace(dt=jnp.where(crossing.dt < jnp.inf, longest, first.dt))
    carry = (first, begin._replace(height=0 * begin.t), begin.t)
    p, last, at = jax.lax.while_loop(lambda carry: carry[1].steps >= 0, step, carry)
    return jnp.where(p.status == Status.UNFINISHED, jnp.where(last.height > 0, p.t, at), jnp.nan)


def settling_times(
    network: AbstractNetwork, settings: Settings, starts: PyTree, runs: Any, total: int
) -> np.ndarray:
    """The times of these `Timed` runs; NaN for one that is not solved."""
    solved, crossing = runs.status == Status.SOLVED, runs.crossing
    # A start that is an answer takes no step, and has no crossing.
    times = np.where(solved, np.where(np.isnan(crossing.t), runs.t, crossing.t), np.nan)
    chunk = chunk_size(total, width(crossing.y), 32)
    for explicit in (True, False):
        if (rows := solved & crossing.doubtful & (runs.explicit == explicit)).any():
            # The steps were those of a stiff solver if the run was tried again with one.
            retried = not explicit and settings.solver is None
            same = replace(settings, t1=None, solver=Rodas4() if retried else settings.solver)
            times[rows] = map_rows(_closely, (network, same), take((starts, crossing), rows), chunk)
    # Only a swing can leave `tol` after the run's best state. Anything else is a solver's hovering.
    return np.where(crossing.swings, times, np.minimum(times, runs.t))
