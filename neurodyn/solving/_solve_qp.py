"""Solving a QP: scale it, follow the Newton path, and if that fails find out why."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..integrate import ROUNDINGS, RUNNING, SINGLE_FLOOR, Outcome, Status, past_precision
from ..numerics import by_precision, dot, largest, machine_eps, select, svd
from ..problems import Flat, Multipliers, QuadraticProgram, Scales, Vector, equilibrate, is_convex
from ..problems.optimality import Report, kkt
from ._newton_path import End, Iterate, Path, System, follow

_ANSWER, _POLISH, _UNMOVED, _LEAST_BREACH, _RAY = range(5)
# P times this all but forbids a ray with any curvature, and leaves digits to solve with.
_STIFFENING = (1e9, 1e4)
# A direction is flat if its stiffened curvature is still under this.
_FLAT = 1e-3
# The path's own error only resembles the verdict's, and its last digits cost a step or two.
_MARGIN = 1e-4
# No slack is magnified past this, so that its square stays finite in float32.
_OUT_OF_REACH = 1e12
# Equilibrated rows with a singular value under this are dependent in float32.
_DEPENDENT = 1e-5
# Any other is raised to this, whose square is far above the ridge.
_WELL_POSED = 0.1
# Farkas's certificate must rule out points up to this many times the size of the least violating.
_BEYOND = 10
# The QPs that explain a failure are well posed, and take a few dozen steps.
_EXPLAINING_STEPS = 100


class _Stage(NamedTuple):
    number: Array
    status: Array
    x: Vector
    report: Report
    steps: Array
    time: Array


def scaled_system(flat: Flat, qp: QuadraticProgram) -> tuple[System, np.ndarray, Scales]:
    lower, upper = flat.bounds()
    data, scales = equilibrate(qp.args[0], lower, upper)
    lower, upper = lower / scales.x, upper / scales.x
    h = jnp.concatenate([data.h, -lower[flat.below], upper[flat.above]])
    # A row with an infinite side becomes 0 ≤ 1.
    real, k = h != jnp.inf, data.h.size
    signs = jnp.concatenate([-jnp.ones(flat.below.size), jnp.ones(flat.above.size)])
    fixing = (flat.fixed[:, None] == np.arange(flat.x.size)).astype(h.dtype)
    A, b = jnp.concatenate([data.A, fixing]), jnp.concatenate([data.b, lower[flat.fixed]])
    G, signs = jnp.where(real[:k, None], data.G, 0), jnp.where(real[k:], signs, 0)
    system = System(data.P, data.q, A, b, G, signs, jnp.where(real, h, 1), jnp.zeros(()))
    return system, np.concatenate([flat.below, flat.above]), scales


def _unscale(flat: Flat, scales: Scales, y: Iterate) -> tuple[Vector, Multipliers]:
    eq, ineq, bound = flat.split(y.lam, y.u)
    weights = Multipliers(eq * scales.h, ineq * scales.g, bound / scales.x)
    return jnp.clip(y.x * scales.x, *flat.bounds()), jax.tree.map(lambda w: w / scales.f, weights)


def _row_preconditioner(A: Array) -> Callable[[Array], Array]:
    """A symmetric W such that WA has no small singular values, except those of dependent rows.

    In float32 the Newton system's ridge would swamp them, as it does for a chain of dynamics.
    """
    if by_precision(True, False) or len(A) < 2:
        return lambda rows: rows
    u, values, _ = svd(A)
    gains = jnp.where(values > _DEPENDENT, jnp.maximum(_WELL_POSED / values, 1), 1)
    return lambda rows: rows + dot(u * (gains - 1)[None, :], dot(u.T, rows))


def _magnified(system: System, unit: Array) -> System:
    """The same QP with x and the multipliers in this unit."""
    h = jnp.minimum(system.h / unit, jnp.maximum(system.h, _OUT_OF_REACH))
    return system._replace(q=system.q / unit, b=system.b / unit, h=h)


def solve_qp(qp: QuadraticProgram, x0: Vector, tol: Array, max_steps: Array) -> Outcome:
    """Up to four QPs of one shape, so that the path is compiled once.

    The first is the user's. If it nearly passes, it is followed again, as far as rounding allows,
    and magnified if its answer is small. Then the variables that have hardly moved are put back:
    one that began at its answer has come no way by which to judge it, unless it is exact. If that
    fails too, the next QP finds the least breach of the constraints. If that is zero, the last
    looks for a feasible ray along which the objective falls.
    """
    flat = Flat(qp, x0)
    system, picked, scales = scaled_system(flat, qp)
    weighted = _row_preconditioner(system.A)
    conditioned = system._replace(A=weighted(system.A), b=weighted(system.b))
    springs = system._replace(P=0 * system.P, q=0 * system.q, give=jnp.ones(()))
    stiff = by_precision(*_STIFFENING) * system.P
    ray = system._replace(P=stiff + jnp.eye(x0.size), b=0 * system.b, h=0 * system.h)
    target = jnp.maximum(_MARGIN * tol, ROUNDINGS * machine_eps())
    judge = jax.jit(lambda x, weights: kkt(Flat(qp, x), weights, x0, tol))

    def descends(end: End) -> Array:
        d = end.best.x
        flat_along = dot(d, dot(stiff, d)) < _FLAT * dot(d, d)
        return (end.error < tol) & flat_along & (largest(d) > tol**0.5 * largest(system.q))

    def separates(y: Iterate) -> Array:
        """Farkas's lemma: the rows, weighted by y's multipliers, sum to one that cannot hold."""
        y = y._replace(u=jnp.maximum(y.u, 0))
        slope, h, slack = Path(springs._replace(give=jnp.zeros(())), picked).residuals(y)
        # A variable that the rows hardly feel has to go further to meet them.
        felt = largest(jnp.concatenate([system.A, system.G]), 0)
        reach = _BEYOND * largest(y.x) / jnp.where(felt > 0, jnp.minimum(felt, 1), 1)
        return dot(y.lam, h) - dot(y.u, slack) > dot(jnp.abs(slope), reach)

    def stage(s: _Stage) -> _Stage:
        first, polish = s.number == _ANSWER, s.number == _POLISH
        unmoved = s.number == _UNMOVED
        own = first | polish | unmoved
        size = largest((s.x + s.report.step[0]) / scales.x)
        zoom = jnp.where(polish & (size > 0), jnp.fmin(size, 1), 1)
        chosen = select(own, _magnified(conditioned, zoom), select(s.number == _RAY, ray, springs))
        start = jnp.where(own, jnp.where(zoom < 1, s.x, x0) / scales.x / zoom, 0)
        budget = jnp.where(own, jnp.where(unmoved, 0, max_steps - s.steps), _EXPLAINING_STEPS)
        unit = jnp.fmin(1 / scales.x, jnp.where(polish, size, jnp.inf)) / zoom
        aim = jnp.where(polish | (s.number == _LEAST_BREACH), 0, target)
        end = follow(Path(chosen, picked), start, unit, aim, budget)
        found = end.best._replace(lam=jnp.where(own, weighted(end.best.lam), end.best.lam))
        x, weights = _unscale(flat, scales, Iterate(*(zoom * part for part in found)))
        way = jnp.abs(s.x - x0) / scales.x
        back = jnp.where(way < tol * largest(way), x0, s.x)
        x, weights = select(unmoved, (back, jax.tree.map(jnp.zeros_like, weights)), (x, weights))
        report = judge(x, weights)
        infeasible = (s.number == _LEAST_BREACH) & (end.error < tol) & (report.feasibility > tol)
        infeasible &= separates(end.best)
        rounding = past_precision(tol, report.error) & (end.error < SINGLE_FLOOR)
        cases = {
            Status.SOLVED: own & (report.error <= tol),
            Status.MAX_STEPS: first & (end.steps >= max_steps),
            Status.LOW_PRECISION: first & rounding,
            Status.INFEASIBLE: infeasible,
            Status.UNBOUNDED: (s.number == _RAY) & descends(end),
            Status.STALLED: (s.number == _RAY) | (~own & (report.feasibility > tol)),
        }
        status = jnp.select(list(cases.values()), list(cases), RUNNING).astype(jnp.int32)
        better = first | infeasible | (own & (report.error < s.report.error))
        x, report, time = select(better, (x, report, end.time), (s.x, s.report, s.time))
        following = jnp.where(first & (end.error > tol), _LEAST_BREACH, s.number + 1)
        return _Stage(following, status, x, report, s.steps + end.steps, time)

    cases = {
        Status.BAD_START: ~jnp.isfinite(x0).all(),
        Status.NOT_FINITE: ~jnp.isfinite(sum(jnp.sum(part) for part in system)),
        Status.NOT_CONVEX: ~is_convex(qp.P),
    }
    status = jnp.select(list(cases.values()), list(cases), RUNNING).astype(jnp.int32)
    shapes = jax.eval_shape(judge, x0, flat.split(jnp.zeros(flat.m), jnp.zeros(flat.p)))
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)._replace(
        error=jnp.inf + 0 * tol
    )
    zero = jnp.zeros((), jnp.int32)
    s = _Stage(zero, status, x0, blank, zero, jnp.zeros(()))
    s = jax.lax.while_loop(lambda s: s.status == RUNNING, stage, s)
    return Outcome(s.time, s.x, s.report, s.status, s.steps, None)
