"""The settling time: the last time at which the error falls to a level, by default `tol`.

The error is the KKT error, or the user's own. The KKT test costs about five explicit steps, so a
run is sampled only now and then, and log(error) is interpolated linearly in t. That is exact for an
exponential. Where the decay bends or oscillates near the crossing, the interval that holds the
crossing is run again and sampled after every step.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._types import Real
from ..batching import RunRecord, chunk_size, map_rows, network_and_start, take, width
from ..integrate import (
    AbstractTermination,
    Flow,
    Observer,
    Progress,
    Requests,
    Rodas4,
    Settings,
    Status,
    Stride,
    check_optimality,
    first_state,
    position,
    run,
    stepper_for,
    user_error,
)
from ..networks import AbstractNetwork
from ..numerics import float_type, select

# The statuses of a run that came to rest, at an answer or not.
AT_REST = (Status.SOLVED, Status.STALLED, Status.INFEASIBLE, Status.DISAGREEING)
# Those with which the user's own error has settled, if it is within the tolerance at the end.
MAY_SETTLE = (*AT_REST, Status.UNFINISHED, Status.LOW_PRECISION, Status.NOT_A_MINIMUM)


class ErrorSample(NamedTuple):
    t: Array
    height: Array
    """log(error/level)."""
    steps: Array


class Crossing(NamedTuple):
    """Where the error last fell to the level, and an interval that surely holds that point."""

    t: Array
    steps: Array
    uncertain: Array
    """Whether interpolation cannot be trusted in that interval."""
    begin: ErrorSample
    dt: Array
    """This and the next two are the run's `Progress` at the beginning of the interval."""
    y: Array
    furthest: Array | None
    until: Array
    oscillates: Array | None = None
    unconfirmed: Array | None = None
    """Whether the run ended before it had shown that the crossing was its last."""
    explicit: Array | None = None
    """Whether its solver was explicit."""
    history: Array | None = None
    """Rows of t and the error, if they were asked for. Unused rows are NaN."""


def _error(network: AbstractNetwork, flow: Flow, settings: Settings, p: Progress) -> Array:
    state, origin = flow.state(p.y), position(network, flow.state(flow.start))
    if settings.error is not None:
        return user_error(settings.error, p.t, network.output(state))
    return check_optimality(network, p.t, state, origin, settings.tol, p.furthest).error


def _sample(p: Progress, error: Array, level: Real, scaled: bool) -> ErrorSample:
    """A `scaled` error, such as the KKT error, means nothing above 1."""
    highest = 1 if scaled else jnp.finfo(error.dtype).max
    # An error of exactly 0 has no logarithm.
    error = jnp.where(error < jnp.inf, jnp.clip(error, 1e-6 * level, highest), highest)
    return ErrorSample(
        t=p.t, height=jnp.log(error) - jnp.log(level), steps=p.steps.astype(p.t.dtype)
    )


def _interpolated(above: ErrorSample, below: ErrorSample) -> ErrorSample:
    fraction = above.height / (above.height - below.height)
    return jax.tree.map(lambda a, b: a + fraction * (b - a), above, below)


class _Memory(NamedTuple):
    last: ErrorSample
    slope: Array
    """Of the height against t, up to that sample."""
    direction: Array
    """The sign of each state's last significant move, which ended at `anchor`."""
    anchor: Array
    reversed: Array
    """Whether a state has changed direction since the last sample."""
    resume: tuple[Array, Array, Array | None]
    """dt, y and `furthest` at the last sample."""
    crossing: Crossing
    last_reversal: Array
    safe_reversals: Array
    """How many samples have followed a reversal, since the error was last near the level."""
    history: Array | None


