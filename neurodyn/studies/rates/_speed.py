"""Observers that sample a falling signal along a run, for its rate of convergence.

The signal is the speed, which falls at the same rate as the error and needs no known limit:

    s(t) = ‖ẏ(t) / d‖₂,   dᵢ = max over t' ≤ t of |yᵢ(t') − yᵢ(0)|.

Dividing by the displacement d makes it independent of each state's unit and origin. Distances and
errors in this folder are in the same norm, so the whole run has a length of about 1. A sample is
kept only if a step at that speed is much longer than the error that the step is allowed.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._types import Real
from ...integrate import AbstractStepper, Flow, Observer, Stride, position
from ...lyapunov import Energy
from ...networks import AbstractNetwork
from ...numerics import by_precision, float_type, select
from ._level_crossings import LevelCrossings, add_sample, no_crossings


class SpeedHistory(NamedTuple):
    """All that a rate is fitted to."""

    crossings: LevelCrossings
    speed: Array
    """That of the last sample."""
    noise: Array
    """The largest amplitude that the integrator's own errors may have given to any mode."""
    stopped: Array
    """Whether the speed has since dropped under the step error, and `noise` is itself small."""
    distance_after: Array
    """How far the run went after the last sample."""


class _Sample(NamedTuple):
    displacement: Array
    """d, or 0 for a state that has not moved clear of its tolerance."""
    speed_squared: Array
    noise: Array


class _SpeedMemory(NamedTuple):
    crossings: LevelCrossings
    sample: _Sample
    step_length: Array
    """The distance that one step covers."""
    usual_dt: Array
    """The step size at the run's own tolerance."""
    relaxation: Array
    """The factor by which the tolerance is relaxed, because steps were expensive."""
    unsampled: Array
    """How many strides in a row have given no sample."""
    y_sampled: Array
    y: Array


def _norm_squared(values: Array, displacement: Array) -> Array:
    return jnp.sum(jnp.where(displacement > 0, values / displacement, 0) ** 2)


