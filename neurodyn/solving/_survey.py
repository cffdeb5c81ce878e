"""A first look at a problem: a start where it is finite, and a length for each variable.

The lengths come from the derivatives, so they follow any change of units or origin.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import by_precision, dot, largest, machine_eps, probe_direction
from ..problems import Flat, Vector, inside, jacobian, rounded
from ..problems.optimality import bend, ordinary

# A value, or a distance, under this many roundings is zero.
_ZERO_ULPS = (1e3, 10)
# The user's own unit is kept unless the derivatives put it out by more than this factor.
_TRUSTED = 30
# A start that is nearer to a constraint than this share of its other lengths lies on it.
_ON_IT = 1e-4
# A share of the way to the middle of the bounds, which clears the edge of a function's domain.
_INWARD = 0.01
# Points that are tried around a start that overflows, and how many lengths away they may be.
_TRIES, _FARTHEST = 2_000, 4.0
# A value this large leaves no room for its derivatives.
_HUGE = (1e250, 1e30)
# A length is too long if, at this share of it, a function has changed this many times its size.
_PROBE, _SURPRISE = 0.03, 100
_CUT, _MOST_CUTS = 10, 30
# Rounding is felt once it changes a slope by this share. It is tried up to the second width.
_FELT, _WIDEST = 0.1, (1e20, 1e12)
# About the golden angle, so that no two turns are moved the same way.
_TURN = 2.4


class Survey(NamedTuple):
    start: Vector
    lengths: Vector
    usual: Vector
    """The lengths that the user's units and bounds suggest."""

    def grown(self, x: Vector) -> Vector:
        """The lengths for a run that has come to x."""
        return jnp.maximum(self.lengths, jnp.abs(x - self.start))


def wobble(size: int, turn: Array) -> Vector:
    """A different direction for each turn, with entries up to 1."""
    return jnp.cos(_TURN * turn * jnp.sqrt(jnp.arange(1.0, size + 1))) * probe_direction(size)


def survey(flat: Flat) -> Survey:
    lower, upper = flat.bounds()
    x = _off_the_edge(flat, jnp.clip(flat.x, lower, upper))
    usual = jnp.minimum(ordinary(x), _over(upper - lower, 0))
    lengths, slopes, curvature = _lengths(flat, x, usual)
    trusted = jnp.clip(usual, lengths / _TRUSTED, lengths * _TRUSTED)
    return Survey(
        _clear_of_overflow(flat, x, lengths), _borne_out(flat, x, trusted, slopes, curvature), usual
    )


def _over(length: Array, least: Array | float) -> Array:
    """A length that is zero or NaN says nothing, like one that is infinite."""
    return jnp.where(length > least, length, jnp.inf)


def _reach(slope: Array, curvature: Array, change: Array) -> Array:
    """How far a function with these derivatives goes before it has changed so much."""
    return 2 * change / (slope + jnp.hypot(slope, jnp.sqrt(2 * curvature) * jnp.sqrt(change)))


def _lengths(flat: Flat, x: Vector, usual: Vector) -> tuple[Vector, Array, Vector]:
    """With the sizes of the slopes of the rows and of f, and of f's curvatures."""
    lower, upper = flat.bounds()
    finite = lambda a: jnp.where(jnp.isfinite(a), jnp.abs(a), 0)
    hessian, slope = jax.jacfwd(lambda x: (jax.grad(flat.f)(x),) * 2, has_aux=True)(x)
    c, C = jacobian(flat.rows, x)
    breach = finite(jnp.where(jnp.arange(c.size) < flat.n_eq, c, jnp.maximum(c, 0)))
    slope, curvature, c, C = map(finite, (slope, jnp.diag(hessian), c, C))
    zero, width = by_precision(*_ZERO_ULPS) * machine_eps() * jnp.abs(x), _over(upper - lower, 0)
    nearest = lambda rows, least: jnp.min(_over(rows, least[None, :]), 0, initial=jnp.inf)

    # Each variable's own length is the way to f's stationary point, to a constraint or to a bound.
    own = jnp.minimum(_over(slope / curvature, zero), width)
    walls = jnp.where(c > dot(C, zero), c, 0)[:, None] / C
    room = jnp.minimum(x - lower, upper - x)
    widest = jnp.minimum(largest(finite(jnp.concatenate([walls, room[None]])), 0), usual)
    least = jnp.maximum(zero, _ON_IT * jnp.where(own < jnp.inf, own, widest))
    own = jnp.minimum(own, nearest(walls, least))
    own = finite(jnp.where(own < jnp.inf, own, _over(room, least)))

    # That may be short by chance. So it borrows the length at which it matters like the others.
    spans = jnp.maximum(c, largest(C * own[None, :], 1))
    borrowed = _over(_reach(slope, curvature, largest(slope * own)), 0)
    borrowed = jnp.minimum(borrowed, nearest(spans[:, None] / C, zero))
    lengths = jnp.maximum(jnp.minimum(borrowed, width), own)
    lengths = jnp.where(lengths < jnp.inf, lengths, usual)

    # Together they must reach the constraints.
    curved = jnp.abs(bend(flat, x, lengths * probe_direction(x.size)))
    stretch = jnp.max(finite(_reach(dot(C, lengths), curved, breach)), initial=1)
    return jnp.minimum(stretch * lengths, width), jnp.concatenate([C, slope[None]]), curvature


