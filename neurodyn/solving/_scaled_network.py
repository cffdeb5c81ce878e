"""A network that runs on a scaled copy of a problem, while the KKT test sees the user's own."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..networks import AbstractNetwork, State
from ..numerics import machine_eps
from ..problems import Flat, Multipliers, Problem, Scales, Vector, rounded
from ._choice import FlowMethod

# With `within_bounds`, x stays this many roundings inside, where ln x or √x still has a derivative.
_MARGIN_ULPS = 100


class FlowParameters(NamedTuple):
    rho: Array
    """The penalty parameter of the augmented Lagrangian."""
    first_width: Array | None
    last_width: Array
    """Kinks are smoothed over the width last_width + first_width / (1 + t)."""


class ScaledNetwork(AbstractNetwork):
    """Its variables are z = (x − centre) / scales.x, and the bounds are inequalities.

    So its flow can cross a bound. With `within_bounds`, the functions are evaluated at x's
    projection on the bounds.
    """

    like: PyTree
    """Any x in the user's structure."""
    centre: Vector
    scales: Scales
    parameters: FlowParameters
    within_bounds: Array
    method: FlowMethod = eqx.field(static=True)
    integrator: ClassVar[str] = "rosenbrock"

    def _projected(self, flat: Flat, x: Vector, always: bool = False) -> Vector:
        if self.problem.bounds is None:
            return x
        lower, upper = flat.bounds()
        size = jnp.maximum(self.scales.x, jnp.abs(self.centre))
        margin = _MARGIN_ULPS * machine_eps() * size
        margin = jnp.where(self.within_bounds & (lower < upper), margin, 0)
        projected = jnp.clip(x, lower + margin, upper - margin)
        # The value is the projection's, and the derivative still that of x.
        projected = jax.lax.stop_gradient(projected) + (x - jax.lax.stop_gradient(x))
        return projected if always else jnp.where(self.within_bounds, projected, x)

    def _inner(self, t: ArrayLike) -> AbstractNetwork:
        s, width = self.scales, self.kink_width(t)
        flat = rounded(Flat(self.problem, self.like), None if self.method.inclusion else width)
        x = lambda z: self._projected(flat, self.centre + s.x * z)
        bounds = lambda fn, count, z: fn(self.centre + s.x * z)[count:]
        f = lambda z: s.f * flat.f(x(z))
        h = lambda z: s.h * jnp.concatenate([flat.eq(x(z)), bounds(flat.h, flat.n_eq, z)])
        g = lambda z: s.g * jnp.concatenate([flat.ineq(x(z)), bounds(flat.g, flat.n_ineq, z)])
        scaled = Problem(Partial(f), Partial(h), Partial(g))
        return self.method.network(scaled, self.parameters.rho, width)

    def init(self, x0: Vector) -> State:
        z, flat = (x0 - self.centre) / self.scales.x, Flat(self.problem, self.like)
        if self.method.inclusion:
            return State(z, weight=jnp.ones(()))
        return State(z, lam=jnp.zeros(flat.m), u=jnp.zeros(flat.p))

    def __call__(self, t: ArrayLike, state: State, args: PyTree = None) -> State:
        return self._inner(t)(t, state)

    def output(self, state: State) -> PyTree:
        flat, x = Flat(self.problem, self.like), self.centre + self.scales.x * state.x
        # On a kink the gradient changes within the width, so x may not be moved even that little.
        return flat.unravel(self._projected(flat, x, always=not self.method.kinks))

    def lyapunov(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return self._inner(t).lyapunov(t, state, equilibrium)

    def kink_width(self, t: ArrayLike) -> Array | None:
        """A power law, so that x keeps up however slow it is. Long steps make late times cheap."""
        first, last = self.parameters.first_width, self.parameters.last_width
        return None if first is None else last + first / (1 + t)

    def multipliers(self, t: ArrayLike, state: State) -> Multipliers:
        s, found = self.scales, self._inner(t).multipliers(t, state)
        assert found is not None
        return Flat(self.problem, self.like).split(found.eq * s.h / s.f, found.ineq * s.g / s.f)
