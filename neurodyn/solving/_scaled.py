"""A network that runs on a scaled problem, and is judged on the user's own."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from ..networks import AbstractNetwork, State
from ..numerics import machine_eps
from ..problems import Flat, Multipliers, Problem, Scales, Vector, rounded
from ._choice import Method

# A fence stands this many roundings inside a bound, where ln x or √x still has a derivative.
_FENCE = 100


class Scaled(AbstractNetwork):
    """Its flow can cross a bound. With `fenced`, the functions never see a point outside."""

    like: PyTree
    centre: Vector
    scales: Scales
    rho: Array
    widest: Array | None
    floor: Array
    fenced: Array
    method: Method = eqx.field(static=True)
    integrator: ClassVar[str] = "rosenbrock"

    def _held(self, flat: Flat, x: Vector, always: bool = False) -> Vector:
        if self.problem.bounds is None:
            return x
        lower, upper = flat.bounds()
        size = jnp.maximum(self.scales.x, jnp.abs(self.centre))
        margin = jnp.where(self.fenced & (lower < upper), _FENCE * machine_eps() * size, 0)
        held = jnp.clip(x, lower + margin, upper - margin)
        # The value is the bound's, and the derivative still that of x.
        held = jax.lax.stop_gradient(held) + (x - jax.lax.stop_gradient(x))
        return held if always else jnp.where(self.fenced, held, x)

    def _inner(self, t: Any) -> AbstractNetwork:
        s, width = self.scales, self.kink_width(t)
        flat = rounded(Flat(self.problem, self.like), None if self.method.inclusion else width)
        seen = lambda z: self._held(flat, self.centre + s.x * z)
        walls = lambda fn, count, z: fn(self.centre + s.x * z)[count:]
        f = lambda z: s.f * flat.f(seen(z))
        h = lambda z: s.h * jnp.concatenate([flat.eq(seen(z)), walls(flat.h, flat.n_eq, z)])
        g = lambda z: s.g * jnp.concatenate([flat.ineq(seen(z)), walls(flat.g, flat.n_ineq, z)])
        return self.method.network(Problem(Partial(f), Partial(h), Partial(g)), self.rho, width)

    def init(self, x0: Vector) -> State:
        return self.method.first_state(
            (x0 - self.centre) / self.scales.x, Flat(self.problem, self.like)
        )

    def __call__(self, t: Any, state: State, args: Any = None) -> State:
        return self._inner(t)(t, state)

    def output(self, state: State) -> PyTree:
        flat = Flat(self.problem, self.like)
        # On a kink the gradient changes within ε, so x may not be moved even by that much.
        return flat.unravel(
            self._held(flat, self.centre + self.scales.x * state.x, always=not self.method.kinks)
        )

    def lyapunov(self, t: Any, state: State, equilibrium: PyTree = None) -> Array:
        return self._inner(t).lyapunov(t, state, equilibrium)

    def kink_width(self, t: Any) -> Array | None:
        """A power law, so that x keeps up however slow it is. Long steps make late times cheap."""
        return None if self.widest is None else self.floor + self.widest / (1 + t)

    def multipliers(self, t: Any, state: State) -> Multipliers:
        s = self.scales
        found: Any = self._inner(t).multipliers(t, state)
        return Flat(self.problem, self.like).split(found.eq * s.h / s.f, found.ineq * s.g / s.f)
