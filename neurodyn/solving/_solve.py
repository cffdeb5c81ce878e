"""`solve`: choose a solver, run it, classify the end point, and attach its derivative."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._types import Integer, Real
from ..batching import kernel_for_one_row, users_part
from ..drivers import announcing, call_linked
from ..integrate import (
    MAX_STEPS,
    STATUSES,
    Evidence,
    Outcome,
    Rodas4,
    Status,
    check_solver,
    classify,
    current,
    default_tol,
    problem_at,
    raise_if_refused,
    reported_point,
    step_budget,
)
from ..networks import AbstractNetwork, System, reads_time
from ..numerics import detached, float_tree, positive
from ..problems import (
    Flat,
    Problem,
    QuadraticProgram,
    check_length,
    check_problem,
    is_replayable,
    kink_advice,
    rounded,
)
from ..problems.optimality import UNKNOWN, Curvature, curvature, kkt_residual
from ._choice import QP_NETWORK, SMOOTH_NETWORK, FlowMethod, is_split, split_network
from ._driver import AbstractSolver, run_solver
from ._implicit import Answer, Found, costs_at, differentiable
from ._solution import Solution
from ._solve_barrier import BarrierSolver
from ._solve_flow import FlowSolver
from ._solve_network import NetworkSolver
from ._solve_qp import QPSolver, is_large_qp, qp_kernel
from ._solve_split import IntegratedSplitSolver, SplitSolver

_NOT_MONOTONE = "It is sure to converge only if the problem is convex, or its operator monotone."


def solve(
    network_or_problem: AbstractNetwork | Problem,
    x0: PyTree = None,
    tol: Real | None = None,
    max_steps: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
) -> Solution:
    """Run a network until the KKT error of the problem is within `tol`.

    It works under jit, vmap and grad. Derivatives of the answer with respect to the problem's data
    come from the implicit function theorem. A failure raises nothing: read `success` and `message`.

    Args:
        network_or_problem: A network runs as it is, and succeeds at any KKT point. A problem is
            scaled and given a network, and does not stop at a saddle or a maximum, of the
            objective or of a player's own cost.
        x0: The start. It may be left out if QP data or array bounds fix the shape of x.
        tol: By default 1e-8, or 1e-6 with kinks; in float32, 1e-4 and 1e-3.
        max_steps: The most steps to try; 50,000 by default.
        solver: An adaptive diffrax solver. By default it is `Rodas4`, or the network's own for
            more than 150 states. With no solver, a smooth problem is solved by Newton steps.
    """
    subject = network_or_problem
    if not isinstance(subject, Problem | AbstractNetwork):
        raise TypeError(f"solve needs a Problem or a network, but got {subject!r:.40}.")
    problem = subject if isinstance(subject, Problem) else subject.problem
    if subject is problem and problem.time_varying:
        raise ValueError(
            "This problem varies in time, so it has no limit. Use Zeroing, with simulate or study."
        )
    check_solver(solver)
    x0 = start_for(problem, x0)
    if isinstance(subject, System) and reads_time(subject, x0):
        raise ValueError("This field depends on t, so it may have no limit. Use simulate or study.")
    tol = None if tol is None else positive(tol, "tol")
    steps = step_budget(MAX_STEPS if max_steps is None else max_steps)
    result = _dispatch(current(subject, x0), tol, steps, solver, x0)
    if isinstance(subject, AbstractNetwork):
        raise_if_refused(subject, result.status_code)
    return result


@announcing()
def _dispatch(
    subject: AbstractNetwork | Problem,
    tol: Real | None,
    steps: Integer,
    solver: diffrax.AbstractSolver | None,
    x0: PyTree,
) -> Solution:
    """`_solve` as a native kernel, or else as an XLA driver, or else compiled whole by XLA."""
    job, verified = (subject, tol, steps, solver), (_users_part, (subject,))
    if not is_replayable(subject) or is_large_qp(subject):
        return _solve(*job, x0)
    if solver is not None and not isinstance(solver, Rodas4):
        return call_linked(_solve, job, x0, verified)
    kernel = kernel_for_one_row(
        _solve, job, x0, None if isinstance(subject, QuadraticProgram) else verified
    )
    return _solve(*job, x0) if kernel is None else jax.device_put(kernel())


def _users_part(subject: AbstractNetwork | Problem, x0: PyTree) -> PyTree:
    """The user's functions alone, which show cheaply whether a kernel can be made."""
    if isinstance(subject, AbstractNetwork):
        return users_part(subject, None, None, x0)
    check_problem(subject, x0)
    check_length(flat := Flat(subject, x0))
    return jax.value_and_grad(flat.f)(flat.x), flat.rows(flat.x), flat.r(flat.x), flat.prox(flat.x)


def start_for(problem: Problem, x0: PyTree) -> PyTree:
    x0 = problem.default_start() if x0 is None else x0
    if x0 is None:
        raise ValueError("x0 is needed: nothing in the problem fixes the shape of x.")
    return float_tree(x0, "x0")


class _Route(NamedTuple):
    """How a problem or a network is to be solved."""

    name: str
    """That of the network, for the `Solution`."""
    solver: Callable[[], AbstractSolver]
    """It is made where derivatives are cut off, since making it computes with the user's data."""
    subject: AbstractNetwork | Problem
    """The network whose state the solver ends with, or the problem if it ends with an x."""
    advice: Callable[[str], str] = lambda status: ""
    is_qp: bool = False
    """Whether the solver is `QPSolver`."""


