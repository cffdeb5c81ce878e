"""Step-size control for `simulate` and `tune` (Hairer, Nørsett and Wanner, 1993, section II.4).

It is a diffrax controller, so that it works with dense output and with diffrax's adjoints.
"""

import dataclasses
from typing import Any, NamedTuple, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._types import Real
from ..compiler import rounding_error
from ..numerics import float_type, largest, machine_eps
from ._adaptive_stepper import StepSizeRule
from ._tolerance import ROUNDINGS, SHORTEST

# The first step, as a fraction of the horizon. The control corrects it within a few steps.
_FIRST_STEP = 1e-6
# A jump in the field cannot be located more closely than the shortest step, so this many of those
# in a row are accepted whatever their error. A singularity needs more.
_MOST_FORCED = 2
# A scaled error whose square is still finite in float32.
_HUGE = 1e15
# A run is repeated if its errors were this many times the tolerance that its states' sizes ask for.
_TOO_COARSE = 10

State = TypeVar("State")
Adapted = tuple[Array, Array, Array, bool, State, diffrax.RESULTS]
"""What diffrax wants of a controller: whether the step is accepted, the two ends of the next one,
whether the field jumped, the controller's state, and a result."""


def flat(tree: PyTree) -> Array:
    return jax.lax.stop_gradient(ravel_pytree(tree)[0])


def error_norm(error: Array, tolerance: Array) -> Array:
    """The root mean square of error/tolerance, or infinity if the error is not finite."""
    norm = jnp.sqrt(jnp.mean(jnp.minimum(jnp.abs(error / tolerance), _HUGE) ** 2))
    return jnp.where(jnp.isfinite(error).all() & (norm < jnp.inf), norm, jnp.inf)


def shortest_step(t: Array) -> Array:
    """One that is sure to change t."""
    return machine_eps() * t + SHORTEST


class Proposal(NamedTuple):
    dt: Array
    """The next step."""
    forced: Array
    """How many steps in a row were accepted only because they could be no shorter."""


class Decision(NamedTuple):
    accepted: Array
    stuck: Array
    """Whether even the shortest step was rejected."""
    next: Proposal


def decide(t0: Array, t1: Array, last: Proposal, norm: Array, order: Real) -> Decision:
    """For a step with this scaled error, which may have been cut short at t1."""
    h, accurate = t1 - t0, norm <= 1
    shortest = ~accurate & (h <= 2 * shortest_step(t0))
    accepted = accurate | (shortest & (last.forced < _MOST_FORCED) & (norm < jnp.inf))
    factor = StepSizeRule().factor(norm ** (-1 / order))
    dt = jnp.where(accurate & (h < last.dt / 2), last.dt, h * factor)
    # A step of a few roundings of t could be rounded back to the one that failed.
    dt = jnp.where(accurate, dt, jnp.minimum(dt, h - shortest_step(t1)))
    dt = jnp.maximum(dt, shortest_step(t1))
    forced = jnp.where(accurate, 0, last.forced + shortest)
    return Decision(accepted, shortest & ~accepted, Proposal(dt, forced))


def result_if(
    condition: Array, name: str, otherwise: diffrax.RESULTS | None = None
) -> diffrax.RESULTS:
    """One of diffrax's `RESULTS`."""
    results: Any = diffrax.RESULTS  # Its members are made by a metaclass.
    otherwise = results.successful if otherwise is None else otherwise
    return results.where(condition, getattr(results, name), otherwise)


class ControlState(NamedTuple):
    proposal: Proposal
    counted: Array
    """The steps whose length was set by their error, and not by a limit."""
    size: Array
    """The largest magnitude of each state so far."""
    error: Array
    """The largest error of each state in an accepted step, beyond its rounding."""
    noise: Array
    """The rounding error of the field, where a step was last rejected."""


