"""Measuring the speed ‖ẏ‖ along a run, free of units and clear of the integrator's noise.

The speed falls at the same rate as the error, so the limit need not be known. Each state counts as
a share of the furthest that it has been from its start.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...integrate import AdaptiveStepper, Observer, Stride, position
from ...lyapunov import Energy
from ...networks import AbstractNetwork
from ...numerics import by_precision, float_type, select
from . import _envelope
from ._envelope import Ladder

# Strides in a row with no speed to believe, after which the run is at rest. Steps then go back to
# their usual tolerance.
_SILENCE = 6
# Finer steps may cost this factor and no more. They cost far more where the field jumps.
_DEAREST = 6
# Dear steps are eased by the first factor and tightened again by the second, so that ease wins.
_EASED, _TIGHTENED = 4, 2
# How many tolerances a state must have come, and a step must go, to be believed.
_CLEAR = (1e3, 30.0)
# A step's error as a share of its length, which keeps a weakly damped swing's decay true. Under
# the second pair, the rounding of terms as large as the way come would set the steps.
_STEP_ERROR, _LEAST_ERROR = (3e-5, 1e-3), (1e-14, 1e-7)
# The envelope keeps this share from one stride to the next, so that a trough asks for no more.
_MEMORY = 0.03
# Tolerances that the errors of a run's steps add up to, and by which a state may hover.
_ACCUMULATED, _HOVERS = (100, 10), 3
# x must move this many times faster than a kink narrows for the motion to be its own.
_UNDRAGGED = 30
# A speed that is lost in more noise than this share of the way has not been seen to stop.
_QUIET = 1e-4


class Reading(NamedTuple):
    """All that a rate is fitted to. Speeds and errors are shares of the way come."""

    ladder: Ladder
    speed: Array
    """At the ladder's last level."""
    stirred: Array
    """How much of any mode the integrator's own errors may have put into the run."""
    stopped: Array
    """Whether the speed has since been lost in a noise that is itself small."""
    coasted: Array
    """How far the run has gone since its speed was last believed."""


class _Notes(NamedTuple):
    ladder: Ladder
    reach: Any
    """How far each state has been from its start, or 0 while that could be noise."""
    square: Array
    stirred: Array
    envelope: Array
    """The share of the way come that one step now covers, with a short memory for troughs."""
    pace: Array
    """The length of a step at the usual tolerance."""
    ease: Array
    quiet: Array
    then: Any
    """The state when its speed was last believed."""
    now: Any


def _square(values: Any, reach: Any) -> Array:
    return jnp.sum(jnp.where(reach > 0, values / reach, 0) ** 2)