def _route(
    subject: AbstractNetwork | Problem,
    x0: PyTree,
    tol: Array | None,
    steps: Array,
    ode_solver: diffrax.AbstractSolver | None,
) -> _Route:
    if isinstance(subject, AbstractNetwork):
        tolerance = default_tol(subject) if tol is None else tol
        make = lambda: NetworkSolver(subject, x0, tolerance, ode_solver)
        return _Route(type(subject).__name__, make, subject, subject.advice)

    check_problem(subject, x0, dense=not is_split(subject))
    check_length(flat := Flat(subject, x0))
    if is_split(subject):
        network, tolerance = split_network(subject), default_tol() if tol is None else tol
        if ode_solver is None:
            make = lambda: SplitSolver(network, x0, tolerance, steps)
        else:
            make = lambda: IntegratedSplitSolver(network, x0, tolerance, steps, ode_solver)
        advice = lambda status: _NOT_MONOTONE * (status in ("stalled", "max steps", "diverged"))
        return _Route(type(network).__name__, make, network, advice)

    method = FlowMethod.of(flat)
    tolerance = default_tol(kinks=method.kinks) if tol is None else tol
    if ode_solver is None and isinstance(subject, QuadraticProgram):
        return _Route(
            QP_NETWORK.__name__, lambda: QPSolver(subject, x0, tolerance), subject, is_qp=True
        )
    if ode_solver is None and not method.kinks:
        make = lambda: BarrierSolver(Flat(subject, x0), tolerance, steps)
        return _Route(SMOOTH_NETWORK.__name__, make, subject)
    make = lambda: FlowSolver(Flat(subject, x0), tolerance, steps, method, ode_solver)
    return _Route(method.name, make, subject)


def _problem_at_end(subject: AbstractNetwork | Problem, end: Outcome) -> Flat:
    """The problem where the run ended, as the KKT test saw it."""
    if isinstance(subject, Problem):
        return Flat(subject, end.state)
    return problem_at(subject, end.t, end.state)


class _Result(NamedTuple):
    """All that is computed without derivatives."""

    found: Found
    answer: Answer
    kind: Array
    players: Array | None
    violation: Array
    kkt_residual: Array


def _end_and_kind(route: _Route, steps: Array) -> tuple[Found, Curvature]:
    solver = route.solver()
    best = run_solver(solver, steps)
    end, width, shape = best.end, best.kink_width, best.curvature
    if shape is None:
        flat = rounded(_problem_at_end(route.subject, end), width)
        shape = curvature(flat, end.report, end.status == Status.SOLVED)
    evidence = Evidence(not_a_minimum=solver.rejects(shape.kind) | shape.slopes_down)
    return Found(end._replace(status=classify(evidence, end.status)), width), shape


def _end_and_kind_of_qp(route: _Route, steps: Array) -> tuple[Found, Curvature]:
    """The status of a convex QP does not depend on its kind.

    So the kind has a kernel of its own, which JAX drops if the user's program does not read it.
    """
    end = qp_kernel(route.subject, lambda: run_solver(route.solver(), steps).end)
    kind = lambda: curvature(
        _problem_at_end(route.subject, end), end.report, end.status == Status.SOLVED
    )
    return Found(end, None), qp_kernel(route.subject, kind)


def _run(route: _Route, steps: Array) -> _Result:
    found, shape = (_end_and_kind_of_qp if route.is_qp else _end_and_kind)(route, steps)
    end, width = found
    flat = _problem_at_end(route.subject, found.end)
    at = reported_point(flat, end)
    answer = Answer(
        x=at.x,
        multipliers=end.report.multipliers,
        objective=at.objective(at.x),
        costs=costs_at(at, at.x),
    )
    return _Result(
        found=found,
        answer=answer,
        kind=shape.kind,
        players=shape.players,
        violation=at.violation(),
        kkt_residual=kkt_residual(rounded(at, width), end.report),
    )


@eqx.filter_jit
def _solve(
    subject: AbstractNetwork | Problem,
    tol: Real | None,
    max_steps: Integer,
    solver: diffrax.AbstractSolver | None,
    x0: PyTree,
) -> Solution:
    steps = jnp.asarray(max_steps)
    route = _route(subject, x0, None if tol is None else jnp.asarray(tol), steps, solver)
    result = detached(lambda: _run(route, steps))
    end, players = result.found.end, result.players
    flat, success = _problem_at_end(route.subject, end), end.status == Status.SOLVED
    stationary = success | (end.status == Status.NOT_A_MINIMUM)
    answer = differentiable(route.subject, result.answer, result.found, view=_problem_at_end)
    return Solution(
        x=flat.unravel(answer.x),
        objective=answer.objective,
        success=success,
        kkt_error=end.report.error,
        kkt_residual=result.kkt_residual,
        violation=result.violation,
        eq_multipliers=answer.multipliers.eq,
        ineq_multipliers=answer.multipliers.ineq,
        bound_multipliers=answer.multipliers.bound,
        steps=end.steps,
        time=end.t,
        status_code=end.status,
        kind_code=jnp.where(stationary, result.kind, UNKNOWN),
        costs=answer.costs,
        player_codes=None if players is None else jnp.where(stationary, players, UNKNOWN),
        _has_objective=flat.problem.has_objective,
        _worst=jnp.argmax(end.report.gaps),
        network=route.name,
        _advice=advice_for(route.advice, flat, result.found.kink_width is not None),
    )


def advice_for(own: Callable[[str], str], flat: Flat, smoothing: bool) -> tuple[str, ...]:
    """For each status, the network's advice, and the problem's if a kink may be to blame."""
    kinks = kink_advice(flat, smoothing)
    unsettled = ("unfinished", "max steps", "stalled", "singular", "not finite", "orbiting")
    return tuple(f"{own(s)} {kinks if s in unsettled else ''}".strip() for s in STATUSES)
