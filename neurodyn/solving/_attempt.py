"""One round of `solve` on a general problem: scale it at the start, run it, and name the end."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..integrate._rodas import Rodas4
from ..integrate._run import Outcome, Settings, run
from ..integrate._status import Status
from ..integrate._tolerance import HOVER
from ..numerics._arrays import by_precision, largest, ratio
from ..problems._flat import Flat, Vector, jacobian
from ..problems._kind import Curvature, curvature
from ..problems._kinks import rounded
from ..problems._lengths import ordinary
from ..problems._problem import Problem
from ..problems._scaling import local_scales
from ._choice import Method
from ._scaled import Scaled

# Only the limit matters, and Rodas4 lands on it however roughly it follows the path.
_ROUGH_RTOL, _ROUGH_ATOL = 1e-3, (1e-5, 1e-4)
# The scaled x starts at about 1. Past the first size it has run off, and past the second it may
# have dragged the multipliers with it.
_RAN_OFF, _DRAGGED = 10, 1e6
# The user's own x must have a share in that size, or only the scaling has blown up.
_OWN_SHARE = 1e-2
# A scaled multiplier of a feasible problem is about 1, and never near this.
_PRESSURE = (1e7, 1e4)
# A runaway is followed with loose steps, so it keeps to its constraints only this closely.
_RUNAWAY_BREACH = 1e-4


class Plan(NamedTuple):
    """All that differs from one round to the next."""

    start: Vector
    rho: Array
    floor: Array
    """The least width of a rounded kink."""
    fenced: Array
    """Whether the functions must never see a point outside the bounds."""


class Attempt(NamedTuple):
    end: Outcome
    """Its state is the flat x, and its notes are the kinks' last width."""
    shape: Curvature
    objective: Array


def attempt(
    problem: Problem,
    like: PyTree,
    origin: Vector,
    tol: Array,
    solver: Any,
    method: Method,
    plan: Plan,
    budget: Array,
) -> Attempt:
    """`like` has the shape of the user's x, and `origin` is where the first round began."""
    start = Flat(problem, ravel_pytree(like)[1](plan.start))
    scales = local_scales(rounded(start, method.kink_width(0.0)))
    network = Scaled(problem, like, scales, plan.rho, plan.floor, plan.fenced, method)
    rough = solver is None or isinstance(solver, Rodas4)
    steps = (_ROUGH_RTOL, by_precision(*_ROUGH_ATOL)) if rough else (HOVER * tol, HOVER * tol)
    settings = Settings(None, tol, *steps, budget, solver, rests=False)
    end = run(network, network.init(plan.start), jnp.array(False), settings, origin=origin)
    here, width = Flat(problem, network.output(end.state)), network.kink_width(end.t)
    end = end._replace(state=here.x, status=_reconsider(here, end, tol), notes=width)
    return Attempt(end, curvature(rounded(here, width), end.report), here.f(here.x))


def _reconsider(here: Flat, end: Outcome, tol: Array) -> Array:
    """Name what diverged: a feasible x means unbounded, and multipliers alone mean infeasible."""
    size = largest(end.state.x)
    pressure = largest(ravel_pytree((end.state.lam, end.state.u, end.state.weight))[0])
    c, C = jacobian(here.rows, here.x)
    c = jnp.where(jnp.arange(c.size) < here.n_eq, c, jnp.maximum(c, 0))
    feasible = largest(ratio(c, largest(C * ordinary(here.x)[None, :], 1))) < _RUNAWAY_BREACH
    ran = (end.status == Status.DIVERGED) & (size > _RAN_OFF)
    ran &= largest(here.x) > _OWN_SHARE * size
    pressed = (pressure > by_precision(*_PRESSURE)) & (end.report.feasibility > tol)
    pressed &= size < _DRAGGED
    status = jnp.where(end.status == Status.INFEASIBLE, Status.STALLED, end.status)
    status = jnp.where(pressed & (end.status != Status.SOLVED), Status.INFEASIBLE, status)
    return jnp.where(ran & feasible & ~pressed, Status.UNBOUNDED, status).astype(jnp.int32)