@dataclass(frozen=True)
class SettlingObserver(Observer[_Memory]):
    """Finds the last `Crossing`."""

    network: AbstractNetwork
    flow: Flow
    explicit: bool
    settings: Settings
    level: Real
    keeps_history: bool = False
    safety: float = 30
    """An error this factor under the level will not cross it again. The troughs of an oscillation
    are seldom so far under its peaks."""
    least_move: float = 10
    """A move of this many step tolerances is significant."""
    straightness: float = 0.05
    """The decay is exponential if its rate changes by less than this fraction between samples."""
    recent: float = 0.75
    """A run oscillates if a state has reversed since this fraction of the settling time."""
    least_order: float = 0.5
    """The user's error is still falling while it falls faster than t to the minus this."""
    history_per_decade: int = 50
    """The history has this many bins for each decade of t, so that a run of any length fits."""
    history_decades: tuple[int, int] = (-12, 31)

    @property
    def sample_every(self) -> int:
        return 1 if self.keeps_history else 2 if self.explicit else 4

    def init(self) -> _Memory:
        y, zero, no = self.flow.start, jnp.zeros((), float_type()), jnp.array(False)
        # The start counts as above the level. If the first sample is below, that is `uncertain`.
        first = ErrorSample(t=zero, height=zero + 1, steps=zero)
        dt, furthest = zero + jnp.inf, y if self.network.problem.can_rotate else None
        bins = self.history_per_decade * (self.history_decades[1] - self.history_decades[0])
        return _Memory(
            last=first,
            slope=zero,
            direction=0 * y,
            anchor=y,
            reversed=no,
            resume=(dt, y, furthest),
            crossing=Crossing(zero + jnp.nan, zero + jnp.nan, no, first, dt, y, furthest, zero),
            last_reversal=zero,
            safe_reversals=zero,
            history=jnp.full((bins, 2), jnp.nan) if self.keeps_history else None,
        )

    def update(self, memory: _Memory, stride: Stride) -> _Memory:
        move = stride.after.y - memory.anchor
        direction = jnp.where(jnp.abs(move) > self.least_move * stride.tolerance, jnp.sign(move), 0)
        return memory._replace(
            direction=jnp.where(direction == 0, memory.direction, direction),
            anchor=jnp.where(direction == 0, memory.anchor, stride.after.y),
            reversed=memory.reversed | (direction * memory.direction < 0).any(),
        )

    def sample(self, memory: _Memory, p: Progress) -> _Memory:
        error = _error(self.network, self.flow, self.settings, p)
        last, now = memory.last, _sample(p, error, self.level, self.settings.error is None)
        slope = (now.height - last.height) / (now.t - last.t)
        bent = ~(jnp.abs(slope - memory.slope) < self.straightness * jnp.abs(slope))
        at, (dt, y, furthest) = _interpolated(last, now), memory.resume
        fresh = Crossing(at.t, at.steps, bent | memory.reversed, last, dt, y, furthest, now.t)
        # After a reversal near the level, the error may have crossed it between two samples.
        hidden = memory.reversed & (last.height > -np.log(self.safety)) & (now.height <= 0)
        wider = memory.crossing._replace(uncertain=hidden, until=now.t)
        crossed = (last.height > 0) & (now.height <= 0)
        near = now.height > -np.log(self.safety)
        if (history := memory.history) is not None:
            row = self.history_per_decade * (jnp.log10(p.t) - self.history_decades[0])
            row = jnp.clip(row, 0, len(history) - 1).astype(int)
            history = history.at[row].set(jnp.stack([p.t, error]))
        memory = memory._replace(history=None)
        new = memory._replace(
            last=now,
            slope=slope,
            reversed=jnp.array(False),
            resume=(p.dt, p.y, p.furthest),
            crossing=select(crossed, fresh, select(hidden, wider, memory.crossing)),
            last_reversal=jnp.where(memory.reversed, now.t, memory.last_reversal),
            safe_reversals=jnp.where(near, 0, memory.safe_reversals + memory.reversed),
        )
        return select(now.t > last.t, new, memory)._replace(history=history)

    def _oscillates(self, memory: _Memory) -> Array:
        return memory.last_reversal > self.recent * memory.crossing.t

    def needs_more(self, memory: _Memory) -> Array:
        """An oscillating error may be under the level only in a trough, so it must turn again."""
        last = memory.last
        # Two reversals are a whole period. A run that shows none in as long again has stopped.
        again = (memory.safe_reversals < 2) & (last.t < 2 * memory.crossing.t)
        needed = self._oscillates(memory) & again
        if self.settings.error is not None:
            # The user's error may be in larger units than the KKT error, and settle later.
            falling = memory.slope * last.t < -self.least_order
            needed |= (last.height > 0) & (falling | (memory.last_reversal > self.recent * last.t))
        return needed

    def finish(self, memory: _Memory) -> Crossing:
        return memory.crossing._replace(
            oscillates=self._oscillates(memory),
            unconfirmed=self.needs_more(memory) & (memory.last.height <= 0),
            explicit=jnp.array(self.explicit),
            history=memory.history,
        )