class Speedometer(Observer):
    """Asks for steps whose error is a small share of their length, so that the tail stays true."""

    def __init__(self, network: AbstractNetwork, stepper: AdaptiveStepper) -> None:
        self.network, self.stepper = network, stepper
        self.kinked = network.kink_width(0.0) is not None

    def _shown(self, y: Any) -> Any:
        """On kinks only x counts, since a penalty's weight may grow for ever."""
        return position(self.network, self.stepper.flow.state(y)) if self.kinked else y

    def init(self) -> _Notes:
        zero = jnp.zeros((), float_type())
        y = self._shown(self.stepper.flow.start)
        reach = jnp.zeros_like(y)
        return _Notes(
            _envelope.empty(), reach, zero, zero, zero, zero, zero + 1, jnp.int32(0), y, y
        )

    def _velocity(self, stride: Stride) -> tuple[Array, Any, Array]:
        """A time, the velocity then, and the length of a step."""
        before, after = stride[:2]
        if self.stepper.explicit:
            return after.t, self.stepper.slope(after), after.dt
        # A stiff field magnifies the error in y, so the step itself is the better measure.
        h = after.t - before.t
        return before.t + h / 2, (after.y - before.y) / h, h

    def update(self, notes: _Notes, stride: Stride) -> _Notes:
        t, velocity, h = self._velocity(stride)
        parts = (self.stepper.flow.start, stride.after.y, velocity, stride.usual, stride.tolerance)
        start, y, velocity, usual, tolerance = map(self._shown, parts)
        way = jnp.abs(y - start)
        reach = jnp.maximum(notes.reach, jnp.where(way > by_precision(*_CLEAR) * usual, way, 0))
        square = _square(velocity, reach)
        covered, noise = jnp.sqrt(square) * h, jnp.sqrt(_square(tolerance, reach))
        stepped = (stride.after.t > stride.before.t) & (square < jnp.inf)
        seen = stepped & (covered > by_precision(*_CLEAR) * noise) & self._undragged(t, velocity)
        # Both speeds have the old weights, so that a change of weights is no change of speed.
        ratio = _square(velocity, notes.reach) / notes.square
        ladder = _envelope.record(notes.ladder, t, ratio, seen)
        rough = jnp.sqrt(_square(usual, reach))
        kept = select(seen, (reach, square, self._stirred(usual, reach, rough)), notes[1:4])

        envelope = jnp.where(
            stepped, jnp.maximum(covered, _MEMORY * notes.envelope), notes.envelope
        )
        dt, finer = stride.after.dt, noise < rough
        pace = jnp.where(finer & (notes.pace > 0), notes.pace, dt)
        tightened = jnp.maximum(notes.ease / _TIGHTENED, 1)
        ease = jnp.where(_DEAREST * dt < pace, _EASED * notes.ease, tightened)
        quiet = jnp.where(seen, 0, notes.quiet + stepped).astype(jnp.int32)
        return _Notes(ladder, *kept, envelope, pace, ease, quiet, select(seen, y, notes.then), y)

    def _stirred(self, usual: Any, reach: Any, rough: Array) -> Array:
        """The state that is followed most closely sets the steps; the roughest may hover."""
        closest = jnp.sum((reach / usual) ** 2)
        return jnp.maximum(by_precision(*_ACCUMULATED) / jnp.sqrt(closest), _HOVERS * rough)

    def _undragged(self, t: Array, velocity: Any) -> Any:
        """A narrowing kink drags x along, and that motion is not convergence."""
        if not self.kinked:
            return True
        width, narrowing = jax.value_and_grad(self.network.kink_width)(t)
        return jnp.sum(velocity**2) > (_UNDRAGGED * (width + jnp.abs(narrowing))) ** 2

    def tolerance(self, notes: _Notes) -> Any:
        if self.kinked:
            return None
        share = notes.ease * notes.envelope * by_precision(*_STEP_ERROR)
        share = jnp.maximum(share / self.stepper.flow.size**0.5, by_precision(*_LEAST_ERROR))
        share = jnp.where(self.wants_more(notes), share, jnp.inf)
        return jnp.where(notes.reach > 0, share * notes.reach, jnp.inf)

    def wants_more(self, notes: _Notes) -> Array:
        return (notes.quiet < _SILENCE) & (notes.ladder.t >= 0)

    def finish(self, notes: _Notes) -> Reading:
        stopped = (notes.quiet > 0) & (notes.stirred < _QUIET)
        since = notes.now - notes.then
        # What a narrowing kink drags along says nothing about the decay.
        coasted = jnp.sqrt(_square(since, notes.reach)) * (not self.kinked)
        return Reading(notes.ladder, jnp.sqrt(notes.square), notes.stirred, stopped, coasted)


class TrackingError(Observer):
    """For an optimum that moves, the speed never falls. The energy is then the error's square."""

    def __init__(self, energy: Energy, stepper: AdaptiveStepper) -> None:
        self.energy, self.stepper = energy, stepper

    def init(self) -> tuple[Ladder, Array]:
        return _envelope.empty(), jnp.zeros((), float_type())

    def update(self, notes: tuple[Ladder, Array], stride: Stride) -> tuple[Ladder, Array]:
        t, y = stride.after.t, stride.after.y
        square = self.energy.value(t, self.stepper.flow.state(y))
        seen = (t > stride.before.t) & (square > (by_precision(*_CLEAR) * self.stepper.rtol) ** 2)
        ladder = _envelope.record(notes[0], t, square / notes[1], seen)
        return ladder, jnp.where(seen, square, notes[1])

    def finish(self, notes: tuple[Ladder, Array]) -> Reading:
        zero = jnp.zeros_like(notes[1])
        return Reading(notes[0], jnp.sqrt(notes[1]), zero, jnp.array(False), zero)
