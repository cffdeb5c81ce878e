"""All that the KKT error is measured against: lengths, and sizes for f and its gradient."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics._arrays import machine_eps
from ..numerics._linalg import dot
from ._bounds import inside
from ._expansion import ULPS, Expansion
from ._flat import Flat, Vector
from ._kinks import rounded
from ._lengths import Start, lengths, work
from ._surroundings import Surroundings
from ._warm_start import held


class Rulers:
    """For the expansion of `exact`, smoothed by `epsilon`, at a point that came from `origin`.

    Attributes:
        start: The problem at `origin`.
        elsewhere: The problem at a point that has nothing to do with the run.
        added: What smoothing adds to f, and to each row.
        scale: How much f changes over the lengths.
        length: One for each variable.
        proven: The part of each length that the variable's own travel or forces vouch for.
        size: A typical value of each entry of ∇L, by the derivatives.
        believed: The same, as far as the surroundings bear it out.
        noise: The rounding in each entry of ∇L.
    """

    def __init__(
        self, e: Expansion, exact: Flat, origin: Vector, moved: Vector, tol: Array, epsilon: Any
    ) -> None:
        self.moved, self.tol = moved, tol
        self.start, self.elsewhere = _far_points(e.flat, origin)
        self.added = _smoothing(exact, epsilon)

        scale = work(e, self.start, moved, tol)
        bias = self.added[0] + dot(jnp.abs(e.weights), self.added[1])
        gap = e.worth(e.c, e.slack(e.x)) + bias
        base = lengths(e, moved, jnp.maximum(scale, bias))
        reach, steady = held(e, exact, self.start, base, gap, tol, needed=gap > 0.1 * tol * scale)
        self.scale = jnp.maximum(scale, steady)
        self.length = lengths(e, moved, self.scale)
        # A variable that f hardly feels borrows a huge length, which must not excuse a breach.
        own = jnp.maximum(jnp.maximum(moved / jnp.cbrt(tol), reach), 100 * machine_eps() / tol)
        self.proven = jnp.minimum(self.length, own)

        self.near = Surroundings(e, self.length, tol)
        self.size, self.believed = self._gradient_sizes(e)
        terms = self.size + ULPS * jnp.minimum(e.forces, self.size)
        self.noise = self.near.noise + 2 * machine_eps() * terms
        if epsilon is not None:
            # A rounded kink leaves a faint slope on its flat side.
            faint = jnp.abs(e.gradient - jax.grad(exact.f)(e.x))
            self.noise += jnp.fmin(faint, 1e3 * self.added[0] / self.length)

    def _gradient_sizes(self, e: Expansion) -> tuple[Vector, Vector]:
        length, own = self.length, jnp.abs(e.gradient)
        bending = dot(jnp.abs(e.H), length)
        # A multiplier is known only as well as the forces that matter, even in a weak variable.
        shared = jnp.where((e.reactions > 0) | (own + bending == 0), self.scale / length, 0)
        # Huge multipliers that cancel, or a stiff direction that the run never felt, prove nothing.
        most = jnp.minimum(1e3, self.tol**-0.5) * (own + self.scale / length)
        sized = lambda bending: jnp.minimum(e.forces + shared + bending, most)
        return sized(bending), sized(self.near.slopes(bending))


def _far_points(flat: Flat, origin: Vector) -> tuple[Start, Start]:
    at = lambda x: Start(x, *jax.value_and_grad(flat.f)(x), flat.rows(x))
    both = jax.vmap(at)(jnp.stack([origin, inside(*flat.bounds())]))
    return Start(*(part[0] for part in both)), Start(*(part[1] for part in both))


def _smoothing(exact: Flat, epsilon: Any) -> tuple[Array, Vector]:
    x = exact.x
    if epsilon is None:
        return jnp.zeros((), x.dtype), jnp.zeros(exact.n_eq + exact.n_ineq, x.dtype)
    values = lambda flat: jnp.append(flat.rows(x), flat.f(x))
    width = jnp.asarray(epsilon, x.dtype)
    # A large constant in f can swallow the difference, but not the derivative.
    smooth, rate = jax.jvp(lambda width: values(rounded(exact, width)), (width,), (width,))
    added = jnp.maximum(jnp.abs(smooth - values(exact)), jnp.abs(rate))
    return added[-1], added[:-1]
