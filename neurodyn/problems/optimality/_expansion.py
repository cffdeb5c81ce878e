"""The problem to second order at a point, and how far that picture can be believed."""

import abc
from functools import cached_property

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import dot, largest, machine_eps, magnitude
from .._flat import Flat, Multipliers, Vector, jacobian
from ._subgradient import Foot

# A sum of a few terms is good to about this many units in the last place.
ULPS = 4


class Expansion(abc.ABC):
    """With L = f + wᵀc: the rows c, ∇f, ∇L, and products with c's Jacobian C and L's Hessian H.

    With an operator for ∇f, H is not symmetric, and f counts as zero.
    """

    c: Vector
    slope: Vector

    def __init__(self, flat: Flat, multipliers: Multipliers, foot: Foot | None) -> None:
        self.flat, self.x, self.foot = flat, flat.x, foot
        self.weights, self.bound = multipliers.of_rows, multipliers.bound
        f, self.gradient = jax.value_and_grad(flat.f)(self.x)
        self.f = flat.problem.objective_or_zero(f)
        self.equal = jnp.arange(self.weights.size) < flat.n_eq

    @abc.abstractmethod
    def curved(self, v: Vector) -> Vector:
        """Hv."""

    @abc.abstractmethod
    def crossed(self, v: Vector) -> Vector:
        """Cv."""

    @abc.abstractmethod
    def bending(self, v: Vector) -> Vector:
        """|H|v."""

    @abc.abstractmethod
    def diagonal(self, length: Vector) -> Vector:
        """The size of each entry on H's diagonal. The lengths say in what units to estimate it."""

    @abc.abstractmethod
    def spans(self, v: Vector) -> Vector:
        """|C|v."""

    @abc.abstractmethod
    def steepest(self, size: Vector) -> Vector:
        """The largest entry of each row of C, with its columns divided by `size`."""

    @abc.abstractmethod
    def pressed(self, w: Vector) -> Vector:
        """|C|ᵀw."""

    def equations(self, x: Vector, weight: Array | float = 1.0) -> tuple[Vector, Vector]:
        """∇L and c at another point, with the multipliers times `weight`."""
        (f, c), pull = jax.vjp(lambda x: (self.flat.f(x), self.flat.rows(x)), x)
        return pull((jnp.ones_like(f), weight * self.weights))[0], c

    @property
    def residual(self) -> Vector:
        return self.slope + (self.bound if self.foot is None else self.foot.subgradient)

    @property
    def own(self) -> Vector:
        """How hard the objective, with any regulariser, pushes on each variable."""
        if self.foot is None:
            return jnp.abs(self.gradient)
        kink = jnp.abs(self.foot.subgradient - self.bound) + self.foot.least_force
        return self.flat.pooled(jnp.abs(self.gradient) + kink)

    @cached_property
    def reactions(self) -> Vector:
        """How hard the constraints and bounds push on each variable, with no cancelling."""
        return self.pressed(jnp.abs(self.weights)) + jnp.abs(self.bound)

    @property
    def forces(self) -> Vector:
        return self.own + self.reactions

    @cached_property
    def row_noise(self) -> Vector:
        """What the rounding of x does to each row."""
        return ULPS * machine_eps() * self.spans(jnp.abs(self.x))

    def slack(self, x: Vector) -> Vector:
        """The room between x and the bound that each multiplier belongs to; 0 if there is none."""
        lower, upper = self.flat.bounds()
        return jnp.where(self.bound > 0, upper - x, jnp.where(self.bound < 0, x - lower, 0))

    def worth(self, c: Vector, slack: Vector) -> Array:
        """By how much f would change if rows and bounds this far off were met exactly."""
        rows = jnp.maximum(jnp.abs(c) - self.row_noise, 0) * jnp.abs(self.weights)
        walls = jnp.maximum(jnp.abs(slack) - ULPS * machine_eps() * jnp.abs(self.x), 0)
        return jnp.sum(rows) + jnp.sum(walls * jnp.abs(self.bound))


def bend(flat: Flat, x: Vector, way: Vector) -> Vector:
    """The second derivative of each row along `way`."""
    return jax.jvp(lambda x: jax.jvp(flat.rows, (x,), (way,))[1], (x,), (way,))[1]


def _finite(values: Array) -> Array:
    """H is infinite at the edge of a domain, as for x ln x at 0, and then says nothing."""
    return jnp.where(jnp.isfinite(values), values, 0)


class Dense(Expansion):
    """It holds C and H."""

    def __init__(self, flat: Flat, multipliers: Multipliers, foot: Foot | None) -> None:
        super().__init__(flat, multipliers, foot)
        self.c, self.C = jacobian(flat.rows, self.x)
        self.slope = self.gradient + dot(self.weights, self.C)
        self.H = _finite(jax.jacfwd(lambda x: self.equations(x)[0])(self.x))

    def diagonal(self, length: Vector) -> Vector:
        return jnp.abs(jnp.diag(self.H))

    def curved(self, v: Vector) -> Vector:
        return dot(self.H, v)

    def crossed(self, v: Vector) -> Vector:
        return dot(self.C, v)

    def bending(self, v: Vector) -> Vector:
        return dot(jnp.abs(self.H), v)

    def spans(self, v: Vector) -> Vector:
        return dot(jnp.abs(self.C), v)

    def steepest(self, size: Vector) -> Vector:
        return largest(self.C / size[None, :], 1)

    def pressed(self, w: Vector) -> Vector:
        return dot(w, jnp.abs(self.C))


class Probed(Expansion):
    """It forms no matrix. Sizes are estimated from a few products, and err on the strict side."""

    def __init__(self, flat: Flat, multipliers: Multipliers, foot: Foot | None) -> None:
        super().__init__(flat, multipliers, foot)
        (self.slope, self.c), self.linear = jax.linearize(self.equations, self.x)
        pull = jax.vjp(flat.rows, self.x)[1]
        self.pulled = lambda w: pull(w)[0]

    def diagonal(self, length: Vector) -> Vector:
        return self.bending(length) / length

    def curved(self, v: Vector) -> Vector:
        return _finite(self.linear(v)[0])

    def crossed(self, v: Vector) -> Vector:
        return self.linear(v)[1]

    def bending(self, v: Vector) -> Vector:
        return magnitude(self.curved, v)

    def spans(self, v: Vector) -> Vector:
        return magnitude(self.crossed, v)

    def steepest(self, size: Vector) -> Vector:
        # This is nearer to the row's 2-norm, which is as good a unit for its multiplier.
        return magnitude(self.crossed, _finite(1 / size), mixed=True)

    def pressed(self, w: Vector) -> Vector:
        return magnitude(self.pulled, w)
