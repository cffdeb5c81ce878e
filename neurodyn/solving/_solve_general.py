"""The restart strategy for a general nonlinear problem, which two solvers share.

The strategy is our own. Until some attempt has found a KKT point:

- A run that was only slow or inexact is continued, with new length scales.
- After any other failure, the next run starts near the user's start, off any symmetry.
- After iterates that diverged and were never feasible, a feasibility restoration phase follows. An
  infeasible problem can have a ray of descent too, so only a feasible point shows unboundedness.

After a saddle or a maximum, runs start a short way along a direction of negative curvature, in
pairs to its two sides. After a kink with a lower point beside it, the next starts at that point.
"""

import abc
import dataclasses
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array

from ..integrate import RUNNING, Evidence, Outcome, Status, classify
from ..numerics import machine_eps, select
from ..problems import Flat, Vector, rounded
from ..problems.optimality import DEGENERATE, MINIMUM, ULPS, UNKNOWN, curvature
from ._driver import AbstractSolver, Attempt, History
from ._length_scales import LengthScales
from ._saddle import SaddleEscape, scrambled_direction

Parameters = TypeVar("Parameters")


@dataclasses.dataclass(frozen=True)
class RestartOptions:
    escape: SaddleEscape = SaddleEscape()
    degenerate_tries: int = 2
    """The tries of the escape from a degenerate point, where no direction of descent is known."""
    short_length: float = 1e-3
    """Length scales under this fraction of the nominal ones come from a start beside a degenerate
    point. The second pair of escapes then uses the nominal ones."""
    max_attempts: int = 14
    """Enough for every allowed failure, and for the escape from more than one saddle."""
    offset: float = 0.01
    """After a failure, the start is moved by this fraction of a length scale."""
    offset_growth: float = 4.0
    """The factor on that for each earlier failure."""


class Plan(NamedTuple):
    """How an attempt is to be made."""

    start: Vector
    continues: Array
    """Whether the start is where the last attempt ended."""
    refining: Array
    """Whether that attempt stalled, and this one is to aim at a finer tolerance."""
    restoring: Array
    """Whether this is the feasibility restoration phase."""
    within_bounds: Array
    """Whether the functions must never be evaluated outside the bounds."""


class RestartState(NamedTuple, Generic[Parameters]):
    plan: Plan
    parameters: Parameters
    """The method's own, such as a penalty parameter."""
    scales: LengthScales
    """Those at the user's start."""
    failures: Array
    last_objective: Array
    was_feasible: Array
    """Whether any attempt before the latest is known to have met the constraints."""
    met_constraints: Array
    """The same for the latest."""
    done: Array