class ErrorControl(diffrax.AbstractStepSizeController):
    """Holds the local error of each state y to atol·s + rtol·|y|.

    With no `assumed`, s is 1. Otherwise it is the largest |y| so far, but at least `assumed` and at
    most 1. It is not taken so small that the rounding of the field would decide the steps.

    Attributes:
        term: The equation.
        assumed: A size for each state. One that starts at zero shows none of its own.
        longest: The longest step, or None.
        stops: Times that no step passes, or None.
    """

    term: diffrax.AbstractTerm
    rtol: Real
    atol: Real
    assumed: Array | None
    longest: Array | None
    stops: Array | None
    max_steps: int = eqx.field(static=True)

    def wrap(self, direction: object) -> "ErrorControl":
        return self

    def _end(self, t: Array, dt: Array) -> Array:
        end = t + (dt if self.longest is None else jnp.minimum(dt, self.longest))
        if self.stops is None:
            return end
        last = self.stops.size - 1
        stop = self.stops[jnp.minimum(jnp.searchsorted(self.stops, t, side="right"), last)]
        return jnp.minimum(end, stop)

    def init(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, terms: PyTree, t0: Real, t1: Real, y0: PyTree, *_: object
    ) -> tuple[Array, ControlState]:
        t0, t1 = (jax.lax.stop_gradient(jnp.asarray(t, float_type())) for t in (t0, t1))
        dt, size = jnp.maximum(_FIRST_STEP * t1, SHORTEST), jnp.abs(flat(y0))
        zero = jnp.zeros_like(size)
        return self._end(t0, dt), ControlState(
            Proposal(dt, jnp.int32(0)), jnp.int32(0), size, zero, zero
        )

    def absolute_tolerance(self, size: Array, rounding: Array | float = 0.0) -> Array:
        if self.assumed is None:
            return jnp.broadcast_to(self.atol, size.shape)
        # A state under the rounding of the largest would be followed through many decades.
        size = jnp.maximum(jnp.maximum(size, self.assumed), machine_eps() * largest(size))
        return jnp.clip(self.atol * size + rounding, jnp.finfo(size.dtype).tiny, self.atol)

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        t0: Array,
        t1: Array,
        y0: PyTree,
        y1: PyTree,
        args: None,
        error: PyTree,
        order: Real,
        past: ControlState,
    ) -> Adapted[ControlState]:
        t0, t1 = jax.lax.stop_gradient((t0, t1))
        unravel, (y0, y1, error) = ravel_pytree(y0)[1], map(flat, (y0, y1, error))
        size = jnp.maximum(past.size, jnp.abs(y1))
        relative = self.rtol * jnp.maximum(jnp.abs(y0), jnp.abs(y1))
        rounding = lambda noise: ROUNDINGS * (t1 - t0) * noise
        norm = lambda noise: error_norm(
            error, self.absolute_tolerance(size, rounding(noise)) + relative
        )
        noise = past.noise
        if self.assumed is not None:
            field = lambda y: ravel_pytree(self.term.vf(t0, unravel(y), args))[0].astype(y.dtype)
            noise = jax.lax.cond(norm(noise) > 1, lambda: rounding_error(field, y0), lambda: noise)
        step = decide(t0, t1, past.proposal, norm(noise), order)

        counted = past.counted + (t1 - t0 > StepSizeRule.safety * past.proposal.dt)
        kept = lambda new, old: jnp.where(step.accepted, jnp.maximum(new, old), old)
        worst = kept(jnp.abs(error) - rounding(noise), past.error)
        now = ControlState(step.next, counted, kept(size, past.size), worst, noise)
        result = result_if(counted > self.max_steps, "max_steps_reached")
        t = jnp.where(step.accepted, t1, t0)
        result = result_if(step.stuck, "dt_min_reached", result)
        return step.accepted, t, self._end(t, step.next.dt), False, now, result

    def sensitivity_tolerances(self, history: ControlState) -> tuple[Real, Array]:
        """The `rtol` and `atol` of a `SensitivityControl`, after a run."""
        return self.rtol + self.atol, self.absolute_tolerance(history.size)

    def assuming(self, sizes: Array) -> "ErrorControl":
        return dataclasses.replace(self, assumed=sizes)

    def refined(self, history: ControlState) -> tuple[Array, Array]:
        """The sizes to assume after this run, and whether it must be repeated with them."""
        assert self.assumed is not None
        seen = jnp.maximum(history.size, machine_eps() * largest(history.size))
        smaller = (history.size > 0) & (_TOO_COARSE * seen < self.assumed)
        coarse = history.error > _TOO_COARSE * (self.atol + self.rtol) * seen
        return jnp.where(smaller, seen, self.assumed), (smaller & coarse).any()
