"""Following `BarrierNewton`'s flow to its end: how μ and the shift change, and when to stop."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..integrate import RUNNING, Status, first_of
from ..numerics import by_precision, dot, largest, machine_eps, ratio, select
from ..problems import Flat, Multipliers, Vector
from ..problems.optimality import ordinary
from ._barrier_step import LEAST_MU, Iterate, Model, Schedule, Stride, Walls, step
from ._runaway import FAR, HORIZON, SPACING, Trend
from ._survey import Survey

# A start is moved this share of a length inside its bounds.
_INSIDE = 0.01
# The first shift, as a share of the change in f. After a step that is not cut it is multiplied by
# the move, within these limits, so that Newton's method keeps its order.
_FIRST_SHIFT, _LESS_SHIFT = 0.1, (1e-3, 0.1)
# μ falls once a step gains under this many times it, to between these shares of itself.
_CENTRED, _LEAST_SHARE, _MOST_SHARE = 10, 1e-3, 0.2
# At first a damped barrier pushes x this many lengths from its constraint.
_REACH = 3
# That falls as this power of μ, which is slower than the slack of any active constraint does.
_REACH_POWER = 0.25
# A step that gains this many times μ shows that μ fell too soon.
_TOO_SOON = 1e3
# μ stays over this power of the rounding, as a share of the change in f.
_LEAST_MU_POWER = 1.5
# The path's own test only resembles the verdict. These shares of `tol` are for x, and for μ.
_MOVE_MARGIN, _MU_MARGIN, _ULPS = 0.1, 1e-2, 4
# A patient run aims at this share of `tol`.
_FURTHER = 1e-3
# This many steps in a row end a run, if each is all but refused, or is lost in rounding and no
# shorter than this share of the shortest.
_PATIENCE, _REFUSED, _SHORTER = 5, 1e-8, 0.9
# A multiplier that grows by this factor in a step may yet move x, or show that nothing can.
_PRESSING = 1.2
# That of a curved row has no limit if it has grown for this many steps, while x is feasible.
_ENDLESS = 10
# Multipliers this many times f's own force mean that only the constraints count any more.
_PRESSURE, _MOST_PRESSURE = (1e8, 1e4), (1e30, 1e12)
# A breach is least if a move of one length could mend no more than this share of it.
_MENDS = 1e-2
# f is about to overflow once it has fallen by this many times its first change, or 1.
_DEEP = (1e100, 1e20)
# A runaway keeps to its constraints only this closely.
_RUNAWAY_BREACH = 1e-4


class Manner(NamedTuple):
    patient: Array
    """Whether it follows a run that fell short. Then it aims further, with little μ or shift."""
    weight: Array
    """A factor on the first weight of each row."""
    budget: Array
    restoring: Array
    """Whether it ignores f, and seeks only a feasible point."""


class End(NamedTuple):
    x: Vector
    multipliers: Multipliers
    status: Array
    """Why it stopped. Only the verdict can call it solved."""
    steps: Array
    time: Array
    was_feasible: Array
    """Whether any iterate met the constraints, at a size where rounding could not hide a breach."""
    furthest: Vector
    """Each variable at its furthest from the start."""


class _Mus(NamedTuple):
    """μ in the last step, and the most that it has been. Both are zero before the first."""

    last: Array
    top: Array


class _Headway(NamedTuple):
    move: Vector
    shortest: Vector
    """Each variable's shortest move since rounding began to hide the gains."""
    idle: Array
    growth: Array
    """How many more of the last steps have raised a curved row's multiplier than have not."""


class _Run(NamedTuple):
    at: Iterate
    before: Vector
    """The last x at which all was finite."""
    first_f: Array
    first_change: Array
    """How much f changed over the lengths, at the start."""
    mus: _Mus
    headway: _Headway
    trend: Trend
    end: End


class _Nearness(NamedTuple):
    size: Vector
    """Each move, as a multiple of one that is too short to matter."""
    small_mu: Array
    centred: Array
    feasible: Array
    dual_feasible: Array


