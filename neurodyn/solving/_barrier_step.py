"""One long Euler step along `BarrierNewton`'s flow, cut until the flow's energy falls.

Bounds get a plain logarithmic barrier, so no step goes outside them. Each step works
in its own units, in which the lengths, the rows and the change in f are all about 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..networks._barrier_newton import Barrier
from ..numerics._arrays import by_precision, largest, machine_eps, ratio
from ..numerics._lapack import cholesky, lu_solver
from ..numerics._linalg import dot
from ..problems._flat import Flat, Vector, jacobian
from ._survey import bend

# At first μ is this share of the change in f over the lengths.
_FIRST_MU = 0.03
# A row's weight stays this many times its multiplier, and otherwise falls by this factor a step.
_ABOVE, _RELAX = 4, 2
# A multiplier is kept within these multiples of μ over its slack, and starts under the last one.
_LEAST_PULL, _MOST_PULL, _FIRST_PULL = (1e-10, 1e-6), 1e6, 10
# The test of convexity takes no row as stiffer than this, or rounding would hide the rest.
_STIFFEST = (1e8, 1e3)
# A shift that is too small grows by this factor, from this share of the Hessian, at most so often.
_MORE_SHIFT, _LEAST_SHIFT, _MOST_SHIFTS = 4, (1e-6, 1e-4), 60
# A step leaves this share of each slack at first, and less as μ falls, down to the second.
_LEFT, _LEAST_LEFT = 0.01, (1e-8, 1e-3)
# The energy must fall by this share of its first-order change. A leap from a valley does not.
_SUFFICIENT = 0.05
# A barrier rewards any leap inwards. One of more sizes than this would leave w far behind.
_DEEPEST = 1e2
# A step is halved this often, and then cut by the factor, up to the last number of times.
_HALVINGS, _CUT, _MOST_CUTS = 3, 0.2, 40
# Multipliers take at least this share of their step, since a blocked x may be waiting for them.
_LEAST_DUAL_STEP = 0.1
# The rounding of the energy, in units of the last place of its terms.
_NOISE_ULPS = 10
_SIDES = np.array([[1], [-1]], np.int8)


class Iterate(NamedTuple):
    x: Vector
    w: Vector
    """The multipliers of the rows."""
    z: Array
    """Those of the lower bounds, and of the upper ones."""
    weight: Vector
    """The most that each of w may be."""
    mu: Array
    shift: Array
    """The energy that a move of one length costs, besides the Hessian's."""


class Walls:
    """The bounds. A slack counts from one rounding outside, so that it is never zero."""

    def __init__(self, flat: Flat) -> None:
        self.places = jnp.stack(flat.bounds())
        self.free = self.places[0] < self.places[1]
        self.real = jnp.isfinite(self.places) & self.free[None, :]
        self._rounding = machine_eps() * jnp.abs(self.places) + jnp.finfo(flat.x.dtype).tiny

    def slack(self, x: Vector) -> Array:
        return jnp.where(self.real, _SIDES * (x[None, :] - self.places) + self._rounding, 1)

    def pull(self, mu: Array, x: Vector) -> Array:
        return jnp.where(self.real, mu / self.slack(x), 0)

    def keeping(self, share: Array, x: Vector) -> Array:
        """The box whose points leave this share of the room that x has."""
        return jnp.where(self.real, self.places + share * (x[None, :] - self.places), self.places)


class Model:
    """The problem to second order at an iterate, in the step's units.

    Attributes:
        force: How much f changes over the lengths, to first order.
        level: The same, with a share of the curvature, which is left where the slope is gone.
        mu: The iterate's μ, or if that is zero, `share` of the usual first one.
        unit: The step's unit of f.
        sizes: Its unit for each row.
        sound: Whether all the values and slopes are finite.
    """

    def __init__(
        self, flat: Flat, walls: Walls, at: Iterate, lengths: Vector, share: Array
    ) -> None:
        self.flat, self.walls, self.x, self.lengths = flat, walls, at.x, lengths
        lagrangian = lambda x: flat.f(x) + dot(at.w, flat.rows(x))
        (self.f, g), (c, C) = jax.value_and_grad(flat.f)(at.x), jacobian(flat.rows, at.x)
        H, free = jax.jacfwd(jax.grad(lagrangian))(at.x), walls.free
        self.gradient, self.jacobian = g, C
        g, C = jnp.where(free, g * lengths, 0), jnp.where(free[None, :], C * lengths[None, :], 0)
        # It is infinite at the edge of a domain, as for x ln x at 0, and then says nothing.
        known = jnp.isfinite(H) & free[:, None] & free[None, :]
        H = jnp.where(known, H * lengths[:, None] * lengths[None, :], 0)
        self.sound = jnp.isfinite(self.f + jnp.sum(g) + jnp.sum(c) + jnp.sum(C))
        self.force = largest(g)
        self.level = self.force + _FIRST_MU * largest(jnp.diag(H))
        self.mu = jnp.where(
            at.mu > 0, at.mu, share * _FIRST_MU * jnp.where(self.level > 0, self.level, 1)
        )
        self.unit = jnp.maximum(self.force, self.mu / _FIRST_MU)
        self.sizes = largest(C, 1) + jnp.abs(c)
        self.sizes = jnp.where(self.sizes > 0, self.sizes, 1)
        self.g, self.H = g / self.unit, H / self.unit
        self.c, self.C = c / self.sizes, C / self.sizes[:, None]
        # Marquardt's, so that a length which is too long does not hold back the others.
        self.metric = 1 + jnp.abs(jnp.diag(self.H))
        self.equal = np.arange(c.size) < flat.n_eq
        self.breach = jnp.where(self.equal, self.c, jnp.maximum(self.c, 0))


