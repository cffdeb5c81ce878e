"""One Newton step on the KKT conditions, which says how far the answer still is."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import (
    Fit,
    by_precision,
    dot,
    largest,
    least_squares,
    machine_eps,
    magnitude,
    ratio,
    solve_once,
    transposed,
)
from .._flat import Vector
from ._expansion import Dense, Expansion, Probed

# Stands for infinity in a scaled distance. Its square is finite in float32.
_FAR = 1e15
# Constraints may repeat, so each gives this much: under any usual `tol`, and well over rounding.
_GIVE = (1e-10, 1e-5)
# With no matrix, the step has been found once its equations hold to this many times their noise.
_NOISES, _MOST_ITERATIONS = 10, 3_000


class Step(NamedTuple):
    x: Vector
    weights: Vector
    left: tuple[Vector, Vector]
    """What the step leaves of ∇L and of the rows, beyond their linear parts."""
    kept: Array
    """That as a share of what there was, along the step. It is tiny beside a regular answer."""
    dual: Array
    """The largest change in the scaled multiplier of an active row."""
    unfound: Array | None
    """With no matrix: an error over `tol` if the search for the step was cut short, or else 0."""


class _System:
    """An interior-point method's equations, in which no constraint need be called active or not.

    The unknowns are the step over the lengths, and the change in the multipliers times `unit`.
    """

    def __init__(
        self, e: Expansion, length: Vector, size: Vector, noise: Vector, tol: Array
    ) -> None:
        self.length, self.size, self.ridge = length, size, noise / size / tol
        spans, unit = e.spans(length), e.steepest(size)
        usable = (spans > 0) & (unit > 0)
        self.spans, self.unit = jnp.where(usable, spans, 1), jnp.where(usable, unit, 1)
        off = jnp.sign(e.c) * jnp.maximum(jnp.abs(e.c) - e.row_noise, 0)
        off = jnp.clip(off / self.spans, -_FAR, _FAR)
        self.loose = jnp.where(e.equal | (e.c > 0), 0, _looseness(-off, e.weights * self.unit))
        self.give = self.loose + by_precision(*_GIVE)
        if e.foot is None:
            free = _looseness(e.slack(e.x) / length, jnp.abs(e.bound) / size)
            free = free.at[e.flat.fixed].set(0) if e.flat.fixed.size else free
            self.held = lambda force, move: free * force + (1 - free) * move
        else:
            self.held = _through_prox(e, length, size)
        slope = e.slope if e.foot is None else e.residual
        self.rhs = -jnp.concatenate(
            [self.held(slope / size, jnp.zeros_like(size)), (1 - self.loose) * off]
        )

    def matrix(self, e: Dense) -> Array:
        length, size, n = self.length, self.size, self.size.size
        top = e.H * length[None, :] / size[:, None] + jnp.diag(self.ridge)
        top = jnp.concatenate([top, (e.C / size[None, :] / self.unit[:, None]).T], axis=1)
        top = jax.vmap(self.held, 1, 1)(top, jnp.eye(n, n + e.c.size, dtype=top.dtype))
        bottom = (1 - self.loose)[:, None] * (e.C * length[None, :] / self.spans[:, None])
        return jnp.concatenate([top, jnp.concatenate([bottom, -jnp.diag(self.give)], axis=1)])

    def product(self, e: Probed, v: Vector) -> Vector:
        d, w = v[: self.size.size], v[self.size.size :]
        bent, crossed = e.linear(d * self.length)
        force = (bent + e.pulled(w / self.unit)) / self.size + self.ridge * d
        rows = (1 - self.loose) * crossed / self.spans - self.give * w
        return jnp.concatenate([self.held(force, d), rows])


def _through_prox(e: Expansion, length: Vector, size: Vector) -> Callable:
    """The linear part of x − prox(x − step·force), with rows of size 1."""
    assert e.foot is not None
    derivative, gain = e.foot.derivative(e.flat), e.foot.step * size
    forced = lambda force: derivative(gain * force) / length
    moved = lambda move: move - derivative(move * length) / length
    rows = magnitude(forced, jnp.ones_like(size)) + magnitude(moved, jnp.ones_like(size))
    return lambda force, move: (forced(force) + moved(move)) / rows


def newton_step(
    e: Expansion, length: Vector, size: Vector, noise: Vector, tol: Array, needed: Array
) -> Step:
    """`size` is a typical value for each entry of ∇L, and `noise` is its rounding.

    A ridge makes a slope that is only noise ask for no more than `tol`, however flat its direction.
    With no matrix the step is dear, so it is sought only if `needed`.
    """
    s, n, unfound = _System(e, length, size, noise, tol), length.size, None
    if isinstance(e, Dense):
        solution = solve_once(s.matrix(e), s.rhs)
    else:
        assert isinstance(e, Probed)
        solution, unfound = _iterated(s, e, noise / size, tol, needed)

    d, weights = solution[:n] * length, solution[n:] / s.unit
    slope, c = e.equations(e.x + d)
    left = slope - e.slope - e.curved(d), c - e.c - e.crossed(d)
    ways = d, (1 - s.loose) * weights
    if not e.flat.problem.has_objective:
        # A rotation's step is at right angles to its residual, which must weigh itself.
        ways = e.residual / size / size, (1 - s.loose) * e.c / s.spans / s.spans
    along = lambda slope, rows: dot(ways[0], slope) + dot(ways[1], rows)
    dual = largest((1 - s.loose) * solution[n:])
    return Step(d, weights, left, ratio(along(*left), along(e.residual, e.c)), dual, unfound)


def _iterated(s: _System, e: Probed, noise: Vector, tol: Array, needed: Array) -> tuple:
    """The search ends early once it has shown that the step is longer than `tol`."""
    product = lambda v: s.product(e, v)
    floor = _NOISES * jnp.append(noise, jnp.zeros_like(e.c)) + _NOISES * machine_eps()
    excess = lambda fit: largest(fit.left / floor)
    # If Ad = r, then r·r = (Aᵀr)·d, so some entry of what is still to be found is at least this.
    rest = lambda fit: ratio(dot(fit.left, fit.left), jnp.sum(jnp.abs(fit.slope)))

    def going(fit: Fit) -> Array:
        return needed & (excess(fit) > 1) & (largest(fit.x[: noise.size]) + rest(fit) <= tol)

    back, enough = transposed(product, s.rhs), jnp.min(floor)
    fit = least_squares(product, back, s.rhs, going, _MOST_ITERATIONS, enough)
    # An ill-conditioned rest may be any size, so it cannot pass until it is down to the noise.
    unfound = jnp.fmin(jnp.maximum(rest(fit), tol * (1 + jnp.log(excess(fit)))), 1)
    return fit.x, jnp.where(excess(fit) <= 1, 0, unfound)


def _looseness(slack: Vector, pull: Vector) -> Vector:
    """1 for a constraint that holds nothing back, and 0 for one that x is pressed against."""
    slack = jnp.clip(slack, 0, _FAR)
    return jnp.where(pull > 0, ratio(slack, slack + pull), 1)
