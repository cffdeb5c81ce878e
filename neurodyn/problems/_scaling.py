"""Scaling a problem so that its variables, objective and constraints are all of order one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import largest, probe_direction
from ._flat import Flat, Vector, jacobian
from ._quadratic import Data

# The nearby point is this share of a unit away: clear of a stationary point, and still local.
_NEARBY = 0.05
# A gradient under this share of the nearby one is small only because x is almost stationary.
_VANISHED = 1e-3
# Each of Ruiz's sweeps takes the root of the imbalance, so ten even out any range of floats.
_SWEEPS = 10


class Scales(NamedTuple):
    """The scaled problem has variables x / `x`, and f, h and g multiplied by the other three."""

    x: Vector
    f: Array
    h: Vector
    g: Vector


def _or_one(size: Array) -> Array:
    return jnp.where((size > 0) & jnp.isfinite(size), size, 1)


def local_scales(flat: Flat, unit: Vector | None = None) -> Scales:
    """From the gradients at `flat.x` and at a point nearby, since they may vanish at x itself."""
    lower, upper = flat.bounds()
    if unit is None:
        unit = jnp.maximum(jnp.abs(flat.x), jnp.minimum(1, _or_one(upper - lower)))
    step = _NEARBY * probe_direction(unit.size) * unit
    points = jnp.stack([flat.x, jnp.where(flat.x + step < upper, flat.x + step, flat.x - step)])

    def inverse_size(fn: Callable[[Vector], Vector]) -> Vector:
        here, near = largest(jax.vmap(lambda x: jacobian(fn, x)[1] * unit[None, :])(points), 2)
        # The nearby gradient is only a floor: an exponential can make it far too large.
        return 1 / _or_one(jnp.where(jnp.isfinite(here) & ~(here < _VANISHED * near), here, near))

    f = inverse_size(lambda x: flat.f(x)[None])[0]
    return Scales(unit, f, inverse_size(flat.h), inverse_size(flat.g))


def equilibrate(data: Data, lower: Vector, upper: Vector) -> tuple[Data, Scales]:
    """Ruiz's scaling of a QP's matrices, then a common factor that shrinks the right-hand sides."""
    P, C, q = jnp.abs(data.P), jnp.abs(jnp.concatenate([data.A, data.G])), jnp.abs(data.q)
    columns = lambda d: jnp.max(P * d[None, :], 1) * d
    cost = lambda d: 1 / _or_one(jnp.maximum(jnp.mean(columns(d)), jnp.max(q * d)))

    def sweep(_: int, scales: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        d, e = scales
        scaled = e[:, None] * C * d[None, :]
        size = jnp.maximum(jnp.max(scaled, 0, initial=0), cost(d) * columns(d))
        return d / jnp.sqrt(_or_one(size)), e / jnp.sqrt(_or_one(jnp.max(scaled, 1)))

    # Rows start normalised, so that a constant factor on one changes nothing.
    d, e = jax.lax.fori_loop(0, _SWEEPS, sweep, (jnp.ones_like(q), 1 / _or_one(jnp.max(C, 1))))
    m = data.b.size
    demands = [jnp.abs(e[:m] * data.b), -e[m:] * data.h, lower / d, -upper / d]
    stretch = jnp.sqrt(_or_one(jnp.max(jnp.concatenate(demands), initial=1)))
    d, e = d * stretch, e / stretch
    scales = Scales(d, cost(d), e[:m], e[m:])
    rows = lambda matrix, weights: weights[:, None] * matrix * d[None, :]
    scaled = Data(
        rows(data.P, scales.f * d),
        scales.f * d * data.q,
        rows(data.G, scales.g),
        scales.g * data.h,
        rows(data.A, scales.h),
        scales.h * data.b,
        data.offset,
    )
    return scaled, scales