class AbstractLocalSolver(AbstractSolver[RestartState[Parameters]]):
    """A local method, with restarts. The state of an attempt's outcome is x, as one vector."""

    options = RestartOptions()
    max_failures: int
    refines: bool = False
    """Whether the method has a refining mode."""
    counts_slow_runs: bool = True
    """Whether a run that used up its steps is a failure. If not, only `max_steps` ends those."""

    def __init__(self, flat: Flat, tol: Array, max_steps: Array) -> None:
        self.flat, self.tol, self.max_steps = flat, tol, max_steps

    @abc.abstractmethod
    def run(
        self, state: RestartState[Parameters], budget: Array
    ) -> tuple[RestartState[Parameters], Attempt]:
        """Run the method, apply the KKT test, and set `met_constraints`."""

    @abc.abstractmethod
    def next_parameters(self, state: RestartState[Parameters], attempt: Attempt) -> Parameters:
        """The method's parameters after this attempt."""

    def first_state(
        self, start: Vector, scales: LengthScales, parameters: Parameters
    ) -> RestartState[Parameters]:
        no = jnp.array(False)
        return RestartState(
            plan=Plan(start=start, continues=no, refining=no, restoring=no, within_bounds=no),
            parameters=parameters,
            scales=scales,
            failures=jnp.int32(0),
            last_objective=jnp.zeros((), start.dtype),
            was_feasible=no,
            met_constraints=no,
            done=no,
        )

    def at(self, x: Vector) -> Flat:
        return Flat(self.flat.problem, self.flat.unravel(x))

    def step(
        self, state: RestartState[Parameters], budget: Array
    ) -> tuple[RestartState[Parameters], Attempt]:
        state, attempt = self.run(state, budget)
        end, here = attempt.end, self.at(attempt.end.state)
        shape = curvature(rounded(here, attempt.kink_width), end.report)
        # Far away, rounding can pass for a zero gradient, but not for a strict minimum.
        far = (end.status == Status.UNBOUNDED) | (end.status == Status.DIVERGED)
        converged = far & (end.report.error <= self.tol) & (shape.kind == MINIMUM)
        status = classify(Evidence(converged=converged), end.status)
        solved = status == Status.SOLVED
        attempt = attempt._replace(
            end=end._replace(status=status),
            curvature=shape._replace(kind=jnp.where(solved, shape.kind, UNKNOWN)),
            objective=here.f(here.x),
        )
        return state._replace(met_constraints=state.met_constraints | solved), attempt

    def rejects(self, kind: Array) -> Array:
        return _rank(kind) == 0

    def is_better(
        self, state: RestartState[Parameters], attempt: Attempt, history: History
    ) -> Array:
        """Unboundedness beats a solution, a lower solution a higher one, and that any failure."""
        new, old = attempt.end, history.best.end
        (kind, f), (old_kind, old_f) = _kind_and_value(attempt), _kind_and_value(history.best)
        solved, had_solved = new.status == Status.SOLVED, old.status == Status.SOLVED
        margin = self.tol * jnp.minimum(new.report.scale, old.report.scale)
        margin += ULPS * machine_eps() * jnp.abs(f)
        # Where rounding hides the difference in f, the curvature decides.
        lower = f <= old_f + jnp.where(_rank(kind) > _rank(old_kind), margin, -margin)
        informative = self._is_better_failure(new, old, state.was_feasible)
        better = jnp.where(had_solved, solved & lower, solved | informative)

        # A saddle is no solution, so it competes by its value with a failure that is feasible.
        kkt_kind, failure = select(had_solved, (old_kind, new), (kind, old))
        by_value = (had_solved != solved) & self.rejects(kkt_kind)
        by_value &= failure.report.feasibility <= self.tol
        better = jnp.where(by_value, f < old_f - margin, better) | (new.status == Status.UNBOUNDED)
        infeasible = (new.status == Status.INFEASIBLE) & ~state.met_constraints
        return jnp.where(state.plan.restoring, infeasible, better)

    def _is_better_failure(self, new: Outcome, old: Outcome, was_feasible: Array) -> Array:
        """Whether the new failure is nearer to a solution, or explains why there is none."""
        explained = (old.status == Status.INFEASIBLE) | (
            old.status == Status.DEGENERATE_CONSTRAINTS
        )
        nearer = (new.report.error < old.report.error) & (~explained | (new.status == old.status))
        explains = (new.status == Status.INFEASIBLE) & (old.report.feasibility > self.tol)
        return nearer | (explains & ~was_feasible)

    def restart(
        self, state: RestartState[Parameters], attempt: Attempt, history: History
    ) -> RestartState[Parameters]:
        status, best = attempt.end.status, history.best
        slow = (status == Status.MAX_STEPS) & (not self.counts_slow_runs)
        failed = (status != Status.SOLVED) & ~slow
        failures, plan = state.failures + failed, self._next_plan(state, attempt, history)
        has_steps = history.steps < self.max_steps
        # Past `max_attempts`, a run may go on if it is only slow, or if continuing it lowers f.
        f, last = _kind_and_value(attempt)[1], state.last_objective
        falling = f < last - ULPS * machine_eps() * jnp.abs(last)
        progressing = (best.end.status == Status.MAX_STEPS) & (attempt.end.steps > 0)
        progressing |= plan.continues & state.plan.continues & falling
        progressing &= not self.counts_slow_runs
        done = (failures >= self.max_failures) | ~has_steps
        done |= (history.attempts >= self.options.max_attempts) & ~progressing
        done |= self._is_final(state.scales, history) | _is_conclusive(attempt.end, history)

        was_feasible = state.was_feasible | state.met_constraints
        diverged = (status == Status.UNBOUNDED) | (done & (best.end.status == Status.DIVERGED))
        restoring = diverged & ~was_feasible & has_steps
        return state._replace(
            plan=plan._replace(restoring=restoring),
            parameters=self.next_parameters(state, attempt),
            failures=failures,
            last_objective=f,
            was_feasible=was_feasible,
            done=(done & ~restoring) | state.plan.restoring,
        )

    def _next_plan(
        self, state: RestartState[Parameters], attempt: Attempt, history: History
    ) -> Plan:
        o, end, scales, bounds = self.options, attempt.end, state.scales, self.flat.bounds()
        solved = history.best.end.status == Status.SOLVED
        inexact = (end.status == Status.STALLED) & ~state.plan.refining & ~solved
        continues = inexact | ((end.status == Status.MAX_STEPS) & ~solved)
        direction = scrambled_direction(scales.start.size, history.attempts - 1)
        offset = o.offset * o.offset_growth**state.failures * direction
        start = jnp.where(continues, end.state, scales.start + offset * scales.lengths)
        start = jnp.clip(jnp.where(solved, self._escape(scales, history), start), *bounds)

        # If the attempt ended on a kink with a lower point beside it, the next starts there.
        assert attempt.curvature is not None
        lower_point = end.state + attempt.curvature.descent
        return state.plan._replace(
            start=jnp.where(attempt.curvature.off_a_kink, lower_point, start),
            continues=continues,
            refining=self.refines & inexact,
            within_bounds=state.plan.within_bounds | left_the_domain(end),
        )

    def _escape(self, scales: LengthScales, history: History) -> Vector:
        """A start beside the best KKT point."""
        o, best, number = self.options, history.best, history.since_best
        assert best.curvature is not None
        lengths = scales.at(best.end.state)
        short = (number >= 2) & (lengths < o.short_length * scales.nominal)
        lengths = jnp.where(short, scales.nominal, lengths)
        return best.end.state + o.escape.perturbation(best.curvature.descent, lengths, number)

    def _is_final(self, scales: LengthScales, history: History) -> Array:
        """Whether the best is a strict minimum, or a KKT point that no escape has bettered."""
        o, end, kind = self.options, history.best.end, _kind_and_value(history.best)[0]
        short = (scales.at(end.state) < o.short_length * scales.nominal).any()
        tries = jnp.where((kind == DEGENERATE) & ~short, o.degenerate_tries, o.escape.tries)
        return (kind == MINIMUM) | ((end.status == Status.SOLVED) & (history.since_best >= tries))

    def terminate(self, state: RestartState[Parameters]) -> Array:
        return state.done

    def finish(self, state: RestartState[Parameters], history: History) -> Attempt:
        """The best attempt's status stands, unless the others contradict it."""
        end, status = history.best.end, history.best.end.status
        unproved = (status == Status.UNBOUNDED) & ~state.was_feasible
        stopped = (status == Status.INFEASIBLE) & state.was_feasible
        stopped |= (status == Status.STALLED) | (status == Status.MAX_STEPS)
        # A last step that leaves x where it was is not counted.
        spent = history.steps + 1 >= self.max_steps
        # Such a status is dropped. It becomes "max steps" only if the whole budget was spent.
        evidence = Evidence(diverged=unproved, stalled=stopped & ~spent, out_of_steps=stopped)
        status = classify(evidence, jnp.where(unproved | stopped, RUNNING, status))
        return history.best._replace(
            end=end._replace(state=self.flat.unravel(end.state), status=status)
        )


def left_the_domain(end: Outcome) -> Array:
    return (end.status == Status.SINGULAR) | (end.status == Status.NOT_FINITE)


def _kind_and_value(attempt: Attempt) -> tuple[Array, Array]:
    assert attempt.curvature is not None and attempt.objective is not None
    return attempt.curvature.kind, attempt.objective


def _rank(kind: Array) -> Array:
    """2 for a strict minimum, 1 for a point that may be a minimum, and otherwise 0."""
    return 2 * (kind == MINIMUM) + (kind == DEGENERATE)


def _is_conclusive(end: Outcome, history: History) -> Array:
    """Whether no other attempt could end otherwise."""
    final = jnp.array([Status.UNBOUNDED, Status.BAD_START, Status.LOW_PRECISION])
    at_once = (end.status == Status.NOT_FINITE) & (end.steps == 0) & (history.attempts == 1)
    return (end.status == final).any() | at_once