@dataclass(frozen=True)
class _CrossingSearch(AbstractTermination[tuple[ErrorSample, Array]]):
    """Samples after every step up to t1. Its memory is the last sample and the last crossing."""

    network: AbstractNetwork
    flow: Flow
    settings: Settings
    level: Real
    crossing: Crossing
    checks_start: ClassVar[bool] = True
    fewest_steps: int = 16
    growth: float = 0.01
    """A step may still be this fraction of the time since the interval began."""

    @property
    def t1(self) -> Array:
        return self.crossing.until

    @property
    def first_step(self) -> Array:
        return jnp.minimum(self.crossing.dt, (self.t1 - self.crossing.begin.t) / self.fewest_steps)

    def init(self, p: Progress) -> tuple[ErrorSample, Array]:
        return self.crossing.begin._replace(height=0 * p.t), p.t

    def update(
        self, memory: tuple[ErrorSample, Array], p: Progress, requests: Requests
    ) -> tuple[tuple[ErrorSample, Array], Progress]:
        (last, at), error = memory, _error(self.network, self.flow, self.settings, p)
        now = _sample(p, error, self.level, self.settings.error is None)
        at = jnp.where((last.height > 0) & (now.height <= 0), _interpolated(last, now).t, at)
        longest = jnp.maximum(self.first_step, self.growth * (p.t - self.crossing.begin.t))
        return (now, at), p._replace(dt=jnp.minimum(p.dt, longest))


def _refined_time(
    network: AbstractNetwork, settings: Settings, level: Real, row: tuple[PyTree, Crossing]
) -> Array:
    """The last crossing in an uncertain interval."""
    (network, x0), crossing = network_and_start(network, row[0]), row[1]
    flow = Flow(network, first_state(network, x0)[0])
    stepper = stepper_for(network, flow, replace(settings, t1=crossing.until))
    search = _CrossingSearch(network, flow, settings, level, crossing)
    first = stepper.init(flow, crossing.begin.t, crossing.y)._replace(furthest=crossing.furthest)
    first = first._replace(dt=jnp.where(crossing.dt < jnp.inf, search.first_step, first.dt))
    end, (last, at), _ = run(flow, stepper, search, first=first)
    time = jnp.where(last.height > 0, end.t, at)
    return jnp.where(end.status == Status.UNFINISHED, time, jnp.nan)


def has_settled(runs: RunRecord, tol: Real) -> np.ndarray:
    """Which runs ended with their error within `tol`, and did not just pass through it."""
    if runs.user_error is None:
        return runs.status == Status.SOLVED
    return np.isin(runs.status, MAY_SETTLE) & (runs.user_error <= tol)


def settling_times(
    network: AbstractNetwork,
    settings: Settings,
    starts: PyTree,
    runs: RunRecord,
    settled: np.ndarray,
    level: Real,
    total: int,
) -> np.ndarray:
    """For runs that a `SettlingObserver` saw. The time is NaN where they have not `settled`."""
    crossing = runs.crossing._replace(history=None)
    # A start that is an answer takes no step, and has no crossing.
    times = np.where(settled, np.where(np.isnan(crossing.t), runs.t, crossing.t), np.nan)
    chunk = chunk_size(total, width(crossing.y), 32)
    for explicit in (True, False):
        if (rows := settled & crossing.uncertain & (crossing.explicit == explicit)).any():
            # The steps were those of a stiff solver if the run was tried again with one.
            retried = not explicit and settings.solver is None
            same = replace(settings, t1=None, solver=Rodas4() if retried else settings.solver)
            chosen = take((starts, crossing), rows)
            times[rows] = map_rows(_refined_time, (network, same, level), chosen, chunk)
    # Only an oscillation can leave the level after the run's best state. Otherwise it is the
    # solver's own error that does.
    return np.where(crossing.oscillates, times, np.minimum(times, runs.t))
