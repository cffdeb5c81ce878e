"""A noisy network, dy = F dt + σ dW, as an equation for diffrax, and the control of its steps.

Its time is s = t/t1, from 0 to 1 whatever the horizon. So a path is a function of its key alone,
and diffrax has no traced time to check on the host.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._types import Real
from ..networks import AbstractNetwork, noise_levels
from ..numerics import float_type, machine_eps, select
from ._adaptive import InitialValueProblem, StepOptions
from ._error_control import Adapted, flat, result_if
from ._flow import Time
from ._step_limit import step_limit
from ._tolerance import ROUNDINGS, SHORTEST
from ._wiener import Wiener

_SOLVERS = (diffrax.Heun, diffrax.Midpoint, diffrax.Ralston, diffrax.ShARK, diffrax.SRA1)


class _Diagonal(diffrax.ControlTerm):
    """Each entry of a state has its own entry of a flat path."""

    def prod(self, vf: PyTree, control: Array) -> PyTree:
        sizes, unravel = ravel_pytree(vf)
        return unravel(sizes * control)

    def vf_prod(self, t: Time, y: PyTree, args: None, control: Array) -> PyTree:
        return self.prod(self.vf(t, y, args), control)


@dataclass(frozen=True)
class NoisyStepRule:
    """The local error of a state may be

        of_noise·σ√h + of_drift·|Δy| + (of_drift + of_driven·φ)·v·h,

    where v is its recent speed beyond what its own noise explains, and φ the fraction of recent
    steps in which its error changed sign. This is our own rule. It needs no unit and no origin, and
    with these values the variance by Heun's method is right to 1%.
    """

    of_noise: float = 0.1
    of_drift: float = 0.01
    of_driven: float = 0.8
    """A state that other states' noise drives has errors of random sign, which do not add up."""
    of_others: float = 1e-4
    """A state at rest may err by this fraction of the mean tolerance."""
    smoothing: float = 0.1
    """The weight of the last step in the moving averages v and φ."""
    deviations: float = 3
    """How many standard deviations of a move its own noise may explain."""
    target: float = 0.4
    """The error is itself random, so the next step is h·(target/err)^exponent, within limits."""
    exponent: float = 0.3
    least_factor: float = 0.1
    greatest_factor: float = 1.5
    first_step: float = 1e-4
    """As a fraction of the horizon."""
    longest_step: float = 1 / 64
    """Likewise. A flat field sets no limit, and a long step could cross a whole well."""
    sensitivity_rtol: float = 1e-3
    """With this a derivative is as accurate as the variance is."""
    sensitivity_leeway: float = 200.0
    """Until it errs by this many times that, a derivative keeps the steps of its path."""


class _History(NamedTuple):
    dt: Array
    speed: Array
    """v."""
    flips: Array
    """φ."""
    sign: Array
    """Of the last error."""


class NoisyControl(diffrax.AbstractStepSizeController):
    """It steps onto each of `ts`, since a line between two steps has too little variance."""

    sigma: Array
    rtol: Real
    atol: Real
    ts: Array
    longest: Real
    rule: NoisyStepRule = eqx.field(static=True)

    def wrap(self, direction: object) -> "NoisyControl":
        return self

    def _end(self, t: Array, dt: Array) -> Array:
        # The path is rough, so a step that followed every digit of dt would amplify rounding.
        dt = jax.lax.reduce_precision(dt, exponent_bits=8, mantissa_bits=3)
        stop = jnp.min(self.ts, where=self.ts > t, initial=1.0)
        return jnp.minimum(t + jnp.maximum(dt, 2 * machine_eps() * t), stop)

    def init(self, terms: PyTree, t0: Array, *_: object) -> tuple[Array, _History]:  # pyright: ignore[reportIncompatibleMethodOverride]
        dt, zero = jnp.asarray(self.rule.first_step, float_type()), jnp.zeros_like(self.sigma)
        return self._end(t0, dt), _History(dt=dt, speed=zero, flips=zero, sign=zero)

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        t0: Array,
        t1: Array,
        y0: PyTree,
        y1: PyTree,
        args: None,
        error: PyTree,
        order: object,
        past: _History,
    ) -> Adapted[_History]:
        rule, h, y0, y1, error = self.rule, t1 - t0, flat(y0), flat(y1), flat(error)
        noise, move = self.sigma * jnp.sqrt(h), jnp.abs(y1 - y0)
        own = rule.of_noise * noise + rule.of_drift * move
        driven = (rule.of_drift + rule.of_driven * past.flips) * past.speed * h
        own += driven + rule.of_others * jnp.mean(own)
        allowed = jnp.maximum(own, self.atol + self.rtol * jnp.abs(y0))
        # One fast mode among many would hide in a mean, and a sum would be slow for all.
        square = jnp.sum((error / allowed) ** 2) / error.size**0.5
        square = jnp.where(square < jnp.inf, square, jnp.inf)
        # A kernel has exp and log inline, but calls the C library for a power.
        factor = rule.target**rule.exponent * jnp.exp(-rule.exponent / 2 * jnp.log(square))
        accepted = square <= 1
        dt = jnp.minimum(
            h * jnp.clip(factor, rule.least_factor, rule.greatest_factor), self.longest
        )
        dt = jnp.where(accepted & (h < past.dt / 2), past.dt, dt)
        t = jnp.where(accepted, t1, t0)
        result = result_if(~accepted & (dt < SHORTEST + machine_eps() * t), "dt_min_reached")

        blend = lambda old, new: old + rule.smoothing * (new - old)
        speed = jnp.maximum(move - rule.deviations * noise, 0) * (1 / jnp.maximum(h, SHORTEST))
        now = _History(
            dt=past.dt,
            speed=blend(past.speed, speed),
            flips=blend(past.flips, error * past.sign < 0),
            sign=jnp.sign(error),
        )
        now = select(accepted, now, past)._replace(dt=dt)
        return accepted, t, self._end(t, dt), False, now, result

    def sensitivity_tolerances(self, history: _History) -> tuple[Real, Array, float]:
        """For a `SensitivityControl`. The data's is as rough as the path, and is left free."""
        rtol = self.rtol + self.rule.sensitivity_rtol
        return rtol, jnp.full_like(self.sigma, jnp.inf), self.rule.sensitivity_leeway


