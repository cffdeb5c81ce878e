"""A noisy network as an equation for diffrax: its Wiener process, and the control of its steps.

The clock runs from 0 to 1 whatever the horizon, so a path is a function of its key alone, and
diffrax has no traced time to check on the host.
"""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..networks._base import AbstractNetwork
from ..networks._perturbed import noise_levels
from ..numerics._arrays import float_type, machine_eps
from ._stepper import SHORTEST
from ._tolerance import ROUNDINGS

# The path is resolved to 2⁻²⁰ of the horizon, and always eight times finer than the mean step.
_LEVELS, _SPARE_LEVELS, _MOST_LEVELS = 20, 3, 30
# A step may err by these shares of its noise and of its drift. Heun's variance is then true to 1%.
_OF_NOISE, _OF_DRIFT = 0.1, 0.01
# The error of a step is itself random, so the control aims well under the limit, and moves gently.
_AIM, _GENTLY, _LEAST_FACTOR, _MOST_FACTOR = 0.4, 0.3, 0.1, 1.5
# As shares of the horizon. A level field sets no limit, and a long step could leap a whole well.
_FIRST, _LONGEST = 1e-4, 1 / 64
_SOLVERS = (diffrax.Heun, diffrax.Midpoint, diffrax.Ralston, diffrax.ShARK, diffrax.SRA1)


class Equation(NamedTuple):
    terms: Any
    solver: Any
    control: Any
    ts: Any


class Wiener(diffrax.AbstractBrownianPath):
    """Lévy's and Ciesielski's sum of tents, on [0, 1]. A step that is retried meets the same path.

    diffrax's tree halves one level at a time, and checks each time on the host.
    """

    key: Array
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
        # Single precision is quicker, and gives one path in both precisions.
        draw = lambda n: jax.random.normal(jax.random.fold_in(self.key, n), (self.size,), "float32")
        heights = jax.vmap(jax.vmap(draw))(counts.astype(np.uint32) + cells.astype(np.uint32))
        parts = tents[:, :, None] * heights
        return (ends[1] - ends[0]) * draw(0) + jnp.sum(parts[1] - parts[0], 0)


class _Diagonal(diffrax.ControlTerm):
    """Each entry of a state has its own entry of a flat path."""

    def prod(self, vf: PyTree, control: Array) -> PyTree:
        sizes, unravel = ravel_pytree(vf)
        return unravel(sizes * control)

    def vf_prod(self, t: Any, y: PyTree, args: Any, control: Array) -> PyTree:
        return self.prod(self.vf(t, y, args), control)


class _Control(diffrax.AbstractStepSizeController):
    """Holds a step's error to a share of its own length, which needs no unit and no origin.

    It steps onto each time that is saved, since a line between two steps has too little variance.
    """

    sigma: Array
    rtol: Array
    atol: Array
    ts: Array

    def wrap(self, direction: Any) -> "_Control":
        return self

    def _until(self, t: Any, dt: Array) -> Array:
        stop = jnp.min(self.ts, where=self.ts > t, initial=1.0)
        return jnp.minimum(t + jnp.maximum(dt, 2 * machine_eps() * t), stop)

    def init(self, terms: Any, t0: Any, *_: Any) -> tuple:  # pyright: ignore
        dt = jnp.asarray(_FIRST, float_type())
        return self._until(t0, dt), dt

    def adapt_step_size(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Any, t1: Any, y0: Any, y1: Any, args: Any, error: Any, order: Any, dt: Array
    ) -> tuple:
        flat = lambda tree: jax.lax.stop_gradient(ravel_pytree(tree)[0])
        h, y0, y1, error = t1 - t0, flat(y0), flat(y1), flat(error)
        own = _OF_NOISE * self.sigma * jnp.sqrt(h) + _OF_DRIFT * jnp.abs(y1 - y0)
        # A state with no noise may be at a turn, where its own move is no measure.
        own = jnp.where(self.sigma > 0, own, own + _OF_DRIFT * jnp.mean(own))
        allowed = jnp.maximum(own, self.atol + self.rtol * jnp.abs(y0))
        # One fast mode among many would hide in a mean, and a sum would be slow for all.
        size = jnp.sqrt(jnp.sum((error / allowed) ** 2) / error.size**0.5)
        size = jnp.where(size < jnp.inf, size, jnp.inf)
        kept = size <= 1
        factor = jnp.clip((_AIM / size) ** _GENTLY, _LEAST_FACTOR, _MOST_FACTOR)
        dt = jnp.where(kept & (h < dt / 2), dt, jnp.minimum(h * factor, _LONGEST))
        t = jnp.where(kept, t1, t0)
        stuck = ~kept & (dt < SHORTEST + machine_eps() * t)
        results: Any = diffrax.RESULTS
        result = results.where(stuck, results.dt_min_reached, results.successful)
        return kept, t, self._until(t, dt), False, dt, result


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


def noisy_equation(
    network: AbstractNetwork,
    state: PyTree,
    t1: Array,
    ts: Any,
    rtol: Array,
    atol: Array,
    solver: Any,
    max_steps: int,
    key: Array,
) -> Equation:
    """dy = F dt + σ dW, on the unit clock. An int for `ts` is so many even times after 0."""
    sizes = jax.tree.map(lambda s: s * jnp.sqrt(t1), noise_levels(network, state))
    sigma = ravel_pytree(sizes)[0]
    ts = np.arange(1, ts + 1) / ts if isinstance(ts, int) else _shares(ts, t1)
    levels = min(max(_LEVELS, max_steps.bit_length() + _SPARE_LEVELS), _MOST_LEVELS)
    path: Any = Wiener(key, sigma.size, levels)
    if isinstance(solver, diffrax.AbstractSRK):
        area = diffrax.SpaceTimeLevyArea
        path = diffrax.VirtualBrownianTree(0.0, 1.0, 0.5**levels, sigma.shape, key, area)
    drift = lambda s, y, _: jax.tree.map(lambda f: t1 * f, network(t1 * s, y, None))
    terms = diffrax.MultiTerm(diffrax.ODETerm(drift), _Diagonal(lambda *_: sizes, path))
    control = jax.lax.stop_gradient(_Control(sigma, rtol, atol, jnp.asarray(ts)))
    return Equation(terms, diffrax.Heun() if solver is None else solver, control, ts)


def _shares(ts: Array, t1: Array) -> Array:
    return jax.lax.stop_gradient(jnp.where(ts < t1, ts / jnp.where(t1 > 0, t1, 1), 1))