@dataclass(frozen=True)
class SpeedObserver(Observer[_SpeedMemory]):
    """Samples the speed, and tightens the step tolerance as it falls so that the tail is accurate.

    A pair of values is for float64 and for float32. All are our own heuristics.

    Attributes:
        network: The network that is run.
        flow: Its dynamics.
        stepper: Its stepper.
        signal_to_noise: How many tolerances a state must move, or a step cover, to count.
        step_rtol: The error of a step as a fraction of its length. It is small enough that
            numerical damping does not change the rate of a weakly damped oscillation.
        min_tolerance: The finest tolerance, as a fraction of d. Rounding would set finer steps.
        max_cost: The most that finer steps may be shorter than usual, as they are at a jump in
            the field.
        relax_factor: The factor by which the tolerance is relaxed when they are shorter still.
        tighten_factor: The smaller factor by which it is tightened again.
        patience: The number of strides with no sample, after which the run counts as at rest.
        global_error: The error of a whole run, in step tolerances.
        stationary_error: How many tolerances an explicit solver may stay from an equilibrium.
        max_noise_at_stop: The largest `noise` at which a run can be seen to stop.
        kink_margin: On smoothed kinks of the width ε(t), a sample needs ‖ẋ‖ to be this multiple
            of ε + |ε̇|. Slower motion follows the smoothing, and is not convergence.
    """

    network: AbstractNetwork
    flow: Flow
    stepper: AbstractStepper
    signal_to_noise: tuple[float, float] = (1e3, 30.0)
    step_rtol: tuple[float, float] = (3e-5, 1e-3)
    min_tolerance: tuple[float, float] = (1e-14, 1e-7)
    max_cost: float = 6
    relax_factor: float = 4
    tighten_factor: float = 2
    patience: int = 6
    global_error: tuple[float, float] = (100, 10)
    stationary_error: float = 3
    max_noise_at_stop: float = 1e-4
    kink_margin: float = 30

    @property
    def _has_kinks(self) -> bool:
        return self.network.kink_width(0.0) is not None

    def _observed(self, y: Array) -> Array:
        """With kinks only x counts, since a penalty's weight may grow for ever."""
        return position(self.network, self.flow.state(y)) if self._has_kinks else y

    def init(self) -> _SpeedMemory:
        zero, y = jnp.zeros((), float_type()), self._observed(self.flow.start)
        return _SpeedMemory(
            crossings=no_crossings(),
            sample=_Sample(displacement=jnp.zeros_like(y), speed_squared=zero, noise=zero),
            step_length=zero,
            usual_dt=zero,
            relaxation=zero + 1,
            unsampled=jnp.int32(0),
            y_sampled=y,
            y=y,
        )

    def update(self, memory: _SpeedMemory, stride: Stride) -> _SpeedMemory:
        t, velocity, h = self.stepper.velocity(self.flow, stride)
        parts = (self.flow.start, stride.after.y, velocity, stride.usual, stride.tolerance)
        start, y, velocity, usual, tolerance = map(self._observed, parts)
        last, margin = memory.sample, by_precision(*self.signal_to_noise)
        moved = jnp.abs(y - start)
        d = jnp.maximum(last.displacement, jnp.where(moved > margin * usual, moved, 0))
        speed_squared = _norm_squared(velocity, d)
        length, step_error = jnp.sqrt(speed_squared) * h, jnp.sqrt(_norm_squared(tolerance, d))
        stepped = (stride.after.t > stride.before.t) & (speed_squared < jnp.inf)
        valid = stepped & (length > margin * step_error)
        if self._has_kinks:
            width, narrowing = jax.value_and_grad(self.network.kink_width)(t)
            valid &= jnp.sum(velocity**2) > (self.kink_margin * (width + jnp.abs(narrowing))) ** 2
        # Both speeds are scaled by the old d, so that a change of d is no change of speed.
        ratio = _norm_squared(velocity, last.displacement) / last.speed_squared
        crossings = add_sample(memory.crossings, t, ratio, valid)
        usual_error = jnp.sqrt(_norm_squared(usual, d))
        noise = self._noise(usual, d, usual_error)
        sample = _Sample(displacement=d, speed_squared=speed_squared, noise=noise)

        dt, finer = stride.after.dt, step_error < usual_error
        usual_dt = jnp.where(finer & (memory.usual_dt > 0), memory.usual_dt, dt)
        tightened = jnp.maximum(memory.relaxation / self.tighten_factor, 1)
        expensive = self.max_cost * dt < usual_dt
        return _SpeedMemory(
            crossings=crossings,
            sample=select(valid, sample, last),
            step_length=jnp.where(stepped, length, memory.step_length),
            usual_dt=usual_dt,
            relaxation=jnp.where(expensive, self.relax_factor * memory.relaxation, tightened),
            unsampled=jnp.where(valid, 0, memory.unsampled + stepped).astype(jnp.int32),
            y_sampled=select(valid, y, memory.y_sampled),
            y=y,
        )

    def _noise(self, usual: Array, d: Array, usual_error: Array) -> Array:
        """The tightest tolerance sets the steps, and the loosest sets the error at rest."""
        accumulated = by_precision(*self.global_error) / jnp.sqrt(jnp.sum((d / usual) ** 2))
        return jnp.maximum(accumulated, self.stationary_error * usual_error)

    def tolerance(self, memory: _SpeedMemory) -> Array | None:
        if self._has_kinks:
            return None
        rtol = memory.relaxation * memory.step_length * by_precision(*self.step_rtol)
        rtol = jnp.maximum(rtol / self.flow.size**0.5, by_precision(*self.min_tolerance))
        rtol, d = jnp.where(self.wants_more(memory), rtol, jnp.inf), memory.sample.displacement
        return jnp.where(d > 0, rtol * d, jnp.inf)

    def wants_more(self, memory: _SpeedMemory) -> Array:
        return (memory.unsampled < self.patience) & (memory.crossings.t >= 0)

    def finish(self, memory: _SpeedMemory) -> SpeedHistory:
        sample = memory.sample
        distance = jnp.sqrt(_norm_squared(memory.y - memory.y_sampled, sample.displacement))
        return SpeedHistory(
            crossings=memory.crossings,
            speed=jnp.sqrt(sample.speed_squared),
            noise=sample.noise,
            stopped=(memory.unsampled > 0) & (sample.noise < self.max_noise_at_stop),
            # Motion that follows a narrowing kink says nothing about the decay.
            distance_after=distance * (not self._has_kinks),
        )


class _TrackingMemory(NamedTuple):
    crossings: LevelCrossings
    energy: Array
    """That of the last sample."""


@dataclass(frozen=True)
class TrackingErrorObserver(Observer[_TrackingMemory]):
    """For an optimum that moves, the speed never falls. This samples the error √V in its place.

    Attributes:
        energy: V, which is the square of the error.
        flow: The dynamics of the run.
        rtol: The relative tolerance of its steps.
        signal_to_noise: A sample must be this multiple of `rtol`, in float64 and in float32.
    """

    energy: Energy
    flow: Flow
    rtol: Real
    signal_to_noise: tuple[float, float] = SpeedObserver.signal_to_noise

    def init(self) -> _TrackingMemory:
        return _TrackingMemory(crossings=no_crossings(), energy=jnp.zeros((), float_type()))

    def update(self, memory: _TrackingMemory, stride: Stride) -> _TrackingMemory:
        t, least = stride.after.t, by_precision(*self.signal_to_noise) * self.rtol
        energy = self.energy.value(t, self.flow.state(stride.after.y))
        valid = (t > stride.before.t) & (energy > least**2)
        return _TrackingMemory(
            crossings=add_sample(memory.crossings, t, energy / memory.energy, valid),
            energy=jnp.where(valid, energy, memory.energy),
        )

    def finish(self, memory: _TrackingMemory) -> SpeedHistory:
        zero = jnp.zeros_like(memory.energy)
        return SpeedHistory(
            crossings=memory.crossings,
            speed=jnp.sqrt(memory.energy),
            noise=zero,
            stopped=jnp.array(False),
            distance_after=zero,
        )