def follow(flat: Flat, survey: Survey, tol: Array, manner: Manner) -> End:
    """From `flat.x`, until the moves are within `tol`, or rounding hides what they gain."""
    patient, weight, budget, restoring = manner
    f = lambda x: jnp.where(restoring, 0, flat.f(x))
    walls, gentler = Walls(flat), jnp.where(patient, _FURTHER, 1)
    first_shift = jnp.where(patient, machine_eps() ** 2, _FIRST_SHIFT)

    def body(r: _Run) -> _Run:
        m, fresh = Model(flat, f, walls, r.at, survey.grown(r.at.x), gentler**2), r.mus.top == 0
        at = r.at._replace(mu=m.mu, shift=first_shift * m.unit, weight=weight * m.unit / m.sizes)
        first = m.f, m.unit, _Mus(m.mu, m.mu), r.headway, Trend.first(m.x, m.f, m.unit)
        r = select(fresh, _Run(at, m.x, *first, r.end), r)
        progress = m.mu / r.mus.top
        reach = _REACH * (gentler**2 * progress) ** _REACH_POWER
        s = step(m, r.at, Schedule(fresh, progress, r.mus.last, reach), tol)
        near = _nearness(m, s, r, survey, tol, gentler * tol)
        seen = r._replace(headway=_headway(m, s, r, near), trend=_trend(m, r, survey))
        status = _status(m, s, seen, near, survey, fresh, budget)
        steps = r.end.steps + ((s.after.x != m.x).any() | (status == RUNNING))
        time, feasible = r.end.time + s.taken, r.end.was_feasible | _is_feasible(m, survey, tol)
        # Rounding can throw a runaway anywhere at the last.
        x = jnp.where((status == Status.UNBOUNDED) & (m.f > seen.trend.f), seen.trend.x, s.after.x)
        further = jnp.abs(x - flat.x) > jnp.abs(r.end.furthest - flat.x)
        furthest = jnp.where(further, x, r.end.furthest)
        end = End(x, _multipliers(m, s.after, reach), status, steps, time, feasible, furthest)
        mu = _next_mu(m, s, r.mus, near.centred)
        mus = _Mus(m.mu, jnp.maximum(r.mus.top, mu))
        after = s.after._replace(mu=mu, shift=_next_shift(m, s))
        ahead = seen._replace(at=after, before=m.x, mus=mus, end=end)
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
    end = End(flat.x, none, status, count, zero, jnp.array(False), flat.x)
    return _Run(at, x, zero, zero, _Mus(zero, zero), headway, Trend.first(x, zero, zero), end)


def _headway(m: Model, s: Stride, r: _Run, near: _Nearness) -> _Headway:
    last, w, refused = r.headway, jnp.abs(s.after.w), s.taken < _REFUSED
    quiet, long = (s.fall <= s.noise) | refused, near.size > 1
    nearing = (long & (jnp.abs(s.move) < _SHORTER * last.shortest)).any()
    pressing = (w * m.sizes > _MENDS * m.unit) & (w > _PRESSING * jnp.abs(r.at.w))
    stuck = refused | (quiet & near.small_mu & ~nearing & ~pressing.any())
    # Rounding has no direction, so moves that keep one are leaving a plateau.
    onward = (_MOVE_MARGIN * near.size > 1).any() & ~refused & _alike(s.move, last.move)
    growing = jnp.where((pressing & s.curved).any(), s.taken == s.allowed, -1)
    return _Headway(
        s.move,
        jnp.where(quiet, jnp.minimum(last.shortest, jnp.abs(s.move)), jnp.inf),
        jnp.where(stuck | ~m.sound, last.idle + ~onward, 0),
        jnp.maximum(last.growth + growing, 0),
    )


def _status(
    m: Model, s: Stride, r: _Run, near: _Nearness, survey: Survey, fresh: Array, budget: Array
) -> Array:
    pressure = largest(s.after.w * m.sizes) / jnp.maximum(m.force, r.first_change)
    arrived = (near.size <= 1).all() & near.centred & near.small_mu
    arrived &= near.feasible & near.dual_feasible
    halted = arrived | (r.headway.idle >= _PATIENCE) | (pressure > by_precision(*_MOST_PRESSURE))
    pressed = (pressure > by_precision(*_PRESSURE)) & ~near.feasible
    spent = r.end.steps + 1 >= budget
    cases = [
        (~m.sound & ~fresh & (r.headway.idle <= _PATIENCE), RUNNING),
        _runaway(m, r, survey, halted | spent),
        (~m.sound, Status.NOT_FINITE),
        (pressed & _is_least(m, s) & (halted | _is_still(m, s)), Status.INFEASIBLE),
        (halted & near.feasible & (r.headway.growth > _ENDLESS), Status.DEGENERATE_CONSTRAINTS),
        (halted, Status.STALLED),
        (spent, Status.MAX_STEPS),
    ]
    return first_of(cases, RUNNING)


def _alike(a: Vector, b: Vector) -> Array:
    a, b = ratio(a, largest(a)), ratio(b, largest(b))
    return dot(a, b) > _SHORTER * jnp.sqrt(dot(a, a) * dot(b, b))


