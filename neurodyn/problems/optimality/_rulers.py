"""All that the KKT error is measured against: lengths, and sizes for f and its gradient."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import by_precision, dot, machine_eps
from .._bounds import inside
from .._flat import Flat, Vector
from .._kinks import rounded
from ._expansion import ULPS, Expansion
from ._lengths import Start, beside_the_way, lengths, work
from ._surroundings import Surroundings
from ._warm_start import held

# At x = 0 nothing sets a resolution, so a breach of this many roundings of 1 is always excused.
_BREACH_ULPS = 100
# Roundings of a typical gradient, for cancelling that cannot be seen. float32 can spare few.
_UNSEEN_ULPS = (2, 0.02)
# An error under this share of `tol` passes as it is, with no search for longer lengths.
_PASSES = 0.1
# A flat side's slope does about as much work as the rounding adds. Far more is a real slope.
_FAINT = 1e3
# Huge multipliers that cancel, or a stiff direction that the run never felt, prove nothing. They
# may raise the size of a gradient by this factor at most.
_MOST_FORCE = 1e3


class Rulers:
    """For the expansion of `exact`, smoothed by `epsilon`, at a point that came from `origin`.

    Attributes:
        start: The problem at `origin`.
        elsewhere: The problem at a point that has nothing to do with the run.
        added: What smoothing adds to f, and to each row.
        scale: How much f changes over the lengths.
        length: One for each variable.
        diagonal: The size of the curvature along each variable.
        felt: Which variables f or a multiplier acts on at all.
        proven: The part of each length that the variable's own travel or forces vouch for.
        size: A typical value of each entry of ∇L, by the derivatives.
        believed: The same, as far as the surroundings bear it out.
        noise: The rounding in each entry of ∇L.
    """

    def __init__(
        self, e: Expansion, exact: Flat, origin: Vector, moved: Vector, tol: Array, epsilon: Any
    ) -> None:
        self.moved, self.tol = moved, tol
        points = origin, beside_the_way(e, origin, moved), inside(*exact.bounds())
        self.start, beside, self.elsewhere = _at(e.flat, *points)
        self.added = _smoothing(exact, epsilon)

        self.scale, reach = work(e, self.start, beside, moved, tol), 0
        if epsilon is not None or e.c.size or exact.problem.bounds is not None:
            reach, steady = self._held(e, exact)
            self.scale = jnp.maximum(self.scale, steady)
        self.length = lengths(e, moved, self.scale)
        # A variable that f hardly feels borrows a huge length, which must not excuse a breach.
        self.diagonal = e.diagonal(self.length)
        self.felt = e.forces + self.diagonal > 0
        own = jnp.maximum(
            jnp.maximum(moved / jnp.cbrt(tol), reach), _BREACH_ULPS * machine_eps() / tol
        )
        self.proven = jnp.where(self.felt, jnp.minimum(self.length, own), moved)

        self.near = Surroundings(e, self.length, tol)
        self.size, self.believed = self._gradient_sizes(e)
        terms = by_precision(*_UNSEEN_ULPS) * self.size + 2 * ULPS * jnp.minimum(
            e.forces, self.size
        )
        rest = self.near.noise if epsilon is None else self._faint_slope(e, exact)
        self.noise = machine_eps() * terms + rest

    def _held(self, e: Expansion, exact: Flat) -> tuple[Vector, Array]:
        bias = self.added[0] + dot(jnp.abs(e.weights), self.added[1])
        gap = e.worth(e.c, e.slack(e.x)) + bias
        base = lengths(e, self.moved, jnp.maximum(self.scale, bias))
        needed = gap + dot(jnp.abs(e.residual), base) > _PASSES * self.tol * self.scale
        return held(e, exact, self.start, base, gap, self.tol, needed)

    def _faint_slope(self, e: Expansion, exact: Flat) -> Vector:
        """What a rounded kink leaves on its flat sides.

        The noise inside a kink is left out. It lies across the kink, where the curvature is huge,
        and would hide a slope along it.
        """
        faint = jnp.abs(e.gradient - jax.grad(exact.f)(e.x))
        most = jnp.minimum(_FAINT * self.added[0], self.tol * self.scale)
        return jnp.where(faint * self.length <= most, faint, 0)

    def _gradient_sizes(self, e: Expansion) -> tuple[Vector, Vector]:
        length, own = self.length, e.own
        bending = e.bending(length)
        # A multiplier is known only as well as the forces that matter, even in a weak variable.
        # The same goes for a regulariser's subgradient.
        reacts = (e.reactions > 0) | (e.foot is not None)
        shared = jnp.where(reacts | (own + bending == 0), self.scale / length, 0)
        most = jnp.minimum(_MOST_FORCE, self.tol**-0.5) * (own + self.scale / length)
        sized = lambda bending: jnp.minimum(e.forces + shared + bending, most)
        return sized(bending), sized(self.near.slopes(bending))


def _at(flat: Flat, *points: Vector) -> list[Start]:
    one = lambda x: Start(x, *jax.value_and_grad(flat.f)(x), flat.rows(x))
    every = jax.vmap(one)(jnp.stack(points))
    return [Start(*(part[i] for part in every)) for i in range(len(points))]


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