def check_noisy_solver(solver: object) -> None:
    """An ordinary solver's estimate misses the error in the noise, and its variance is wrong."""
    if solver is not None and type(solver) not in _SOLVERS:
        names = ", ".join(cls.__name__ for cls in _SOLVERS)
        raise TypeError(
            f"With noise, solver must be one of diffrax's {names}, but it is {solver!r:.40}."
        )


def noisy_tolerances(rtol: Real | None, atol: Real | None) -> tuple[Real, Real]:
    """By default they only keep a step from being held to less than rounding."""
    return ROUNDINGS * machine_eps() if rtol is None else rtol, SHORTEST if atol is None else atol


def path_levels(max_steps: int) -> int:
    """The path is resolved to 2⁻²⁰ or finer, and to an eighth of the shortest mean step allowed."""
    return min(max(20, max_steps.bit_length() + 3), 30)


def noisy_control(
    network: AbstractNetwork, state: PyTree, ts: Array, options: StepOptions
) -> NoisyControl:
    """For a run from `state`, up to the last of `ts`."""
    t1, rule = ts[-1], NoisyStepRule()
    sigma = ravel_pytree(noise_levels(network, state))[0] * jnp.sqrt(t1)
    ts = jax.lax.stop_gradient(jnp.where(ts < t1, ts / jnp.where(t1 > 0, t1, 1), 1))
    most = step_limit(network, state, t1, options.max_step).longest
    longest = rule.longest_step if most is None else jnp.minimum(most / t1, rule.longest_step)
    return NoisyControl(sigma, options.rtol, options.atol, ts, longest, rule)


def noisy_problem(
    network: AbstractNetwork, state: PyTree, ts: Array, options: StepOptions, key: Array
) -> InitialValueProblem:
    """The equation from `state`, up to the last of `ts`."""
    control, levels = noisy_control(network, state, ts, options), path_levels(options.max_steps)
    sigma = control.sigma
    path = Wiener(bits=jax.random.bits(key, (2,), jnp.uint32), size=sigma.size, levels=levels)
    if isinstance(options.solver, diffrax.AbstractSRK):
        area = diffrax.SpaceTimeLevyArea
        path = diffrax.VirtualBrownianTree(0.0, 1.0, 0.5**levels, sigma.shape, key, area)
    drift = diffrax.ODETerm(eqx.Partial(on_unit_clock, network, ts[-1]))
    sizes = jax.tree.map(lambda s: s * jnp.sqrt(ts[-1]), noise_levels(network, state))
    return InitialValueProblem(
        terms=diffrax.MultiTerm(drift, _Diagonal(eqx.Partial(_additive, sizes), path)),
        solver=diffrax.Heun() if options.solver is None else options.solver,
        control=control,
        y0=state,
        t1=1.0,
        ts=control.ts,
        max_steps=options.max_steps,
    )


def on_unit_clock(field: Callable, t1: Array, s: Array, y: PyTree, args: None) -> PyTree:
    """The field in the time s = t/t1."""
    return jax.tree.map(lambda f: t1 * f, field(t1 * s, y, args))


def _additive(sizes: PyTree, t: Array, y: PyTree, args: None) -> PyTree:
    return sizes
