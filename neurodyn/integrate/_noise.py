"""A noisy network as an equation for diffrax: its Wiener process, and the control of its steps.

The clock runs from 0 to 1 whatever the horizon, so a path is a function of its key alone, and
diffrax has no traced time to check on the host.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_2x32
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..networks import AbstractNetwork, noise_levels
from ..numerics import float_type, machine_eps, select
from ._adaptive import InitialValueProblem
from ._error_control import flat, result_if
from ._step_limit import step_limit
from ._stepper import SHORTEST
from ._tolerance import ROUNDINGS

# The path is resolved to 2⁻²⁰ of the horizon, and always eight times finer than the mean step.
_LEVELS, _SPARE_LEVELS, _MOST_LEVELS = 20, 3, 30
# A step may err by these shares of its noise and of its drift. Heun's variance is then true to 1%.
_OF_NOISE, _OF_DRIFT = 0.1, 0.01
# A state that is driven may err by this share of its move, times how often its error changes sign.
# One at rest has no move, and may err by the second share of what the others may.
_OF_DRIVEN, _AT_REST = 0.8, 1e-4
# The weight of the last step in a memory, and the standard deviations that noise may explain.
_RECENT, _DEVIATIONS = 0.1, 3
# The error of a step is itself random, so the control aims well under the limit, and moves gently.
_AIM, _GENTLY, _LEAST_FACTOR, _MOST_FACTOR = 0.4, 0.3, 0.1, 1.5
# As shares of the horizon. A level field sets no limit, and a long step could leap a whole well.
_FIRST, _LONGEST = 1e-4, 1 / 64
# A sensitivity's tolerance, with which a derivative is as accurate as the variance is.
_SENSITIVITY_RTOL = 1e-3
# Until it errs by this many times that, a derivative keeps the very steps of its path.
_LEEWAY = 200.0
_SOLVERS = (diffrax.Heun, diffrax.Midpoint, diffrax.Ralston, diffrax.ShARK, diffrax.SRA1)


class Wiener(diffrax.AbstractBrownianPath):
    """Lévy's and Ciesielski's sum of tents, on [0, 1]. A step that is retried meets the same path.

    diffrax's tree halves one level at a time, and checks each time on the host.
    """

    bits: Array
    size: int = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    t0: float = eqx.field(static=True, default=0.0)
    t1: float = eqx.field(static=True, default=1.0)
    levy_area: type = eqx.field(static=True, default=diffrax.BrownianIncrement)

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True, use_levy: bool = False) -> Any:
        t0, t1 = (0.0, t0) if t1 is None else (t0, t1)
        ends = jnp.stack([t0, t1]).astype(float_type())[:, None]
        counts = 2 ** np.arange(self.levels)
        cells = jnp.minimum(jnp.floor(ends * counts), counts - 1)
        tents = (0.5 - jnp.abs(ends * counts - cells - 0.5)) / np.sqrt(counts)
        # Tent 0 is the straight line to W(1).
        names = jnp.append(counts.astype(np.uint32) + cells.astype(np.uint32), np.uint32(0))
        weights = jnp.append(tents * np.array([[-1], [1]]), ends[1] - ends[0])
        return jnp.sum(_normals(self.bits, names, self.size) * weights, 1)


def _normals(bits: Array, names: Array, size: int) -> Array:
    """A column for each name, from one call of JAX's generator. A key for each is far slower."""
    counters = jnp.stack(jnp.meshgrid(names, np.arange((size + 1) // 2, dtype=np.uint32)))
    words = threefry_2x32(bits, counters).reshape(-1, names.size)[:size]
    # With the 23 bits that float32 holds, a key gives one path in both precisions.
    even = (words >> 9).astype(float_type()) * 2.0**-22 + (2.0**-23 - 1)
    return 2**0.5 * jax.lax.erf_inv(even)


class _Diagonal(diffrax.ControlTerm):
    """Each entry of a state has its own entry of a flat path."""

    def prod(self, vf: PyTree, control: Array) -> PyTree:
        sizes, unravel = ravel_pytree(vf)
        return unravel(sizes * control)

    def vf_prod(self, t: Any, y: PyTree, args: Any, control: Array) -> PyTree:
        return self.prod(self.vf(t, y, args), control)


class _Memory(NamedTuple):
    dt: Array
    speed: Array
    """Each state's recent speed, beyond what its own noise explains."""
    flips: Array
    """How often its error has changed sign of late."""
    sign: Array
    saved: Array | None
    """The state at each time, if the control keeps them."""


class _Control(diffrax.AbstractStepSizeController):
    """Holds a step's error to a share of its own length, which needs no unit and no origin.

    It steps onto each time that is saved, since a line between two steps has too little variance.
    """

    sigma: Array
    rtol: Array
    atol: Array
    ts: Array
    longest: Any
    keeps: bool = eqx.field(static=True)

    def wrap(self, direction: Any) -> "_Control":
        return self

    def _until(self, t: Any, dt: Array) -> Array:
        # The path is rough, so a step that followed every digit would amplify rounding.
        dt = jax.lax.reduce_precision(dt, exponent_bits=8, mantissa_bits=3)
        stop = jnp.min(self.ts, where=self.ts > t, initial=1.0)
        return jnp.minimum(t + jnp.maximum(dt, 2 * machine_eps() * t), stop)

    def init(self, terms: Any, t0: Any, *_: Any) -> tuple:  # pyright: ignore
        dt, zero = jnp.asarray(_FIRST, float_type()), jnp.zeros_like(self.sigma)
        saved = jnp.full((self.ts.size, zero.size), jnp.nan) if self.keeps else None
        return self._until(t0, dt), _Memory(dt, zero, zero, zero, saved)

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, past: _Memory
    ) -> tuple:
        h, y0, y1, error = t1 - t0, flat(y0), flat(y1), flat(error)
        noise, move = self.sigma * jnp.sqrt(h), jnp.abs(y1 - y0)
        own = _OF_NOISE * noise + _OF_DRIFT * move
        # A state that others' noise drives has errors of random sign, and those do not add up.
        own += (_OF_DRIFT + _OF_DRIVEN * past.flips) * past.speed * h + _AT_REST * jnp.mean(own)
        allowed = jnp.maximum(own, self.atol + self.rtol * jnp.abs(y0))
        # One fast mode among many would hide in a mean, and a sum would be slow for all.
        size = jnp.sqrt(jnp.sum((error / allowed) ** 2) / error.size**0.5)
        size = jnp.where(size < jnp.inf, size, jnp.inf)
        kept = size <= 1
        factor = jnp.clip((_AIM / size) ** _GENTLY, _LEAST_FACTOR, _MOST_FACTOR)
        dt = jnp.where(kept & (h < past.dt / 2), past.dt, jnp.minimum(h * factor, self.longest))
        t = jnp.where(kept, t1, t0)
        stuck = ~kept & (dt < SHORTEST + machine_eps() * t)
        result = result_if(stuck, "dt_min_reached")
        blend = lambda old, new: old + _RECENT * (new - old)
        speed = jnp.maximum(move - _DEVIATIONS * noise, 0) / jnp.maximum(h, SHORTEST)
        flips = blend(past.flips, error * past.sign < 0)
        now = select(kept, (blend(past.speed, speed), flips, jnp.sign(error)), past[1:4])
        saved = past.saved
        if saved is not None:
            saved = jnp.where((kept & (self.ts == t1))[:, None], y1, saved)
        return kept, t, self._until(t, dt), False, _Memory(dt, *now, saved), result

    def sensitivity_tolerances(self, memory: _Memory) -> tuple[Array, Array, float]:
        """For a `SensitivityControl`. The data's is as rough as the path, and is left free."""
        return self.rtol + _SENSITIVITY_RTOL, jnp.full_like(self.sigma, jnp.inf), _LEEWAY


def check_noisy_solver(solver: Any) -> None:
    """An ordinary solver's estimate misses the error in the noise, and its variance is wrong."""
    if solver is not None and type(solver) not in _SOLVERS:
        names = ", ".join(cls.__name__ for cls in _SOLVERS)
        raise TypeError(
            f"With noise, solver must be one of diffrax's {names}, but it is {solver!r:.40}."
        )


def noisy_tolerances(rtol: Any, atol: Any) -> tuple[Any, Any]:
    """By default they only keep a step from being held to less than rounding."""
    return ROUNDINGS * machine_eps() if rtol is None else rtol, SHORTEST if atol is None else atol


def noisy_problem(
    network: AbstractNetwork,
    state: PyTree,
    t1: Array,
    ts: Any,
    rtol: Array,
    atol: Array,
    solver: Any,
    max_steps: int,
    key: Array,
    max_step: Any = None,
) -> InitialValueProblem:
    """dy = F dt + σ dW, on the unit clock.

    An int for `ts` is so many even times after 0. The control then keeps the states itself, since
    diffrax checks any times that it saves at by a call to the host.
    """
    sizes = jax.tree.map(lambda s: s * jnp.sqrt(t1), noise_levels(network, state))
    sigma = ravel_pytree(sizes)[0]
    keeps = isinstance(ts, int)
    ts = np.arange(1, ts + 1) / ts if keeps else _shares(ts, t1)
    levels = min(max(_LEVELS, max_steps.bit_length() + _SPARE_LEVELS), _MOST_LEVELS)
    path: Any = Wiener(bits=jax.random.bits(key, (2,), jnp.uint32), size=sigma.size, levels=levels)
    if isinstance(solver, diffrax.AbstractSRK):
        area = diffrax.SpaceTimeLevyArea
        path = diffrax.VirtualBrownianTree(0.0, 1.0, 0.5**levels, sigma.shape, key, area)
    drift = diffrax.ODETerm(eqx.Partial(on_unit_clock, network, t1))
    terms = diffrax.MultiTerm(drift, _Diagonal(eqx.Partial(_additive, sizes), path))
    most = step_limit(network, state, t1, max_step).longest
    longest = _LONGEST if most is None else jnp.minimum(most / t1, _LONGEST)
    control = _Control(sigma, rtol, atol, jnp.asarray(ts), longest, keeps)
    solver = diffrax.Heun() if solver is None else solver
    return InitialValueProblem(terms, solver, control, state, 1.0, None if keeps else ts, max_steps)


def on_unit_clock(field: Callable, t1: Array, s: Array, y: PyTree, args: Any) -> PyTree:
    """The field in the time s = t/t1."""
    return jax.tree.map(lambda f: t1 * f, field(t1 * s, y, args))


def _additive(sizes: PyTree, t: Array, y: PyTree, args: Any) -> PyTree:
    return sizes


def _shares(ts: Array, t1: Array) -> Array:
    return jax.lax.stop_gradient(jnp.where(ts < t1, ts / jnp.where(t1 > 0, t1, 1), 1))
