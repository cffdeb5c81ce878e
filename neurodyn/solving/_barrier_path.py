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
# The first shift, as a share of the change in f, and its fall after each step that is not cut.
_FIRST_SHIFT, _LESS_SHIFT = 0.1, 10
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
# A runaway has gone this many lengths, or lowered f by this many times its first change.
_FAR, _DEEP = (1e13, 1e6), (1e40, 1e15)
# It keeps to its constraints only this closely.
_RUNAWAY_BREACH = 1e-4


class End(NamedTuple):
    x: Vector
    multipliers: Multipliers
    status: Array
    """Why it stopped. Only the verdict can call it solved."""
    steps: Array
    time: Array


class _Run(NamedTuple):
    at: Iterate
    before: Vector
    """The last x at which all was finite."""
    first: tuple[Array, Array]
    """f at the start, and its change over the lengths."""
    last_mu: Array
    least_mu: Array
    top_mu: Array
    shortest: Vector
    idle: Array
    growth: Array
    """How many more of the last steps have raised a multiplier than have not."""
    end: End


def follow(flat: Flat, survey: Survey, tol: Array, patient: Array, budget: Array) -> End:
    """From `flat.x`, until the moves are within `tol`, or rounding hides what they gain.

    A `patient` run follows one that fell short. It aims further, and has no shift to hold it back.
    """
    target, first_shift = select(patient, (_FURTHER * tol, machine_eps() ** 2), (tol, _FIRST_SHIFT))
    walls, (lower, upper), k = Walls(flat), flat.bounds(), flat.n_eq + flat.n_ineq

    def body(r: _Run) -> _Run:
        fresh = r.top_mu == 0
        m = Model(flat, walls, r.at, survey.grown(r.at.x))
        at = r.at._replace(mu=m.mu, shift=jnp.where(fresh, first_shift * m.unit, r.at.shift))
        r = select(fresh, r._replace(first=(m.f, m.unit), last_mu=m.mu, top_mu=m.mu), r)
        s = step(m, at, fresh, at.mu / r.top_mu, tol)
        centred = s.fall + s.after.shift * largest(s.move) <= _CENTRED * r.last_mu + s.noise
        size, small_mu = _left_to_do(m, s, survey, target)
        pressure = largest(s.after.w * m.sizes) / jnp.maximum(m.force, r.first[1])
        quiet = (s.fall <= s.noise) | (s.taken < _REFUSED)
        feasible, nearing = largest(m.breach) <= tol, (size > 1) & (size < _SHORTER * r.shortest)
        matters = jnp.abs(s.after.w) * m.sizes > _MENDS * m.unit
        pressing = (matters & (jnp.abs(s.after.w) > _PRESSING * jnp.abs(at.w))).any()
        growth = jnp.maximum(r.growth + jnp.where(pressing, s.taken == s.allowed, -1), 0)
        cusp = (growth > _ENDLESS) & (largest(m.breach) < _RUNAWAY_BREACH)
        rested = jnp.where(cusp, Status.DEGENERATE_CONSTRAINTS, Status.STALLED)
        stuck = quiet & small_mu & ~nearing.any() & ~pressing
        idle = jnp.where(stuck | (s.taken < _REFUSED) | ~m.sound, r.idle + 1, 0)
        arrived = (size <= 1).all() & centred & small_mu & feasible
        cases = [
            (~m.sound & (fresh | (idle > _PATIENCE)), Status.NOT_FINITE),
            (~m.sound, RUNNING),
            (_has_run_off(m, r, survey), _runaway(m, r)),
            (
                (pressure > by_precision(*_PRESSURE)) & ~feasible & _is_least(m, s),
                Status.INFEASIBLE,
            ),
            (arrived | (idle >= _PATIENCE), rested),
            (pressure > by_precision(*_MOST_PRESSURE), rested),
            (r.end.steps + 1 >= budget, Status.MAX_STEPS),
        ]
        status = first_of(cases, RUNNING)
        moved = (s.after.x != m.x).any() | (status == RUNNING)
        end = End(
            s.after.x, _multipliers(m, s.after), status, r.end.steps + moved, r.end.time + s.taken
        )
        mu = _next_mu(m, s, r, centred)
        least_mu, top_mu = jnp.minimum(r.least_mu, mu), jnp.maximum(r.top_mu, mu)
        after = s.after._replace(mu=mu, shift=_next_shift(m, s, least_mu))
        shortest = jnp.where(quiet, jnp.minimum(r.shortest, size), jnp.inf)
        ahead = _Run(after, m.x, r.first, at.mu, least_mu, top_mu, shortest, idle, growth, end)
        # A value can be finite where its slope is not. Then half of the last step is undone.
        back = r._replace(at=r.at._replace(x=(r.before + m.x) / 2), idle=idle)
        return select(m.sound, ahead, back._replace(end=r.end._replace(status=status)))

    margin = _INSIDE * jnp.minimum(survey.grown(flat.x), upper - lower)
    x, zero = jnp.clip(flat.x, lower + margin, upper - margin), jnp.zeros(())
    rows, count = jnp.zeros(k), jnp.int32(0)
    none = Multipliers(rows[: flat.n_eq], rows[flat.n_eq :], jnp.zeros_like(x))
    status = jnp.where(jnp.isfinite(flat.x).all(), RUNNING, Status.BAD_START).astype(jnp.int32)
    at, end = (
        Iterate(x, rows, jnp.zeros((2, x.size)), rows, zero, zero),
        End(flat.x, none, status, count, zero),
    )
    start = _Run(
        at,
        x,
        (zero, zero),
        zero,
        zero + jnp.inf,
        zero,
        jnp.full_like(x, jnp.inf),
        count,
        count,
        end,
    )
    return jax.lax.while_loop(lambda r: r.end.status == RUNNING, body, start).end


