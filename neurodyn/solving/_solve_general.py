"""Solving a general problem: rounds of a scaled network.

A round that fails is followed by one with a larger penalty. A round that ends at a saddle or a
maximum is followed by one that starts a little way down from it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..integrate._rodas import Rodas4
from ..integrate._run import Outcome, Settings, run
from ..integrate._status import Status
from ..numerics._arrays import by_precision, largest, probe_direction, ratio, select
from ..problems._bounds import inside
from ..problems._flat import Flat, Vector, jacobian
from ..problems._kind import DEGENERATE, MINIMUM, UNKNOWN, curvature
from ..problems._kinks import rounded
from ..problems._kkt import Report
from ..problems._problem import Problem
from ..problems._scaling import local_scales
from ._choice import Method
from ._scaled import Scaled

_ROUNDS = 12
_FAILURES = 5
_ROUND_STEPS = 1_500


class _Round(NamedTuple):
    """Where the next round starts, and the best result so far."""

    start: Vector
    rho: Array
    fenced: Array
    number: Array
    failures: Array
    kicks: Array
    done: Array
    best: Outcome
    kind: Array
    objective: Array
    descent: Vector


def solve_general(
    problem: Problem, x0: PyTree, tol: Array, max_steps: Array, solver: Any, method: Method
) -> tuple[Outcome, Array]:
    """The outcome, whose state is x and whose notes are the kinks' width, and the kind of point."""
    flat = Flat(problem, x0)
    lower, upper = flat.bounds()
    first = _usable(rounded(flat, method.kink_width(0.0)), jnp.clip(flat.x, lower, upper))
    at = lambda x: Flat(problem, flat.unravel(x))

    # Too narrow a kink drowns in rounding and too wide a one biases f, at widths set by the data.
    floors = jnp.array(
        by_precision([1e-8, 1e-6, 1e-10, 1e-4, 1e-12], [1e-4, 1e-3, 1e-5, 1e-2, 1e-6])
    )

    @jax.jit
    def attempt(start: Vector, rho: Array, floor: Array, fenced: Array, budget: Array) -> tuple:
        scales = local_scales(rounded(at(start), method.kink_width(0.0)))
        network = Scaled(problem, x0, scales, rho, floor, fenced, method)
        state = network.init(start)
        loose = solver is None or isinstance(solver, Rodas4)
        steps = (1e-3, by_precision(1e-5, 1e-4)) if loose else (1e-2 * tol, 1e-2 * tol)
        settings = Settings(None, tol, *steps, budget, solver, rests=False)
        end = run(network, state, jnp.array(False), settings, origin=first)
        here = Flat(problem, network.output(end.state))
        pressure = largest(ravel_pytree((end.state.lam, end.state.u, end.state.weight))[0])
        status = _reconsider(here, end, largest(end.state.x), pressure, tol)
        return (
            end._replace(state=here.x, status=status, notes=network.kink_width(end.t)),
            curvature(rounded(here, network.kink_width(end.t)), end.report),
            here.f(here.x),
        )

    def body(r: _Round) -> _Round:
        budget = jnp.minimum(
            _ROUND_STEPS * (1 + 3 * method.kinks) if solver is None else max_steps,
            max_steps - r.best.steps,
        )
        end, shape, objective = attempt(r.start, r.rho, floors[r.failures], r.fenced, budget)
        solved, had = end.status == Status.SOLVED, r.best.status == Status.SOLVED
        lower_down = objective < r.objective - tol * (jnp.abs(objective) + 1e-3 * end.report.scale)
        unbounded = end.status == Status.UNBOUNDED
        breach = jnp.maximum(end.report.feasibility, tol)
        nearer = (r.number == 0) | (breach < 0.5 * r.best.report.feasibility)
        nearer |= (end.report.error < r.best.report.error) & (r.best.status != Status.INFEASIBLE)
        nearer |= (end.status == Status.INFEASIBLE) & (r.best.report.feasibility > tol)
        better = unbounded | jnp.where(had, solved & lower_down, solved | nearer)
        kept = (end, jnp.where(solved, shape.kind, UNKNOWN), objective, shape.descent)
        best, kind, objective, descent = select(
            better, kept, (r.best, r.kind, r.objective, r.descent)
        )
        best = best._replace(steps=r.best.steps + end.steps)

        # From a KKT point that may not be a minimum, try each side; a flat one has no known side.
        found = best.status == Status.SOLVED
        kicks = jnp.where(better, 0, r.kicks + 1)
        unit = jnp.maximum(1, jnp.abs(best.state))
        across = jnp.arange(1, first.size + 1)
        wobble = lambda turn: probe_direction(first.size) * jnp.cos(2.4 * turn * across)
        aside = wobble(kicks // 2)
        down = jnp.where(largest(descent) > 0, descent * jnp.min(unit) + 0.01 * aside, aside * unit)
        kicked = best.state + jnp.where(kicks % 2 == 0, 0.05, -0.05) * down / (1 + 9 * (kicks // 2))

        # A run that was only slow goes on. Any other begins again, off any point of symmetry.
        slow = (end.status == Status.MAX_STEPS) | (end.status == Status.STALLED)
        again = first + 0.01 * 4.0**r.failures * wobble(r.number) * jnp.maximum(1, jnp.abs(first))
        start = jnp.where(found, kicked, jnp.where(slow, end.state, again))
        failures = r.failures + ~solved
        outside = (end.status == Status.SINGULAR) | (end.status == Status.NOT_FINITE)
        rho = jnp.where(solved | outside, r.rho, jnp.minimum(30 * r.rho, by_precision(1e8, 1e3)))
        done = (
            unbounded | (kind == MINIMUM) | (kicks >= jnp.where(kind == DEGENERATE, 2, 4)) & found
        )
        done |= (failures >= _FAILURES) | (r.number + 1 >= _ROUNDS) | (best.steps >= max_steps)
        done |= (end.status == Status.BAD_START) | (end.status == Status.LOW_PRECISION)
        done |= (end.status == Status.NOT_FINITE) & (end.steps == 0) & (r.number == 0)
        start = jnp.clip(start, lower, upper)
        start = jnp.where(r.fenced | outside, start + 1e-3 * (inside(lower, upper) - start), start)
        following = (start, rho, r.fenced | outside, r.number + 1, failures, kicks, done)
        return _Round(*following, best, kind, objective, descent)

    rho, no, zero = jnp.asarray(by_precision(1e3, 1e2), first.dtype), jnp.array(False), jnp.int32(0)
    shapes = jax.eval_shape(attempt, first, rho, floors[0], no, zero)[0]
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    blank = blank._replace(status=jnp.int32(Status.STALLED))
    r = _Round(first, rho, no, zero, zero, zero, no, blank, jnp.int32(UNKNOWN), rho, first)
    r = jax.lax.while_loop(lambda r: ~r.done, body, r)
    stuck = (r.best.status == Status.SOLVED) & (r.kind != MINIMUM) & (r.kind != DEGENERATE)
    status = jnp.where(stuck, Status.NOT_A_MINIMUM, r.best.status)
    return r.best._replace(state=flat.unravel(r.best.state), status=status), r.kind


def _usable(flat: Flat, x: Vector) -> Vector:
    """x, or a point further inside the bounds if a function is not finite there."""
    if flat.problem.bounds is None:
        return x
    every = lambda x: flat.f(x) + jnp.sum(flat.eq(x)) + jnp.sum(flat.ineq(x))
    value, slope = jax.value_and_grad(every)(x)
    sound = jnp.isfinite(value + jnp.sum(slope))
    return jnp.where(sound, x, x + 0.01 * (inside(*flat.bounds()) - x))


def _reconsider(here: Flat, end: Outcome, size: Array, pressure: Array, tol: Array) -> Array:
    """Name what diverged: a feasible x means unbounded, and multipliers alone mean infeasible."""
    report: Report = end.report
    c, C = jacobian(here.rows, here.x)
    c = jnp.where(jnp.arange(c.size) < here.n_eq, c, jnp.maximum(c, 0))
    breach = largest(ratio(c, largest(C * jnp.maximum(1, jnp.abs(here.x))[None, :], 1)))
    ran = (end.status == Status.DIVERGED) & (size > 10)
    far = largest(here.x) > 1e-2 * size
    pressed = (pressure > by_precision(1e7, 1e4)) & (report.feasibility > tol) & (size < 1e6)
    status = jnp.where(end.status == Status.INFEASIBLE, Status.STALLED, end.status)
    status = jnp.where(pressed & (end.status != Status.SOLVED), Status.INFEASIBLE, status)
    return jnp.where(ran & far & (breach < 1e-4) & ~pressed, Status.UNBOUNDED, status).astype(
        jnp.int32
    )
