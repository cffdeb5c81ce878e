"""One long Euler step along `BarrierNewton`'s flow, cut until the flow's energy falls.

Bounds get a logarithmic barrier, so no step goes outside them. Every barrier is damped, as in
Wächter and Biegler (2006, section 3.7), or it would push x off along a ray on which f is level.
Each step works in its own units, in which the lengths, the rows and the change in f are about 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..networks import Barrier
from ..numerics import by_precision, cholesky, dot, largest, lu_solver, machine_eps, ratio
from ..problems import Flat, Vector, jacobian
from ..problems.optimality import bend

# At first μ is this share of the change in f over the lengths.
_FIRST_MU = 0.03
# The least μ. It is clear of underflow, and far under the least change in f that the verdict sees.
LEAST_MU = (1e-280, 1e-36)
# A row's weight stays this many times its multiplier, and otherwise falls by this factor a step.
_ABOVE, _RELAX = 4, 2
# Up to this size a weight follows its multiplier freely, since that costs few digits.
_FREE_WEIGHT = 100
# No row is asked for a slack of fewer roundings than this.
_LEAST_SLACK = 2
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
        objective: The value and the gradient of the f that is being minimised.
        force: How much f changes over the lengths, to first order.
        level: The same, with a share of the curvature, which is left where the slope is gone.
        mu: The iterate's μ, or if that is zero, `share` of the usual first one.
        unit: The step's unit of f.
        sizes: Its unit for each row.
        sound: Whether all the values and slopes are finite.
    """

    def __init__(
        self,
        flat: Flat,
        f: Callable[[Vector], Array],
        walls: Walls,
        at: Iterate,
        lengths: Vector,
        share: Array,
    ) -> None:
        self.flat, self.walls, self.x, self.lengths = flat, walls, at.x, lengths
        self.objective, lagrangian = jax.value_and_grad(f), lambda x: f(x) + dot(at.w, flat.rows(x))
        (self.f, g), (c, C) = self.objective(at.x), jacobian(flat.rows, at.x)
        H, free = jax.jacfwd(jax.grad(lagrangian))(at.x), walls.free
        self.gradient, self.jacobian = g, C
        g, C = jnp.where(free, g * lengths, 0), jnp.where(free[None, :], C * lengths[None, :], 0)
        # It is infinite at the edge of a domain, as for x ln x at 0, and then says nothing.
        known = jnp.isfinite(H) & free[:, None] & free[None, :]
        H = jnp.where(known, H * lengths[:, None] * lengths[None, :], 0)
        self.sound = jnp.isfinite(self.f + jnp.sum(g) + jnp.sum(c) + jnp.sum(C))
        self.force = largest(g)
        self.level = self.force + _FIRST_MU * largest(jnp.diag(H))
        first_mu = share * _FIRST_MU * jnp.where(self.level > 0, self.level, 1)
        self.mu = jnp.where(at.mu > 0, at.mu, jnp.maximum(first_mu, by_precision(*LEAST_MU)))
        self.unit = jnp.maximum(self.force, self.mu / _FIRST_MU)
        self.sizes = largest(C, 1) + jnp.abs(c)
        self.sizes = jnp.where(self.sizes > 0, self.sizes, 1)
        self.g, self.H = g / self.unit, H / self.unit
        self.c, self.C = c / self.sizes, C / self.sizes[:, None]
        # Marquardt's, so that a length which is too long does not hold back the others.
        self.metric = 1 + jnp.abs(jnp.diag(self.H))
        self.equal = np.arange(c.size) < flat.n_eq
        self.breach = jnp.where(self.equal, self.c, jnp.maximum(self.c, 0))