class Stride(NamedTuple):
    after: Iterate
    move: Vector
    """The field, in lengths."""
    taken: Array
    """The share of it that was taken, or zero."""
    allowed: Array
    """The share that the walls left."""
    fall: Array
    """By how much a whole step would lower the energy, to first order."""
    noise: Array
    """The rounding of the energy."""


def step(m: Model, at: Iterate, first: Array, progress: Array, tol: Array) -> Stride:
    """`progress` is μ as a share of the most that it has been."""
    walls, scale, mu = m.walls, m.sizes / m.unit, at.mu / m.unit
    barrier, w = _barrier(m, at.w * scale, at.weight * scale, mu, first)
    slack, wanted, give = walls.slack(m.x), barrier.slope(m.c), barrier.give(m.c, w)
    pull, room = walls.pull(at.mu, m.x), slack / m.lengths[None, :]
    z = jnp.maximum(at.z, jnp.where(first, 1, by_precision(*_LEAST_PULL)) * pull)
    scaled = lambda z: z * m.lengths[None, :] / m.unit
    slope = m.g - jnp.sum(_SIDES * scaled(pull), 0)

    # With this ridge, a slope that is only rounding asks for a move of no more than `tol`.
    ridge = machine_eps() / tol * (jnp.abs(m.g) + dot(jnp.abs(w), jnp.abs(m.C))) / 2
    H = m.H + jnp.diag(jnp.sum(scaled(z) / room, 0) + ridge)
    shift = _convex_shift(m, H, give, at.shift / m.unit)
    solve = _newton_solver(H + jnp.diag(shift * m.metric), m.C, give)
    move, dw = solve(-slope - dot(w, m.C), give * (w - wanted))
    fall = -dot(slope + dot(wanted, m.C), move)
    # The step curves with the rows, or a curved constraint would refuse it (Maratos's effect).
    curve = solve(0 * slope, -bend(m.flat, m.x, move * m.lengths) / m.sizes / 2)[0]
    curve = jnp.where(jnp.isfinite(curve).all(), curve, 0)

    left, (p, q) = jnp.clip(progress, by_precision(*_LEAST_LEFT), _LEFT), barrier.slacks(m.c)
    to_walls = jnp.where(walls.real, -_SIDES * move[None, :] / room, 0)
    to_rows = jnp.where(~m.equal & (q > 2 * p), dot(m.C, move) / q, 0)
    allowed = (1 - left) / jnp.maximum(jnp.append(to_walls, to_rows).max(), 1 - left)
    noise = _noise(m, barrier, jnp.where(m.equal | (q < 2 * p), barrier.high, w))
    x, taken = _search(m, barrier, (move, curve), allowed, left, (fall, noise))

    low, high = (end + left * (w - end) for end in (barrier.low, barrier.high))
    w = jnp.clip(w + jnp.maximum(taken, _LEAST_DUAL_STEP) * dw, low, high)
    z = jnp.maximum(pull - z * _SIDES * move[None, :] / room, left * z)
    after = Iterate(x, w / scale, z, barrier.high / scale, at.mu, shift * m.unit)
    return Stride(after, move, taken, allowed, fall * m.unit, noise * m.unit)


def _barrier(m: Model, w: Vector, weight: Vector, mu: Array, first: Array) -> tuple[Barrier, Array]:
    """The weights follow the multipliers, and the multipliers stay in touch with their rows."""
    weight = jnp.maximum(jnp.maximum(weight / _RELAX, _ABOVE * jnp.abs(w)), 1)
    # No row is asked for a slack that rounding would hide.
    rounding = machine_eps() * dot(jnp.abs(m.C), jnp.abs(m.x) / m.lengths)
    mu = jnp.maximum(mu, _ABOVE * jnp.abs(w) * rounding)
    barrier = Barrier(mu, jnp.where(m.equal, -weight, 0), weight)
    wanted = barrier.slope(m.c)
    least = by_precision(*_LEAST_PULL) * jnp.where(m.c < 0, wanted, mu)
    kept = jnp.clip(w, least, _MOST_PULL * wanted)
    return barrier, jnp.where(
        m.equal, w, jnp.where(first, jnp.minimum(wanted, _FIRST_PULL * mu), kept)
    )