def _multipliers(m: Model, at: Iterate, reach: Array) -> Multipliers:
    """Those of the damped barriers, which are zero beyond their reach."""
    damped = jnp.where(-m.c < reach, jnp.maximum(at.w - m.mu / m.sizes / reach, 0), 0)
    w = jnp.where(m.equal, at.w, damped)
    near = m.walls.real & (m.walls.slack(at.x) < reach * m.lengths[None, :])
    # A bound takes what the rows leave, which is more exact than μ over a slack of a few roundings.
    left = -m.gradient - dot(w, m.jacobian)
    bound = jnp.where(jnp.where(left < 0, near[0], near[1]) | ~m.walls.free, left, 0)
    return Multipliers(w[: m.flat.n_eq], w[m.flat.n_eq :], bound)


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
    small |= unused | (m.force == 0) | (s.after.mu <= by_precision(*LEAST_MU))
    centred = s.fall + s.after.shift * largest(s.move) <= _CENTRED * r.mus.last + s.noise
    return _Nearness(size, small, centred, largest(m.breach) <= tol, s.clipped <= tol)


def _next_mu(m: Model, s: Stride, mus: _Mus, centred: Array) -> Array:
    """Fiacco and McCormick's rule, which speeds up as it goes."""
    mu, gain = s.after.mu, s.fall * s.taken
    lower = mu * jnp.clip(jnp.sqrt(mu / mus.top), _LEAST_SHARE, _MOST_SHARE)
    lower = jnp.maximum(lower, machine_eps() ** _LEAST_MU_POWER * m.level + by_precision(*LEAST_MU))
    return jnp.where(centred, lower, jnp.where(gain > _TOO_SOON * mus.last, gain / _TOO_SOON, mu))


def _next_shift(m: Model, s: Stride) -> Array:
    """After a deep cut, about the shift that would have made the step that short."""
    shift, share = s.after.shift, s.taken / s.allowed
    needed = s.fall / largest(s.move) ** 2 / jnp.maximum(share, _REFUSED) / 4
    shift = jnp.select(
        [share == 1, share >= 0.5],
        [shift * jnp.clip(largest(s.move), *_LESS_SHIFT), shift],
        jnp.fmax(2 * shift, needed),
    )
    return jnp.maximum(shift, machine_eps() ** 2 * m.unit)


def _is_least(m: Model, s: Stride) -> Array:
    """Whether no move nearby lowers the breach, as the multipliers weigh it."""
    # The step's equations set the pull of the constraints against this.
    pull = m.unit * (m.g + dot(m.H, s.move)) + s.after.shift * m.metric * s.move
    return largest(pull) < _MENDS * dot(s.after.w * m.sizes, m.breach)


def _is_still(m: Model, s: Stride) -> Array:
    """A variable that was pressed against a bound leaves it in moves that are short at first."""
    leaving = m.walls.slack(s.after.x) > _PRESSING * m.walls.slack(m.x)
    return (largest(s.move) < _MENDS) & ~leaving.any()


def _is_feasible(m: Model, survey: Survey, tol: Array) -> Array:
    """Whether the rows hold to `tol` of the first lengths, whatever the rounding of x hides."""
    slopes, c = jnp.abs(m.jacobian), m.c * m.sizes
    breach, hidden = jnp.where(m.equal, jnp.abs(c), c), machine_eps() * jnp.abs(m.x - survey.start)
    return (breach <= dot(slopes, tol * survey.lengths - hidden)).all()


def _distance(m: Model, survey: Survey) -> Array:
    """How many lengths x has gone in any direction that no bound closes."""
    way = (m.x - survey.start) / jnp.maximum(survey.lengths, ordinary(survey.start))
    return largest(jnp.where(jnp.where(way < 0, m.walls.real[0], m.walls.real[1]), 0, way))


def _trend(m: Model, r: _Run, survey: Survey) -> Trend:
    rounding = _ULPS * machine_eps() * (jnp.abs(m.f) + dot(jnp.abs(m.gradient), jnp.abs(m.x)))
    feasible = largest(m.breach) < _RUNAWAY_BREACH
    return r.trend.after(_distance(m, survey), m.x, m.f, rounding, feasible)


def _runaway(m: Model, r: _Run, survey: Survey, stopped: Array) -> tuple[Array, Array]:
    """Whether the run is to end as a runaway, and with which status."""
    distance, first = _distance(m, survey), r.first_change
    fallen = ((r.first_f - m.f) / by_precision(*_DEEP) > jnp.maximum(first, 1)) & (distance > 0)
    gone, far = distance > by_precision(*HORIZON), distance > by_precision(*FAR)
    # A trend that is cut short is believed only if f has fallen far as well.
    believed = gone | (r.first_f - r.trend.f > by_precision(*SPACING) * first)
    unbounded = jnp.where(fallen, largest(m.breach) < _RUNAWAY_BREACH, r.trend.unbounded & believed)
    status = jnp.where(unbounded, Status.UNBOUNDED, Status.DIVERGED)
    return gone | (far & stopped) | (fallen & m.sound), status