class _Energy:
    """f and the damped barriers, in the step's units.

    The damping adds μ·s/reach to the barrier −μ ln s of each slack s. Their sum is least at
    s = reach, and is kept level from there on, so that the damping never pulls x back.
    """

    def __init__(self, m: Model, barrier: Barrier, reach: Array) -> None:
        self.m, self.barrier, self.reach = m, barrier, reach
        self._mu = m.mu / m.unit
        self._row_mu = jnp.where(m.equal, 0, self._mu)
        self._before = self._barriers(m.x, m.c)

    def slope(self) -> Vector:
        """Its gradient at the iterate, without the undamped barriers of the rows."""
        m, room = self.m, self._room(self.m.x)
        bounds = jnp.where(m.walls.real, self._mu * jnp.maximum(1 / room - 1 / self.reach, 0), 0)
        damping = self._row_mu / jnp.maximum(-m.c, self.reach)
        return m.g - jnp.sum(_SIDES * bounds, 0) - dot(damping, m.C)

    def rise(self, x: Vector, c: Vector) -> Array:
        """From the iterate to an x whose scaled rows are c."""
        return _change_in_f(self.m, x) / self.m.unit + (self._barriers(x, c) - self._before)

    def linear_rise(self, x: Vector) -> Array:
        """The same if f and the rows were linear."""
        m, move = self.m, (x - self.m.x) / self.m.lengths
        return dot(m.g, move) + (self._barriers(x, m.c + dot(m.C, move)) - self._before)

    def _room(self, x: Vector) -> Array:
        return self.m.walls.slack(x) / self.m.lengths[None, :]

    def _barriers(self, x: Vector, c: Vector) -> Array:
        room = jnp.where(self.m.walls.real, jnp.minimum(self._room(x) / self.reach, 1), 1)
        slack = -c / self.reach
        damping = jnp.minimum(slack, 1) + jnp.log(jnp.maximum(slack, 1))
        rows = self.barrier.value(c) + dot(self._row_mu, damping)
        return rows + self._mu * jnp.sum(room - 1 - jnp.log(room))


class Schedule(NamedTuple):
    """Where the run stands."""

    first: Array
    """Whether this is its first step."""
    progress: Array
    """μ as a fraction of the most that it has been."""
    last_mu: Array
    reach: Array
    """The slack, in the step's units, past which a damped barrier is level."""


class Stride(NamedTuple):
    after: Iterate
    move: Vector
    """The field, in lengths."""
    taken: Array
    """The share of it that was taken, or zero."""
    allowed: Array
    """The share that the barriers left."""
    fall: Array
    """By how much a whole step would lower the energy, to first order."""
    noise: Array
    """The rounding of the energy."""
    curved: Array
    """Which rows are not linear along the move."""
    clipped: Array
    """What the multipliers leave of the scaled ∇L, by not taking their whole step."""


def step(m: Model, at: Iterate, schedule: Schedule, tol: Array) -> Stride:
    first, progress, last_mu, reach = schedule
    walls, scale, mu = m.walls, m.sizes / m.unit, at.mu / m.unit
    barrier, w = _barrier(m, at.w * scale, at.weight * scale, mu, last_mu / m.unit, first)
    slack, wanted, give = (
        walls.slack(m.x),
        barrier.derivative(m.c),
        barrier.inverse_curvature(m.c, w),
    )
    pull, room = walls.pull(at.mu, m.x), slack / m.lengths[None, :]
    z = jnp.maximum(at.z, jnp.where(first, 1, by_precision(*_LEAST_PULL)) * pull)
    scaled = lambda z: z * m.lengths[None, :] / m.unit
    p, q = barrier.slacks(m.c)
    energy = _Energy(m, barrier, reach)
    slope = energy.slope()

    # With this ridge, a slope that is only rounding asks for a move of no more than `tol`.
    ridge = machine_eps() / tol * (jnp.abs(m.g) + dot(jnp.abs(w), jnp.abs(m.C))) / 2
    H = m.H + jnp.diag(jnp.sum(scaled(z) / room, 0) + ridge)
    shift = _convex_shift(m, H, give, at.shift / m.unit)
    solve = _newton_solver(H + jnp.diag(shift * m.metric), m.C, give)
    move, dw = solve(-slope - dot(w, m.C), give * (w - wanted))
    fall = -dot(slope + dot(wanted, m.C), move)
    # The step curves with the rows, or a curved constraint would refuse it (Maratos's effect).
    bends = bend(m.flat, m.x, move * m.lengths)
    curve = solve(0 * slope, -bends / m.sizes / 2)[0]
    curve = jnp.where(jnp.isfinite(curve).all(), curve, 0)

    left = jnp.clip(progress, by_precision(*_LEAST_LEFT), _LEFT)
    to_walls = jnp.where(walls.real, -_SIDES * move[None, :] / room, 0)
    to_rows = jnp.where(~m.equal & (q > 2 * p), dot(m.C, move) / q, 0)
    allowed = (1 - left) / jnp.maximum(jnp.append(to_walls, to_rows).max(), 1 - left)
    noise = _noise(m, barrier, jnp.where(m.equal | (q < 2 * p), barrier.high, w))
    x, taken, allowed = _search(energy, (move, curve), allowed, left, (fall, noise))

    low, high = (end + left * (w - end) for end in (barrier.low, barrier.high))
    newton, w = w + dw, jnp.clip(w + jnp.maximum(taken, _LEAST_DUAL_STEP) * dw, low, high)
    z = jnp.maximum(pull - z * _SIDES * move[None, :] / room, left * z)
    after = Iterate(x, w / scale, z, barrier.high / scale, at.mu, shift * m.unit)
    return Stride(
        after,
        move,
        taken,
        allowed,
        fall * m.unit,
        noise * m.unit,
        bends != 0,
        largest(dot(newton - w, m.C)),
    )


