"""Following `BarrierNewton`'s flow to its end: how μ and the shift change, and when to stop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..integrate._status import RUNNING, Status, first_of
from ..numerics._arrays import by_precision, largest, machine_eps, ratio, select
from ..numerics._linalg import dot
from ..problems._flat import Flat, Multipliers, Vector
from ..problems._lengths import ordinary
from ._barrier_step import Iterate, Model, Stride, Walls, step
from ._survey import Survey

# A start is moved this share of a length inside its bounds.
_INSIDE = 0.01
# The first shift, as a share of the change in f. After a step that is not cut it is multiplied by
# the move, within these limits, so that Newton's method keeps its order.
_FIRST_SHIFT, _LESS_SHIFT = 0.1, (1e-3, 0.1)
# μ falls once a step gains under this many times it, to between these shares of itself.
_CENTRED, _LEAST_SHARE, _MOST_SHARE = 10, 1e-3, 0.2
# A step that gains this many times μ shows that μ fell too soon.
_TOO_SOON = 1e3
# μ stays over this power of the rounding, as a share of the change in f.
_LEAST_MU_POWER = 1.5
# The least μ whose products with a scaled slack are still normal numbers.
_TINY = (1e-280, 1e-30)
# The path's own test only resembles the verdict. These shares of `tol` are for x, and for μ.
_MOVE_MARGIN, _MU_MARGIN, _ULPS = 0.1, 1e-2, 4
# A patient run aims at this share of `tol`.
_FURTHER = 1e-3
# This many steps in a row end a run, if each is all but refused, or is lost in rounding and no
# shorter than this share of the shortest.
_PATIENCE, _REFUSED, _SHORTER = 5, 1e-8, 0.9
# A multiplier that grows by this factor in a step may yet move x, or show that nothing can.
_PRESSING = 1.2
# One that has grown for this many steps, while x is feasible, has no limit.
_ENDLESS = 10
# Multipliers this many times f's own force mean that only the constraints count any more.
_PRESSURE, _MOST_PRESSURE = (1e8, 1e4), (1e30, 1e12)
# A breach is least if a move of one length could mend no more than this share of it.
_MENDS = 1e-2
# A runaway has gone this many lengths, or lowered f by this many times its first change, or 1.
_FAR, _DEEP = (1e13, 1e6), (1e100, 1e20)
# It keeps to its constraints only this closely.
_RUNAWAY_BREACH = 1e-4


class Manner(NamedTuple):
    patient: Array
    """Whether it follows a run that fell short. Then it aims further, with little μ or shift."""
    weight: Array
    """A factor on the first weight of each row."""
    budget: Array


class End(NamedTuple):
    x: Vector
    multipliers: Multipliers
    status: Array
    """Why it stopped. Only the verdict can call it solved."""
    steps: Array
    time: Array


class _Mus(NamedTuple):
    """What μ was in the last step, and its extremes. They are zero before the first."""

    last: Array
    least: Array
    top: Array


class _Headway(NamedTuple):
    move: Vector
    shortest: Vector
    """Each variable's shortest move since rounding began to hide the gains."""
    idle: Array
    growth: Array
    """How many more of the last steps have raised a multiplier than have not."""


class _Run(NamedTuple):
    at: Iterate
    before: Vector
    """The last x at which all was finite."""
    first_f: Array
    first_change: Array
    """How much f changed over the lengths, at the start."""
    mus: _Mus
    headway: _Headway
    end: End


class _Nearness(NamedTuple):
    size: Vector
    """Each move, as a multiple of one that is too short to matter."""
    small_mu: Array
    centred: Array
    feasible: Array


