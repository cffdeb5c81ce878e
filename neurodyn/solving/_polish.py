"""The root of the KKT equations at which to differentiate an answer, and their inverse there.

An answer is right only to `tol`. That can hide a weakly active constraint, and a rounded kink
still yields a little. So Newton's method refines the point and its active set, and the kinks are
narrowed until each one either holds x or has no effect.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import (
    Inverse,
    Linear,
    by_precision,
    dot,
    invert,
    largest,
    machine_eps,
    magnitude,
    probes,
    select,
)
from ..problems import is_smooth
from ..problems.optimality import ordinary
from ._kkt_equations import KKTEquations, Point

# A first Newton step is enough if it changes the Jacobian by this fraction.
_AIM = 1e-3
# The most that an inverse may err by. Iterative refinement then converges, and averages rounding.
MOST_ERROR = 0.05
# The relative bias from rounded kinks at which narrowing stops, in float64 and in float32.
_BIAS_AIM = (1e-6, 1e-4)
# The most that is accepted.
_MOST_BIAS = 0.01
# Each round narrows the kinks by this factor.
_NARROWER = 4
# Newton steps on one active set and one width. A regular root needs two or three.
_NEWTON_STEPS = 5
# A Newton step must leave under this fraction of the residual.
_CONTRACTION = 0.5
# A residual, or a move, of this many roundings is clear of noise.
_ROUNDINGS = 100
# A constraint that is dropped and added back this often has a multiplier of zero, and stays.
MOST_DROPS = 2
# The limit on all the rounds together.
MOST_ROUNDS = 40


class Polished(NamedTuple):
    at: Point
    inverse: Inverse
    unknown: Array
    """The entries of y whose derivatives cannot be relied on."""


class _Round(NamedTuple):
    at: Point
    best: Polished
    bias: Array
    """That of `best`, or infinity unless it is a root at which the inverse is accurate."""
    drops: Array
    steps: Array
    number: Array
    done: Array


def jacobian_at(equations: KKTEquations, at: Point) -> tuple[Array, Linear]:
    """The residual, and its derivative by y."""
    return jax.linearize(lambda y: equations(at._replace(y=y)), at.y)


def next_active_set(equations: KKTEquations, at: Point, drops: Array) -> tuple[Array, Array]:
    """With how often each constraint has been dropped."""
    held = equations.corrected(at)
    held = jnp.where((drops >= MOST_DROPS) & (held == 0), at.held, held)
    return held, drops + ((held == 0) & (at.held != 0))


def polish(equations: KKTEquations, first: Point, needed: Array) -> Polished:
    """Unless `needed`, no round is run."""

    def body(r: _Round) -> _Round:
        residual, jacobian = jacobian_at(equations, r.at)
        inverse = invert(jacobian, r.at.y)
        stepped = r.at._replace(y=r.at.y - inverse(residual))
        held, drops = next_active_set(equations, stepped, r.drops)
        changed = (held != r.at.held).any()

        # The inverse must fit after the step too. By a multiple root, as of x⁴, it never does.
        remaining, later = jacobian_at(equations, stepped)
        overshot = _overshot(residual, remaining, later, stepped, inverse)
        errors = jnp.where(overshot, 1, inverse.error(later))
        regular = ~changed & (largest(errors) <= MOST_ERROR)
        # What a second step still changes is rounding.
        converged = regular & ((largest(errors) <= _AIM) | (r.steps > 0))

        biases, ahead = _narrowing(equations, r.at, inverse)
        unknown = changed | ~(errors <= MOST_ERROR) | ~(biases <= _MOST_BIAS)
        bias = jnp.where(regular, jnp.nan_to_num(largest(biases), nan=jnp.inf), jnp.inf)
        best = select(bias <= r.bias, Polished(stepped, inverse, unknown), r.best)

        width = None if r.at.width is None else r.at.width / _NARROWER
        narrowed = Point(stepped.y + ahead, held, width)
        at = select(changed, r.at._replace(held=held), select(converged, narrowed, stepped))
        steps = jnp.where(changed | converged, 0, r.steps + 1)
        done = (converged & (bias <= by_precision(*_BIAS_AIM))) | (steps >= _NEWTON_STEPS)
        return _Round(at, best, jnp.minimum(bias, r.bias), drops, steps, r.number + 1, done)

    blank = Polished(first, Inverse.zero(first.y), jnp.zeros(first.y.size, bool))
    zero, infinite = jnp.int32(0), jnp.full((), jnp.inf, first.y.dtype)
    start = _Round(first, blank, infinite, 0 * first.held, zero, zero, ~needed)
    return jax.lax.while_loop(lambda r: ~r.done & (r.number < MOST_ROUNDS), body, start).best


def is_on_a_jump(equations: KKTEquations, at: Point) -> Array:
    """Whether the equations jump at this point, as on a kink that is not rounded."""
    if is_smooth(equations.flat, if_rounded=at.width is not None):
        return jnp.array(False)
    residual, linear = jacobian_at(equations, at)
    nudge = _ROUNDINGS * machine_eps() * ordinary(at.y)
    change = lambda way: jnp.abs(equations(at._replace(y=at.y + way * nudge)) - residual)
    ways = probes(at.y.size)
    changes = jax.lax.map(change, jnp.concatenate([ways, -ways]))
    return (changes > _ROUNDINGS * magnitude(linear, nudge)[None, :]).any()


def _overshot(before: Array, after: Array, linear: Linear, at: Point, inverse: Inverse) -> Array:
    """Whether a step failed Deuflhard's monotonicity test, and not by rounding.

    A step across a kink does, although the Jacobian may be the same on both sides.
    """
    rounding = _ROUNDINGS * machine_eps() * magnitude(linear, ordinary(at.y))
    size = lambda residual: largest(dot(inverse.left, residual))
    return size(jnp.where(jnp.abs(after) > rounding, after, 0)) > size(before) * _CONTRACTION


def _narrowing(equations: KKTEquations, at: Point, inverse: Inverse) -> tuple[Array, Array]:
    """The bias that rounding gives each entry's derivative, and the root's move as they narrow.

    Let A be the Jacobian, and N = A⁻¹·dA/d(ln ε) along the path of roots. A kink that holds x has a
    curvature in proportion to 1/ε, and any other has none. So in the limit N's eigenvalues are −1
    and 0, and (N + I)N measures how far off that limit is. A kink that only just holds x stays at
    a distance of ε^⅔, where its curvature ε²/distance³ is constant, so that N = 0 although the bias
    is large. (N + I)P catches that, with P = A⁻¹·∂A/∂(ln ε) at a fixed point.
    """
    if at.width is None:
        return jnp.zeros_like(at.y), jnp.zeros_like(at.y)
    by_width = jax.jvp(lambda width: equations(at._replace(width=width)), (at.width,), (at.width,))
    path = -inverse(by_width[1])

    def projected(y: Array, width: Array) -> Array:
        return inverse.projected(jacobian_at(equations, Point(y, at.held, width))[1])

    along = lambda way: jax.jvp(projected, (at.y, at.width), (way, at.width))[1]
    N, P = jax.vmap(along)(jnp.stack([path, 0 * path]))
    biases = jnp.maximum(inverse.effect(dot(N, N) + N), inverse.effect(dot(N, P) + P))
    return biases, (1 / _NARROWER - 1) * path
