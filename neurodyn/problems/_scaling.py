"""Scaling a problem so that its variables, objective and constraints are all of order one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import largest, positive_or, probe_direction, ruiz
from ._flat import Flat, Vector, jacobian
from ._quadratic import Data

# The distance to the second point, in units of x: clear of a stationary point, and still local.
_NEARBY = 0.05
# A gradient under this fraction of the second point's is small because x is nearly stationary.
_VANISHED = 1e-3


class Scales(NamedTuple):
    """The scaled problem has variables x / `x`, and f, h and g multiplied by the other three."""

    x: Vector
    f: Array
    h: Vector
    g: Vector


def _or_one(size: Array) -> Array:
    return positive_or(size, 1)


def local_scales(flat: Flat, unit: Vector | None = None) -> Scales:
    """Gradient-based scaling: each function is divided by ‖∇·`unit`‖∞ at `flat.x`.

    A second point nearby is used where the gradient vanishes at x itself.
    """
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
    return Scales(x=unit, f=f, h=inverse_size(flat.h), g=inverse_size(flat.g))


def equilibrate(data: Data, lower: Vector, upper: Vector) -> tuple[Data, Scales]:
    """Ruiz's scaling of a QP's KKT matrix, with a factor on the cost, as in OSQP.

    That is Stellato and others (2020, section 5.1), with d for the variables and e for the rows. A
    last common factor, our own, shrinks the constraints' violations at x = 0.
    """
    P, C, q = jnp.abs(data.P), jnp.abs(jnp.concatenate([data.A, data.G])), jnp.abs(data.q)
    columns = lambda d: jnp.max(P * d[None, :], 1) * d
    cost = lambda d: 1 / _or_one(jnp.maximum(jnp.mean(columns(d)), jnp.max(q * d)))

    def norms(factors: tuple[Vector, Vector], _: Array) -> tuple[Vector, Vector]:
        d, e = factors
        scaled = e[:, None] * C * d[None, :]
        return jnp.maximum(jnp.max(scaled, 0, initial=0), cost(d) * columns(d)), jnp.max(scaled, 1)

    # Rows start normalised, so that a constant factor on one changes nothing.
    d, e = ruiz(norms, (jnp.ones_like(q), 1 / _or_one(jnp.max(C, 1))))
    m = data.b.size
    violations = [jnp.abs(e[:m] * data.b), -e[m:] * data.h, lower / d, -upper / d]
    stretch = jnp.sqrt(_or_one(jnp.max(jnp.concatenate(violations), initial=1)))
    d, e = d * stretch, e / stretch
    scales = Scales(x=d, f=cost(d), h=e[:m], g=e[m:])
    rows = lambda matrix, weights: weights[:, None] * matrix * d[None, :]
    scaled = data._replace(
        P=rows(data.P, scales.f * d),
        q=scales.f * d * data.q,
        G=rows(data.G, scales.g),
        h=scales.g * data.h,
        A=rows(data.A, scales.h),
        b=scales.h * data.b,
    )
    return scaled, scales