def _multipliers(m: Model, at: Iterate) -> Multipliers:
    held = -m.gradient - dot(at.w, m.jacobian)
    bound = jnp.where(m.walls.free, at.z[1] - at.z[0], held)
    return Multipliers(at.w[: m.flat.n_eq], at.w[m.flat.n_eq :], bound)


def _left_to_do(m: Model, s: Stride, survey: Survey, target: Array) -> tuple[Array, Array]:
    """Each move, as a multiple of one that is too short to matter, and whether μ is as small."""
    way = jnp.abs(s.after.x - survey.start) / m.lengths
    come, rounding = largest(way), _ULPS * machine_eps()
    # These are the verdict's limits on a length. The last is for a multiple root.
    longest = jnp.minimum(ordinary(m.x), 1 / jnp.cbrt(target))
    short = _MOVE_MARGIN * target * jnp.minimum(come * m.lengths, longest)
    size = ratio(jnp.abs(s.move) * m.lengths, short + rounding * jnp.abs(m.x))
    work = m.unit * (largest(m.g * way) + largest(jnp.diag(m.H) * way**2))
    small = s.after.mu <= _MU_MARGIN * target * work + machine_eps() * m.level
    unused = m.c.size == 0 and m.flat.problem.bounds is None
    return size, unused | small | (m.force == 0) | (s.after.mu <= by_precision(*_TINY))


def _next_mu(m: Model, s: Stride, r: _Run, centred: Array) -> Array:
    """Fiacco and McCormick's rule, which speeds up as it goes."""
    mu, gain = s.after.mu, s.fall * s.taken
    lower = mu * jnp.clip(jnp.sqrt(mu / r.top_mu), _LEAST_SHARE, _MOST_SHARE)
    lower = jnp.maximum(lower, machine_eps() ** _LEAST_MU_POWER * m.level + by_precision(*_TINY))
    return jnp.where(centred, lower, jnp.where(gain > _TOO_SOON * r.last_mu, gain / _TOO_SOON, mu))


def _next_shift(m: Model, s: Stride, least_mu: Array) -> Array:
    """After a deep cut, about the shift that would have made the step that short."""
    shift, share = s.after.shift, s.taken / s.allowed
    needed = s.fall / largest(s.move) ** 2 / jnp.maximum(share, _REFUSED) / 4
    shift = jnp.select(
        [share == 1, share >= 0.5], [shift / _LESS_SHIFT, shift], jnp.fmax(2 * shift, needed)
    )
    # With less than μ, a barrier would drive off a variable that f hardly feels.
    pushed = (m.flat.n_ineq > 0) | m.walls.real.any()
    pushing = pushed & (least_mu > machine_eps() * m.level)
    return jnp.maximum(shift, jnp.where(pushing, least_mu, 0) + machine_eps() ** 2 * m.unit)


def _is_least(m: Model, s: Stride) -> Array:
    """Whether no move nearby lowers the breach, as the multipliers weigh it."""
    w, z = s.after.w * m.sizes, s.after.z
    slope = dot(w, m.C) + (z[1] - z[0]) * m.lengths
    return largest(slope) < _MENDS * dot(w, m.breach)


def _has_run_off(m: Model, r: _Run, survey: Survey) -> Array:
    first = jnp.maximum(survey.lengths, ordinary(survey.start))
    far = largest((m.x - survey.start) / first) > by_precision(*_FAR)
    return far | ((r.first[0] - m.f) / by_precision(*_DEEP) > r.first[1])


def _runaway(m: Model, r: _Run) -> Array:
    """x may also run towards a value that f never reaches, or away from the constraints."""
    falling = (m.f < r.first[0]) & (m.force > _MENDS * r.first[1])
    feasible = largest(m.breach) < _RUNAWAY_BREACH
    return jnp.where(falling & feasible, Status.UNBOUNDED, Status.DIVERGED)
