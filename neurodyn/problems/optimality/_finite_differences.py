"""Finite differences of ∇L and of the constraints, as a check on what their derivatives predict.

Beside an exponential, a barrier or a kink, the derivatives at x are huge while the function changes
little on one side. A scale made from them would let any residual pass.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import machine_eps, probe_direction
from .._flat import Vector
from ._expansion import ULPS, Expansion


class FiniteDifferences:
    """∇L and c at x ± √tol·ℓ·p, and at a few units in the last place of x on each side.

    p is a fixed direction with entries between ½ and 1.

    Attributes:
        noise: The rounding error in each entry of ∇L, as measured by the two nearest points.
        granularity: Where an entry of ∇L moves in opposite senses at those points, half the smaller
            change. No floating-point x may bring that entry any closer to zero.
        constant: Which entries of ∇L are exactly the same at one of the two further points.
    """

    noise_factor: ClassVar[float] = 4
    """One sample of the rounding error can fall well short of its size, so it is multiplied."""
    least_agreement: ClassVar[float] = 0.1
    """A derivative is rejected if on either side the change is under this fraction of its own."""

    def __init__(self, e: Expansion, lengths: Vector, tol: Array) -> None:
        self._fraction = jnp.sqrt(jnp.minimum(tol, 1))
        steps = jnp.stack([self._fraction * lengths, 2 * ULPS * machine_eps() * e.x])
        steps = steps * probe_direction(lengths.size)[None]
        # The rows of each array below are: far ahead, near ahead, far behind and near behind.
        points = e.x[None] + jnp.concatenate([steps, -steps])
        gradients, rows = jax.vmap(e.equations)(points)
        steps, changes = points - e.x[None], gradients - e.lagrangian_gradient[None]

        self._gradient_changes = jnp.abs(changes[::2])
        self._row_changes = jnp.abs((rows - e.c[None])[::2])
        self._predicted_gradient_change = e.hessian_times(steps[0])
        self._predicted_row_change = e.jacobian_times(steps[0])
        self.constant = (changes[::2] == 0).any(0)

        # A central difference cancels the third derivative, and the cap excludes a jump in ∇L.
        scatter = jnp.abs(changes[1] - changes[3] - e.hessian_times(steps[1] - steps[3]))
        cap = ULPS * machine_eps() * e.abs_hessian_times(jnp.abs(e.x))
        self.noise = self.noise_factor * jnp.fmin(scatter, cap)
        opposite = changes[1] * jnp.sign(changes[3]) < 0
        self.granularity = jnp.where(opposite, jnp.min(jnp.abs(changes[1::2]), 0), 0) / 2

    def confirm_gradient(self, scale: Vector) -> Vector:
        """A scale for ∇L that came from H. Where H is rejected, it is at most the change seen."""
        return self._confirm(scale, self._gradient_changes, self._predicted_gradient_change)

    def confirm_rows(self, scale: Vector) -> Vector:
        """The same, for a scale of c that came from its Jacobian."""
        return self._confirm(scale, self._row_changes, self._predicted_row_change)

    def length_excess(self, scale: Vector) -> Vector:
        """The factor by which each length is too long, as it is after a remote start.

        ∇L then grows far faster on both sides than its `scale` implies. The square root of that
        excess is right for a quartic, and the cap guards against rounding.
        """
        growth = jnp.nan_to_num(jnp.min(self._gradient_changes, 0) / (self._fraction * scale))
        return jnp.sqrt(jnp.clip(growth, 1, 1 / self._fraction**2))

    def _confirm(self, scale: Vector, changes: Array, predicted: Vector) -> Vector:
        least = jnp.fmin(changes[0], changes[1])
        least = jnp.where(jnp.isfinite(least), least, 0)
        rejected = least < self.least_agreement * jnp.abs(predicted)
        return jnp.where(rejected, jnp.minimum(scale, least), scale)
