"""The solver for a smooth problem: the interior-point method, with restarts."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..integrate import Evidence, Outcome, Status, classify, past_precision
from ..numerics import by_precision, select
from ..problems.optimality import PathSummary, kkt
from ._barrier_path import BarrierPath
from ._driver import Attempt, iterate
from ._length_scales import LengthEstimator, LengthScales
from ._solve_general import AbstractLocalSolver, RestartState


class BarrierParameters(NamedTuple):
    penalty_factor: Array
    has_scales: Array
    """False until the first attempt has estimated the length scales."""


_State = RestartState[BarrierParameters]


class BarrierSolver(AbstractLocalSolver[BarrierParameters]):
    max_failures = 5
    refines = True
    counts_slow_runs = False
    attempt_steps = 500
    """A run that needs more iterations is continued with new length scales."""
    penalty_growth = (1e4, 30)
    """The factor (float64, float32) on the first penalty parameters after an infeasible end. While
    they were small, f may have led the run away from the feasible set."""

    def init(self) -> tuple[_State, Array]:
        # Each attempt estimates length scales, the first too, so that this is compiled once.
        x = self.flat.x
        parameters = BarrierParameters(jnp.ones((), x.dtype), has_scales=jnp.array(False))
        unknown = LengthScales(start=x, lengths=x, nominal=x)
        return self.first_state(x, unknown, parameters), jnp.int32(0)

    def run(self, state: _State, budget: Array) -> tuple[_State, Attempt]:
        plan, tol, local = state.plan, self.tol, LengthEstimator()(self.at(state.plan.start))
        known = state.parameters.has_scales
        scales, start = select(known, (state.scales, plan.start), (local, local.start))
        path = BarrierPath(
            self.at(start),
            select(plan.continues, local, scales),
            tol,
            jnp.minimum(self.attempt_steps, budget),
            refining=plan.refining,
            restoring=plan.restoring,
            penalty_factor=state.parameters.penalty_factor,
        )
        end = iterate(path).result
        report = kkt(self.at(end.x), end.multipliers, PathSummary(scales.start, end.furthest), tol)
        stops = jnp.array([Status.STALLED, Status.MAX_STEPS, Status.DEGENERATE_CONSTRAINTS])
        evidence = Evidence(
            converged=(end.status == stops).any() & (report.error <= tol),
            below_precision=past_precision(tol, report.error),
            degenerate_constraints=report.cusp,
        )
        status = classify(evidence, end.status)
        outcome = Outcome(t=end.time, state=end.x, report=report, status=status, steps=end.steps)
        feasible = end.was_feasible | (plan.restoring & (report.feasibility <= tol))
        return state._replace(scales=scales, met_constraints=feasible), Attempt(outcome)

    def next_parameters(self, state: _State, attempt: Attempt) -> BarrierParameters:
        infeasible = attempt.end.status == Status.INFEASIBLE
        growth = jnp.where(infeasible, by_precision(*self.penalty_growth), 1)
        return BarrierParameters(state.parameters.penalty_factor * growth, jnp.array(True))
