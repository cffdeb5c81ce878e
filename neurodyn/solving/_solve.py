"""Solving: running a network until its answer passes the KKT test."""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..batching import natively
from ..integrate import (
    MAX_STEPS,
    STATUSES,
    Outcome,
    Status,
    check_solver,
    current,
    default_tol,
    first_of,
    first_state,
    problem_at,
    raise_if_refused,
    reported_point,
    run_network,
    settings_for_limit,
    step_budget,
)
from ..networks import AbstractNetwork
from ..numerics import detached, float_tree, is_traced, positive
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
from ..problems.optimality import UNKNOWN, Curvature, curvature
from ._choice import QP_NETWORK, Method, is_split, split_network
from ._implicit import Answer, Found, costs_at, differentiable
from ._solution import Solution
from ._solve_general import solve_general
from ._solve_qp import solve_qp
from ._solve_split import solve_split

# With more variables than this, XLA's linear algebra repays its longer compilation.
_FEW_VARIABLES = 30
_NOT_MONOTONE = "It is sure to converge only if the problem is convex, or its operator monotone."


def solve(
    network_or_problem: AbstractNetwork | Problem,
    x0: PyTree = None,
    tol: Any = None,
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
            more than 150 states. A smooth problem with no solver takes long Euler steps.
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
    tol = None if tol is None else positive(tol, "tol")
    steps = step_budget(MAX_STEPS if max_steps is None else max_steps)
    job, result = (current(subject, x0), tol, steps, solver), None
    if _is_small_and_concrete(job, x0):
        result = natively(_solve, job, x0, (_users_part, job[:1]))
    result = _solve(*job, x0) if result is None else result
    if isinstance(subject, AbstractNetwork):
        raise_if_refused(subject, result.status_code)
    return result


def _is_small_and_concrete(job: tuple, x0: PyTree) -> bool:
    """Whether this is a general problem of a few variables, outside any JAX transformation."""
    subject, solver = job[0], job[-1]
    if not isinstance(subject, Problem) or isinstance(subject, QuadraticProgram) or solver:
        return False
    if is_split(subject):
        return False
    small = sum(leaf.size for leaf in jax.tree.leaves(x0)) <= _FEW_VARIABLES
    return small and is_replayable(subject) and not is_traced((job, x0))


def _users_part(problem: Problem, x0: PyTree) -> tuple:
    check_problem(problem, x0)
    check_length(flat := Flat(problem, x0))
    return jax.value_and_grad(flat.f)(flat.x), flat.rows(flat.x)


def start_for(problem: Problem, x0: PyTree) -> PyTree:
    x0 = problem.default_start() if x0 is None else x0
    if x0 is None:
        raise ValueError("x0 is needed: nothing in the problem fixes the shape of x.")
    return float_tree(x0, "x0")


class _Route(NamedTuple):
    """`find` gives the outcome and perhaps its kind. Its state is one of `subject`."""

    name: str
    find: Callable[[], tuple[Outcome, Curvature | None]]
    subject: AbstractNetwork | Problem
    kink_width: Callable[[Outcome], Any] = lambda end: None
    advice: Callable[[str], str] = lambda status: ""


def _judged(subject: AbstractNetwork | Problem, end: Outcome) -> Flat:
    """The problem where the run ended, as the verdict saw it."""
    if isinstance(subject, Problem):
        return Flat(subject, end.state)
    return problem_at(subject, end.t, end.state)


def _network_route(
    network: AbstractNetwork, x0: PyTree, tol: Any, steps: Array, solver: Any
) -> _Route:
    tol = default_tol(network) if tol is None else tol

    def find() -> tuple[Outcome, None]:
        state, refused = first_state(network, x0)
        return run_network(
            network, state, refused, settings_for_limit(network, state, tol, steps, solver)
        ), None

    return _Route(
        type(network).__name__, find, network, lambda end: network.kink_width(end.t), network.advice
    )


def _problem_route(problem: Problem, x0: PyTree, tol: Any, steps: Array, solver: Any) -> _Route:
    check_problem(problem, x0, dense=not is_split(problem))
    check_length(flat := Flat(problem, x0))
    if is_split(problem):
        network, tol = split_network(problem), default_tol() if tol is None else tol
        advice = lambda status: _NOT_MONOTONE * (status in ("stalled", "max steps", "diverged"))
        return _Route(
            type(network).__name__,
            lambda: solve_split(network, x0, tol, steps, solver),
            network,
            advice=advice,
        )
    method = Method.of(flat, solver)
    tol = default_tol(kinks=method.kinks) if tol is None else tol
    if isinstance(problem, QuadraticProgram) and solver is None:
        return _Route(
            QP_NETWORK.__name__, lambda: (solve_qp(problem, x0, tol, steps), None), problem
        )
    find = lambda: solve_general(problem, x0, tol, steps, solver, method)
    return _Route(method.name, find, problem, lambda end: end.notes)


@eqx.filter_jit
def _solve(subject: Any, tol: Any, steps: Any, solver: Any, x0: PyTree) -> Solution:
    choose: Callable = _problem_route if isinstance(subject, Problem) else _network_route
    route = choose(subject, x0, tol, steps, solver)

    def find() -> tuple:
        end, shape = route.find()
        flat, width = _judged(route.subject, end), route.kink_width(end)
        shape = shape or curvature(rounded(flat, width), end.report, end.status == Status.SOLVED)
        down = (end.status == Status.SOLVED) & shape.slopes_down
        end = end._replace(status=first_of([(down, Status.NOT_A_MINIMUM)], end.status))
        exact = reported_point(flat, end)
        x, has_objective = exact.x, exact.problem.has_objective
        objective = exact.objective(x) if has_objective else jnp.full((), jnp.nan, x.dtype)
        answer = Answer(x, end.report.multipliers, objective, costs_at(exact, x))
        return end, width, shape.kind, shape.players, answer, exact.violation()

    end, width, kind, players, answer, violation = detached(find)
    flat, success = _judged(route.subject, end), end.status == Status.SOLVED
    stationary = success | (end.status == Status.NOT_A_MINIMUM)
    found = Found(end, width)
    x, multipliers, objective, costs = differentiable(route.subject, answer, found, view=_judged)
    return Solution(
        x=flat.unravel(x),
        objective=objective,
        success=success,
        kkt_error=end.report.error,
        violation=violation,
        eq_multipliers=multipliers.eq,
        ineq_multipliers=multipliers.ineq,
        bound_multipliers=multipliers.bound,
        steps=end.steps,
        time=end.t,
        status_code=end.status,
        kind_code=jnp.where(stationary, kind, UNKNOWN),
        costs=costs,
        player_codes=None if players is None else jnp.where(stationary, players, UNKNOWN),
        _has_objective=flat.problem.has_objective,
        _worst=jnp.argmax(end.report.gaps),
        network=route.name,
        _advice=advice_for(route.advice, flat, width is not None),
    )


def advice_for(own: Callable[[str], str], flat: Flat, smoothing: bool) -> tuple[str, ...]:
    """For each status, the network's advice, and the problem's if a kink may be to blame."""
    kinks = kink_advice(flat, smoothing)
    restless = ("unfinished", "max steps", "stalled", "singular", "not finite", "orbiting")
    return tuple(f"{own(s)} {kinks if s in restless else ''}".strip() for s in STATUSES)