def _barrier(
    m: Model, w: Vector, weight: Vector, mu: Array, last_mu: Array, first: Array
) -> tuple[Barrier, Array]:
    """The weights follow the multipliers, and the multipliers stay in touch with their rows."""
    rounding = machine_eps() * dot(jnp.abs(m.C), jnp.abs(m.x) / m.lengths)
    mu = jnp.maximum(mu, _LEAST_SLACK * jnp.abs(w) * rounding)
    # With no strictly feasible point, the barrier drives the multipliers up to any weight. So, as
    # in Gould, Orban and Toint, a weight rises only for a violation that μ does not explain: one
    # that is worth more than the duality gap, which is μ for each logarithm.
    gap = (2 * m.c.size + jnp.sum(m.walls.real)) * jnp.maximum(mu, last_mu)
    most = jnp.where(jnp.abs(w * m.breach) > gap, jnp.inf, jnp.maximum(weight, _FREE_WEIGHT))
    weight = jnp.maximum(jnp.clip(_ABOVE * jnp.abs(w), weight / _RELAX, most), 1)
    barrier = Barrier(mu, jnp.where(m.equal, -weight, 0), weight)
    wanted = barrier.derivative(m.c)
    least = by_precision(*_LEAST_PULL) * jnp.where(m.c < 0, wanted, mu)
    kept = jnp.clip(w, least, _MOST_PULL * wanted)
    return barrier, jnp.where(
        m.equal, w, jnp.where(first, jnp.minimum(wanted, _FIRST_PULL * mu), kept)
    )


def _noise(m: Model, barrier: Barrier, felt: Vector) -> Array:
    """The rounding of the energy, given how much it feels each row."""
    x = jnp.abs(m.x) / m.lengths
    terms = dot(jnp.abs(m.g) + dot(felt, jnp.abs(m.C)), x)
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


def _change_in_f(m: Model, x: Vector) -> Array:
    """f(x) − f(m.x). The slopes at both ends give the digits that a large f has lost.

    That is the trapezoidal rule of Hager and Zhang's approximate Wolfe conditions (2005).
    """
    f, gradient = m.objective(x)
    change, rounding = f - m.f, _NOISE_ULPS * machine_eps() * jnp.abs(m.f)
    by_slopes = dot(jnp.where(m.walls.free, gradient + m.gradient, 0), x - m.x) / 2
    by_slopes = jnp.where(jnp.isfinite(by_slopes), by_slopes, change)
    return jnp.clip(by_slopes, change - rounding, change + rounding)


def _search(
    energy: _Energy, arc: tuple, allowed: Array, left: Array, gain: tuple
) -> tuple[Vector, Array, Array]:
    """The furthest point of the arc that meets Armijo's condition, and its share of the step.

    Last comes the share that the barriers allow. A cut that a linear problem would need too is
    their doing, and no reason to shift the Hessian.
    """
    m, (move, curve), (fall, noise) = energy.m, arc, gain
    box = m.walls.keeping(left, m.x)
    # Far out the correction means nothing, so it never outgrows half the move.
    most = ratio(largest(move), 2 * largest(curve))

    def tried(carry: tuple) -> tuple:
        _, share, allowed, _, count = carry
        x = m.x + m.lengths * share * (move + jnp.fmin(share, most) * curve)
        x = jnp.clip(x, box[0], box[1])
        rise = energy.rise(x, m.flat.rows(x) / m.sizes)
        enough = noise - _SUFFICIENT * share * fall
        good = (rise <= enough) & jnp.isfinite(rise)
        good &= ((m.flat.as_written(x) / m.sizes > -_DEEPEST) | (m.C == 0).all(1)).all()
        after = share * jnp.where(good, 1, jnp.where(count < _HALVINGS, 0.5, _CUT))
        barred = energy.linear_rise(m.x + m.lengths * share * move) > enough
        return x, after, jnp.where(barred, after, allowed), good, count + 1

    going = lambda carry: ~carry[3] & (carry[4] < _MOST_CUTS) & jnp.isfinite(fall)
    first = (m.x, allowed, allowed, jnp.array(False), jnp.int32(0))
    x, share, barred, good, _ = jax.lax.while_loop(going, tried, first)
    return jnp.where(good, x, m.x), jnp.where(good, share, 0), jnp.where(good, barred, allowed)
