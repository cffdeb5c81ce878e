"""What the functions really do near a point, set against what their derivatives say."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import machine_eps, probe_direction
from .._flat import Vector
from ._expansion import ULPS, Expansion

# One sample of the scatter can fall well short of the noise that it is drawn from.
_SCATTER = 4
# Over so short a way, a function whose derivatives can be believed changes far more than this
# share of what they say.
_BORNE_OUT = 0.1


class Surroundings:
    """∇L and the rows on both sides of x: √tol of a length away, and a few roundings away."""

    def __init__(self, e: Expansion, length: Vector, tol: Array) -> None:
        self._reach = jnp.sqrt(jnp.minimum(tol, 1))
        steps = jnp.stack([self._reach * length, 2 * ULPS * machine_eps() * e.x])
        steps = steps * probe_direction(length.size)[None]
        points = e.x[None] + jnp.concatenate([steps, -steps])
        slopes, rows = jax.vmap(e.equations)(points)
        steps, slopes, rows = points - e.x[None], slopes - e.slope[None], rows - e.c[None]
        self._slopes = jnp.abs(slopes[::2]), e.curved(steps[0])
        self._rows = jnp.abs(rows[::2]), e.crossed(steps[0])
        # Across both sides, so that a bend is not taken for noise. Nor is a jump in the gradient.
        scatter = jnp.abs(slopes[1] - slopes[3] - e.curved(steps[1] - steps[3]))
        most = ULPS * machine_eps() * e.bending(jnp.abs(e.x))
        self.noise = _SCATTER * jnp.fmin(scatter, most)
        # What lies between neighbouring floats, where both sides show it.
        self.grain = (
            jnp.where(slopes[1] * jnp.sign(slopes[3]) < 0, jnp.min(jnp.abs(slopes[1::2]), 0), 0) / 2
        )
        self.level = (slopes[::2] == 0).any(0)

    def slopes(self, size: Vector) -> Vector:
        """`size`, which the Hessian gave each entry of ∇L, as far as it is borne out."""
        return _borne_out(size, *self._slopes)

    def overstretch(self, size: Vector) -> Vector:
        """By how much each length is too long, if ∇L grows far faster than `size` on both sides.

        That follows a remote start. The root is right for a quartic, and the cap for rounding.
        """
        growth = jnp.nan_to_num(jnp.min(self._slopes[0], 0) / (self._reach * size))
        return jnp.sqrt(jnp.clip(growth, 1, 1 / self._reach**2))

    def rows(self, size: Vector) -> Vector:
        """The same for a size that the Jacobian gave each row."""
        return _borne_out(size, *self._rows)


def _borne_out(size: Vector, change: Array, linear: Vector) -> Vector:
    """On one side of an exponential, a barrier or a kink, the change is far less than linear."""
    least = jnp.fmin(change[0], change[1])
    least = jnp.where(jnp.isfinite(least), least, 0)
    return jnp.where(least < _BORNE_OUT * jnp.abs(linear), jnp.minimum(size, least), size)