def _borne_out(flat: Flat, x: Vector, lengths: Vector, slopes: Array, curvature: Vector) -> Vector:
    """Derivatives cannot see an exponential coming, so each length is tried, and cut if need be."""
    (lower, upper), ways = flat.bounds(), jnp.concatenate([jnp.eye(x.size), -jnp.eye(x.size)])
    values = lambda x: jnp.append(flat.rows(x), flat.f(x))

    def tried(carry: tuple) -> tuple:
        lengths, _, count = carry
        # No probe goes more than halfway to a bound, which may be the edge of a domain.
        moves = jnp.clip(
            _PROBE * ways * lengths[None], (lower - x)[None] / 2, (upper - x)[None] / 2
        )
        here, there = jnp.split(
            jax.vmap(values)(x[None] + jnp.concatenate([0 * x[None], moves])), [1]
        )
        expected = largest(slopes * lengths[None], 1) + jnp.abs(here[0])
        expected = expected.at[-1].add(largest(curvature * lengths**2))
        most = jnp.where(expected > 0, _SURPRISE * expected, jnp.inf)[None]
        wild = (jnp.abs(there - here) > most).reshape(2, x.size, -1).any((0, 2))
        return jnp.where(wild, lengths / _CUT, lengths), wild.any(), count + 1

    going = lambda carry: carry[1] & (carry[2] < _MOST_CUTS)
    return jax.lax.while_loop(going, tried, (lengths, jnp.array(True), jnp.int32(0)))[0]


def kink_size(flat: Flat, least: float) -> Array:
    """The width of rounding at which the slopes at the start feel the kinks; 0 if they never do."""
    x = jnp.clip(flat.x, *flat.bounds())

    def widened(carry: tuple) -> tuple:
        width, first, _ = carry
        wide = rounded(flat, width)
        slopes = jnp.concatenate([jacobian(wide.rows, x)[1], jax.grad(wide.f)(x)[None]])
        first = jnp.where(width == least, slopes, first)
        return _CUT * width, first, ~(jnp.abs(slopes - first) <= _FELT * jnp.abs(first)).all()

    blank = jnp.zeros((flat.n_eq + flat.n_ineq + 1, x.size), x.dtype)
    going = lambda carry: ~carry[2] & (carry[0] < by_precision(*_WIDEST))
    width, _, felt = jax.lax.while_loop(
        going, widened, (jnp.asarray(least, x.dtype), blank, jnp.array(False))
    )
    return jnp.where(felt, width / _CUT, 0)


def _off_the_edge(flat: Flat, x: Vector) -> Vector:
    """x, or a point further inside the bounds if a function is not finite there."""
    if flat.problem.bounds is None:
        return x
    value, slope = jax.value_and_grad(lambda x: flat.f(x) + jnp.sum(flat.rows(x)))(x)
    sound = jnp.isfinite(value + jnp.sum(slope))
    return jnp.where(sound, x, x + _INWARD * (inside(*flat.bounds()) - x))


def _clear_of_overflow(flat: Flat, x: Vector, lengths: Vector) -> Vector:
    """Overflow hides the way down, so points are tried. A NaN is the user's to hear of."""

    def tried(carry: tuple) -> tuple:
        turn = carry[0]
        away = _FARTHEST * turn / _TRIES * lengths * wobble(x.size, turn)
        point = jnp.clip(x + away, *flat.bounds())
        size = largest(jnp.append(flat.rows(point), flat.f(point)))
        return turn + 1, point, (size < by_precision(*_HUGE)) | ((turn == 0) & jnp.isnan(size))

    first = (jnp.zeros((), x.dtype), x, jnp.array(False))
    _, point, found = jax.lax.while_loop(lambda c: ~c[2] & (c[0] < _TRIES), tried, first)
    return jnp.where(found, point, x)