def follow(flat: Flat, survey: Survey, tol: Array, manner: Manner) -> End:
    """From `flat.x`, until the moves are within `tol`, or rounding hides what they gain."""
    patient, weight, budget = manner
    walls, gentler = Walls(flat), jnp.where(patient, _FURTHER, 1)
    first_shift = jnp.where(patient, machine_eps() ** 2, _FIRST_SHIFT)

    def body(r: _Run) -> _Run:
        m, fresh = Model(flat, walls, r.at, survey.grown(r.at.x), gentler**2), r.mus.top == 0
        at = r.at._replace(mu=m.mu, shift=first_shift * m.unit, weight=weight * m.unit / m.sizes)
        r = select(fresh, _Run(at, m.x, m.f, m.unit, _Mus(*[m.mu] * 3), r.headway, r.end), r)
        s = step(m, r.at, fresh, m.mu / r.mus.top, tol)
        near = _nearness(m, s, r, survey, tol, gentler * tol)
        headway = _headway(m, s, r, near)
        status = _status(m, s, r._replace(headway=headway), near, survey, fresh, budget)
        steps = r.end.steps + ((s.after.x != m.x).any() | (status == RUNNING))
        end = End(s.after.x, _multipliers(m, s.after), status, steps, r.end.time + s.taken)
        mu = _next_mu(m, s, r.mus, near.centred)
        mus = _Mus(m.mu, jnp.minimum(r.mus.least, mu), jnp.maximum(r.mus.top, mu))
        after = s.after._replace(mu=mu, shift=_next_shift(m, s, mus.least))
        ahead = r._replace(at=after, before=m.x, mus=mus, headway=headway, end=end)
        # A value can be finite where its slope is not. Then half of the last step is undone.
        back = r._replace(
            at=r.at._replace(x=(r.before + m.x) / 2),
            headway=r.headway._replace(idle=r.headway.idle + 1),
            end=r.end._replace(status=status),
        )
        return select(m.sound, ahead, back)

    start = _first_run(flat, gentler * _INSIDE, survey.grown(flat.x))
    return jax.lax.while_loop(lambda r: r.end.status == RUNNING, body, start).end


def _first_run(flat: Flat, inside: Array, lengths: Vector) -> _Run:
    (lower, upper), zero, count = flat.bounds(), jnp.zeros(()), jnp.int32(0)
    margin, rows = inside * jnp.minimum(lengths, upper - lower), jnp.zeros(flat.n_eq + flat.n_ineq)
    x, still = jnp.clip(flat.x, lower + margin, upper - margin), jnp.zeros_like(flat.x)
    none = Multipliers(rows[: flat.n_eq], rows[flat.n_eq :], still)
    status = first_of([(~jnp.isfinite(flat.x).all(), Status.BAD_START)], RUNNING)
    at = Iterate(x, rows, jnp.zeros((2, x.size)), rows, zero, zero)
    headway = _Headway(still, still + jnp.inf, count, count)
    end = End(flat.x, none, status, count, zero)
    return _Run(at, x, zero, zero, _Mus(zero, zero, zero), headway, end)


def _headway(m: Model, s: Stride, r: _Run, near: _Nearness) -> _Headway:
    last, w, refused = r.headway, jnp.abs(s.after.w), s.taken < _REFUSED
    quiet, long = (s.fall <= s.noise) | refused, near.size > 1
    nearing = (long & (jnp.abs(s.move) < _SHORTER * last.shortest)).any()
    pressing = ((w * m.sizes > _MENDS * m.unit) & (w > _PRESSING * jnp.abs(r.at.w))).any()
    stuck = refused | (quiet & near.small_mu & ~nearing & ~pressing)
    # Rounding has no direction, so moves that keep one are leaving a plateau.
    onward = long.any() & ~refused & _alike(s.move, last.move)
    return _Headway(
        s.move,
        jnp.where(quiet, jnp.minimum(last.shortest, jnp.abs(s.move)), jnp.inf),
        jnp.where(stuck | ~m.sound, last.idle + ~onward, 0),
        jnp.maximum(last.growth + jnp.where(pressing, s.taken == s.allowed, -1), 0),
    )


def _status(
    m: Model, s: Stride, r: _Run, near: _Nearness, survey: Survey, fresh: Array, budget: Array
) -> Array:
    pressure = largest(s.after.w * m.sizes) / jnp.maximum(m.force, r.first_change)
    arrived = (near.size <= 1).all() & near.centred & near.small_mu & near.feasible
    halted = arrived | (r.headway.idle >= _PATIENCE) | (pressure > by_precision(*_MOST_PRESSURE))
    pressed = (pressure > by_precision(*_PRESSURE)) & ~near.feasible
    cases = [
        (~m.sound & (fresh | (r.headway.idle > _PATIENCE)), Status.NOT_FINITE),
        (~m.sound, RUNNING),
        (_has_run_off(m, r, survey), _runaway(m, r)),
        (pressed & _is_least(m, s) & (halted | _is_still(m, s)), Status.INFEASIBLE),
        (halted & near.feasible & (r.headway.growth > _ENDLESS), Status.DEGENERATE_CONSTRAINTS),
        (halted, Status.STALLED),
        (r.end.steps + 1 >= budget, Status.MAX_STEPS),
    ]
    return first_of(cases, RUNNING)


def _alike(a: Vector, b: Vector) -> Array:
    a, b = ratio(a, largest(a)), ratio(b, largest(b))
    return dot(a, b) > _SHORTER * jnp.sqrt(dot(a, a) * dot(b, b))


