"""Solving: running a network until its answer passes the KKT test."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..networks._base import AbstractNetwork, check_network
from ..numerics._arrays import (
    by_precision,
    detached,
    float_leaves,
    float_tree,
    machine_eps,
    positive,
    whole,
)
from ..problems._kind import UNKNOWN, active_rows, curvature
from ._implicit import differentiable
from ._rodas import Rodas4
from ._run import Settings, first_state, run
from ._simulate import raise_if_refused
from ._solution import Solution
from ._solvers import check_solver, is_stiff
from ._status import STATUSES, Status

# Near its limit every flow is stiff, so a Rosenbrock solver wins until its factorisation is dear.
_ROSENBROCK_STATES = 150


def solve(
    network_or_problem: AbstractNetwork,
    x0: PyTree = None,
    tol: Any = None,
    max_steps: int | None = None,
    solver: diffrax.AbstractSolver | None = None,
) -> Solution:
    """Run a network until the KKT error of its problem is within `tol`."""
    network = network_or_problem
    check_network(network)
    check_solver(solver)
    x0 = network.problem.default_start() if x0 is None else x0
    if x0 is None:
        raise ValueError("x0 is needed: nothing in the problem fixes the shape of x.")
    tol = positive(by_precision(1e-8, 1e-4) if tol is None else tol, "tol")
    steps = jnp.int32(min(whole(50_000 if max_steps is None else max_steps, "max_steps"), 2**30))
    result = _solve(float_leaves(network), float_tree(x0, "x0"), tol, steps, solver)
    raise_if_refused(network, result.status_code)
    return result


def settling(
    network: AbstractNetwork, state: PyTree, tol: Array, max_steps: Array, solver: Any = None
) -> Settings:
    """Settings for reaching the limit."""
    if solver is None and sum(leaf.size for leaf in jax.tree.leaves(state)) <= _ROSENBROCK_STATES:
        solver = Rodas4()
    if is_stiff(network) and (solver is None or isinstance(solver, Rodas4)):
        return Settings(None, tol, 1e-4, by_precision(1e-7, 1e-5), max_steps, solver)
    # An explicit solver hovers at its tolerance, and a conserved quantity drifts by it.
    rtol = jnp.maximum(1e-2 * tol, 20 * machine_eps())
    return Settings(None, tol, rtol, rtol, max_steps, solver)


@eqx.filter_jit
def _solve(network: AbstractNetwork, x0: PyTree, tol: Array, steps: Array, solver: Any) -> Solution:
    def find() -> tuple:
        state, refused = first_state(network, x0)
        end = run(network, state, refused, settling(network, state, tol, steps, solver))
        flat = network.judged(end.t, end.state)[0]
        return end, curvature(flat, end.report).kind, active_rows(flat, end.report)

    end, kind, active = detached(find)
    flat = network.judged(end.t, end.state)[0]
    success = end.status == Status.SOLVED
    x, multipliers = differentiable(flat, end.report.multipliers, active, success)
    return Solution(
        x=flat.unravel(x),
        objective=flat.f(x),
        success=success,
        kkt_error=end.report.error,
        eq_multipliers=multipliers.eq,
        ineq_multipliers=multipliers.ineq,
        bound_multipliers=multipliers.bound,
        steps=end.steps,
        time=end.t,
        status_code=end.status,
        kind_code=jnp.where(success, kind, UNKNOWN),
        _worst=jnp.argmax(end.report.gaps),
        network=type(network).__name__,
        _advice=tuple(network.advice(status) for status in STATUSES),
    )