def _noise(m: Model, barrier: Barrier, felt: Vector) -> Array:
    """The rounding of the energy, given how much it feels each row."""
    x = jnp.abs(m.x) / m.lengths
    terms = jnp.abs(m.f) / m.unit + dot(jnp.abs(m.g) + dot(felt, jnp.abs(m.C)), x)
    terms += dot(felt, jnp.abs(m.breach)) + jnp.abs(barrier.value(m.c))
    terms += jnp.sum(barrier.mu) + m.mu / m.unit * x.size
    # A square that was multiplied out hides large terms, which cancel.
    near = jnp.minimum(x, 1)
    return _NOISE_ULPS * machine_eps() * (terms + dot(near, dot(jnp.abs(m.H), near)))


def _newton_solver(H: Array, C: Array, give: Vector) -> Callable[[Vector, Vector], tuple]:
    """Solves H·dx + Cᵀ·dw = a and C·dx − give·dw = b, given a and b."""
    n, matrix = len(H), jnp.block([[H, C.T], [C, -jnp.diag(give)]])
    # A wall's term on the diagonal can be huge, and would win every pivot in its row.
    even = 1 / jnp.sqrt(1 + jnp.abs(jnp.concatenate([jnp.diag(H), give])))
    solve = lu_solver(even[:, None] * matrix * even[None, :])

    def both(a: Vector, b: Vector) -> tuple[Vector, Vector]:
        found = even * solve(even * jnp.concatenate([a, b]))
        return found[:n], found[n:]

    return both


def _convex_shift(m: Model, H: Array, give: Vector, shift: Array) -> Array:
    """`shift`, or more, so that half of it makes the energy's model convex."""
    least_give = 1 / (1 + by_precision(*_STIFFEST) * (largest(m.H) + shift))
    whole = H + dot(m.C.T, m.C / jnp.maximum(give, least_give)[:, None])
    rounding = 4 * len(H) * machine_eps() * jnp.abs(jnp.diag(whole))
    least = by_precision(*_LEAST_SHIFT) * largest(m.H / m.metric[None, :])

    def tried(carry: tuple) -> tuple:
        shift, _, count = carry
        factor = cholesky(whole + jnp.diag(rounding + shift * m.metric / 2))
        convex = jnp.isfinite(factor[-1, -1])
        return jnp.where(convex, shift, jnp.maximum(_MORE_SHIFT * shift, least)), convex, count + 1

    going = lambda carry: ~carry[1] & (carry[2] < _MOST_SHIFTS) & m.sound
    return jax.lax.while_loop(going, tried, (shift, jnp.array(False), jnp.int32(0)))[0]


def _search(
    m: Model, barrier: Barrier, arc: tuple, allowed: Array, left: Array, energy: tuple
) -> tuple[Vector, Array]:
    """The furthest point of the arc at which the energy has fallen enough, and its share."""
    (move, curve), (fall, noise), walls = arc, energy, m.walls
    box, slack, before = walls.keeping(left, m.x), walls.slack(m.x), barrier.value(m.c)
    # Far out the correction means nothing, so it never outgrows half the move.
    most = ratio(largest(move), 2 * largest(curve))

    def tried(carry: tuple) -> tuple:
        _, share, _, count = carry
        x = m.x + m.lengths * share * (move + jnp.fmin(share, most) * curve)
        x = jnp.clip(x, box[0], box[1])
        c = m.flat.rows(x) / m.sizes
        rise = (m.flat.f(x) - m.f) / m.unit + (barrier.value(c) - before)
        rise -= m.mu / m.unit * jnp.sum(jnp.log(walls.slack(x) / slack))
        good = (rise <= noise - _SUFFICIENT * share * fall) & jnp.isfinite(rise)
        good &= ((m.flat.as_written(x) / m.sizes > -_DEEPEST) | (m.C == 0).all(1)).all()
        return (
            x,
            share * jnp.where(good, 1, jnp.where(count < _HALVINGS, 0.5, _CUT)),
            good,
            count + 1,
        )

    going = lambda carry: ~carry[2] & (carry[3] < _MOST_CUTS) & jnp.isfinite(fall)
    x, share, good, _ = jax.lax.while_loop(
        going, tried, (m.x, allowed, jnp.array(False), jnp.int32(0))
    )
    return jnp.where(good, x, m.x), jnp.where(good, share, 0)