def _multipliers(m: Model, at: Iterate) -> Multipliers:
    held = -m.gradient - dot(at.w, m.jacobian)
    bound = jnp.where(m.walls.free, at.z[1] - at.z[0], held)
    return Multipliers(at.w[: m.flat.n_eq], at.w[m.flat.n_eq :], bound)


def _nearness(m: Model, s: Stride, r: _Run, survey: Survey, tol: Array, target: Array) -> _Nearness:
    way = jnp.abs(s.after.x - survey.start) / m.lengths
    come, rounding = largest(way), _ULPS * machine_eps()
    # These are the verdict's limits on a length. The last is for a multiple root.
    longest = jnp.minimum(ordinary(m.x), 1 / jnp.cbrt(target))
    short = _MOVE_MARGIN * target * jnp.minimum(come * m.lengths, longest)
    size = ratio(jnp.abs(s.move) * m.lengths, short + rounding * jnp.abs(m.x))
    work = m.unit * (largest(m.g * way) + largest(jnp.diag(m.H) * way**2))
    small = s.after.mu <= _MU_MARGIN * target * work + machine_eps() * m.level
    unused = m.c.size == 0 and m.flat.problem.bounds is None
    small |= unused | (m.force == 0) | (s.after.mu <= by_precision(*_TINY))
    centred = s.fall + s.after.shift * largest(s.move) <= _CENTRED * r.mus.last + s.noise
    return _Nearness(size, small, centred, largest(m.breach) <= tol)


def _next_mu(m: Model, s: Stride, mus: _Mus, centred: Array) -> Array:
    """Fiacco and McCormick's rule, which speeds up as it goes."""
    mu, gain = s.after.mu, s.fall * s.taken
    lower = mu * jnp.clip(jnp.sqrt(mu / mus.top), _LEAST_SHARE, _MOST_SHARE)
    lower = jnp.maximum(lower, machine_eps() ** _LEAST_MU_POWER * m.level + by_precision(*_TINY))
    return jnp.where(centred, lower, jnp.where(gain > _TOO_SOON * mus.last, gain / _TOO_SOON, mu))


def _next_shift(m: Model, s: Stride, least_mu: Array) -> Array:
    """After a deep cut, about the shift that would have made the step that short."""
    shift, share = s.after.shift, s.taken / s.allowed
    needed = s.fall / largest(s.move) ** 2 / jnp.maximum(share, _REFUSED) / 4
    shift = jnp.select(
        [share == 1, share >= 0.5],
        [shift * jnp.clip(largest(s.move), *_LESS_SHIFT), shift],
        jnp.fmax(2 * shift, needed),
    )
    # With less than μ, a barrier would drive off a variable that f hardly feels.
    pushed = (m.flat.n_ineq > 0) | m.walls.real.any()
    pushing = pushed & (least_mu > machine_eps() * m.level)
    return jnp.maximum(shift, jnp.where(pushing, least_mu, 0) + machine_eps() ** 2 * m.unit)


def _is_least(m: Model, s: Stride) -> Array:
    """Whether no move nearby lowers the breach, as the multipliers weigh it."""
    # The step's equations set the pull of the constraints against this.
    pull = m.unit * (m.g + dot(m.H, s.move)) + s.after.shift * m.metric * s.move
    return largest(pull) < _MENDS * dot(s.after.w * m.sizes, m.breach)


def _is_still(m: Model, s: Stride) -> Array:
    """A variable that was pressed against a bound leaves it in moves that are short at first."""
    leaving = m.walls.slack(s.after.x) > _PRESSING * m.walls.slack(m.x)
    return (largest(s.move) < _MENDS) & ~leaving.any()


def _has_run_off(m: Model, r: _Run, survey: Survey) -> Array:
    first = jnp.maximum(survey.lengths, ordinary(survey.start))
    way, deep = (m.x - survey.start) / first, by_precision(*_DEEP)
    far = jnp.abs(way) > by_precision(*_FAR)
    open_ = ~jnp.where(way < 0, m.walls.real[0], m.walls.real[1])
    fallen = (r.first_f - m.f) / deep > jnp.maximum(r.first_change, 1)
    return (open_ & (far | (fallen & (way != 0)))).any()


def _runaway(m: Model, r: _Run) -> Array:
    """x may also run towards a value that f never reaches, or away from the constraints."""
    falling = (m.f < r.first_f) & (m.force > _MENDS * r.first_change)
    feasible = largest(m.breach) < _RUNAWAY_BREACH
    return jnp.where(falling & feasible, Status.UNBOUNDED, Status.DIVERGED)
