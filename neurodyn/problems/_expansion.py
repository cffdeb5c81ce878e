"""The problem to second order at a point, and how far that picture can be believed."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics._arrays import machine_eps
from ..numerics._linalg import dot
from ._flat import Flat, Multipliers, Vector, jacobian

# A sum of a few terms is good to about this many units in the last place.
ULPS = 4


class Expansion:
    """With L = f + wᵀc: the rows c, their Jacobian C, ∇f, ∇L and the Hessian H of L, at x."""

    def __init__(self, flat: Flat, multipliers: Multipliers) -> None:
        self.flat, self.x = flat, flat.x
        self.weights, self.bound = multipliers.of_rows, multipliers.bound
        self.c, self.C = jacobian(flat.rows, self.x)
        self.f, self.gradient = jax.value_and_grad(flat.f)(self.x)
        self.slope = self.gradient + dot(self.weights, self.C)
        hessian = jax.jacfwd(lambda x: self.equations(x)[0])(self.x)
        # It is infinite at the edge of a domain, as for x ln x at 0, and then says nothing.
        self.H = jnp.where(jnp.isfinite(hessian), hessian, 0)
        self.equal = jnp.arange(self.c.size) < flat.n_eq

    def equations(self, x: Vector, weight: Array | float = 1.0) -> tuple[Vector, Vector]:
        """∇L and c at another point, with the multipliers times `weight`."""
        (f, c), pull = jax.vjp(lambda x: (self.flat.f(x), self.flat.rows(x)), x)
        return pull((jnp.ones_like(f), weight * self.weights))[0], c

    @property
    def residual(self) -> Vector:
        return self.slope + self.bound

    @property
    def reactions(self) -> Vector:
        """How hard the constraints and bounds push on each variable, with no cancelling."""
        return dot(jnp.abs(self.weights), jnp.abs(self.C)) + jnp.abs(self.bound)

    @property
    def forces(self) -> Vector:
        return jnp.abs(self.gradient) + self.reactions

    @property
    def row_noise(self) -> Vector:
        """What the rounding of x does to each row."""
        return ULPS * machine_eps() * dot(jnp.abs(self.C), jnp.abs(self.x))

    def slack(self, x: Vector) -> Vector:
        """The room between x and the bound that each multiplier belongs to; 0 if there is none."""
        lower, upper = self.flat.bounds()
        return jnp.where(self.bound > 0, upper - x, jnp.where(self.bound < 0, x - lower, 0))

    def worth(self, c: Vector, slack: Vector) -> Array:
        """By how much f would change if rows and bounds this far off were met exactly."""
        rows = jnp.maximum(jnp.abs(c) - self.row_noise, 0) * jnp.abs(self.weights)
        walls = jnp.maximum(jnp.abs(slack) - ULPS * machine_eps() * jnp.abs(self.x), 0)
        return jnp.sum(rows) + jnp.sum(walls * jnp.abs(self.bound))
