"""The solver for a problem with an operator or a regulariser: operator splitting, with restarts.

Each attempt estimates the steps α afresh, runs an iteration of `_split_steps.py` from where the
last one ended, and applies the KKT test. After a saddle, of the objective or of a player's cost,
the next attempt starts a short way along a direction of descent.
"""

import dataclasses
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..integrate import (
    RUNNING,
    Evidence,
    Outcome,
    Status,
    check_optimality,
    classify,
    is_matrix_free_test,
    past_precision,
    problem_at,
    run_network,
    settings_for_limit,
)
from ..networks import AbstractCorrectedNetwork, AbstractNetwork, Splitting, with_gains
from ..numerics import by_precision, largest
from ..problems import Flat, Vector
from ..problems.optimality import (
    MAXIMUM,
    NOT_NASH,
    SADDLE,
    Report,
    bounded_size,
    curvature,
    typical_size,
)
from ._driver import AbstractSolver, Attempt, History
from ._length_scales import start_in_domain
from ._saddle import SaddleEscape
from ._split_steps import MIN_TIME_STEP, SplitPoint, SplitRun, advance
from ._step_sizes import step_sizes
from ._unbounded import UnboundednessTest


@dataclasses.dataclass(frozen=True)
class SplitOptions:
    escape: SaddleEscape = SaddleEscape()
    unboundedness: UnboundednessTest = UnboundednessTest()
    implicit_steps: int = 15
    """The budget of the first attempt, with implicit steps."""
    explicit_steps: int = 100
    """The same with explicit steps."""
    max_implicit_steps: int = 120
    max_explicit_steps: int = 3_200
    """The budget doubles with each attempt, up to these."""
    margin: float = 1e-2
    """The iteration's tolerance, as a fraction of `tol`. It is multiplied by this again whenever
    the iteration converges and the KKT test fails."""
    error_reduction: float = 0.9
    """An attempt makes progress if it lowers the KKT error to this fraction of the least so far."""
    patience: int = 12
    """This many attempts in a row without progress end the solve."""
    divergence: tuple[float, float] = (1e30, 1e12)
    """Growth in x (float64, float32) that no choice of units explains."""


class SplitState(NamedTuple):
    at: SplitPoint
    rtol: Array
    budget: Array
    least_error: Array
    idle: Array
    """Attempts without progress."""
    escapes: Array
    """How often it has restarted beside a saddle."""
    done: Array


class SplitSolver(AbstractSolver[SplitState]):
    """`network` has the gain `alpha`, and its state is that of a `Splitting`."""

    options = SplitOptions()

    def __init__(self, network: AbstractNetwork, x0: PyTree, tol: Array, max_steps: Array) -> None:
        self.max_steps = max_steps
        self.network, self.tol, self.flat = network, tol, Flat(network.problem, x0)
        self.x0 = start_in_domain(self.flat)
        self.z0, self.unravel = ravel_pytree(network.init(self.flat.unravel(self.x0)))
        self.matrix_free = is_matrix_free_test(network, self.flat)

    def splitting(self, z: Vector) -> Splitting:
        return Splitting(self.network.problem, self.unravel(z))

    def with_steps(self, alpha: Vector) -> AbstractNetwork:
        return with_gains(self.network, dict(alpha=alpha))

    def init(self) -> tuple[SplitState, Array]:
        o, no, zero = self.options, jnp.array(False), jnp.int32(0)
        z, one = self.z0, jnp.ones((), self.z0.dtype)
        state = SplitState(
            at=SplitPoint(z=z, t=0 * one, h=one, steps=zero, converged=no, furthest=z),
            rtol=o.margin * self.tol * one,
            budget=jnp.int32(o.explicit_steps if self.matrix_free else o.implicit_steps),
            least_error=jnp.inf * one,
            idle=zero,
            escapes=zero,
            done=no,
        )
        return state, zero

    def step(self, state: SplitState, budget: Array) -> tuple[SplitState, Attempt]:
        o, origin, rotates = self.options, self.flat.x, self.network.problem.can_rotate
        field = lambda z, alpha: ravel_pytree(self.with_steps(alpha)(0.0, self.unravel(z), None))[0]
        run = SplitRun(
            splitting=self.splitting,
            field=field,
            extragradient=isinstance(self.network, AbstractCorrectedNetwork),
            first=state.at,
            alpha=step_sizes(self.splitting(state.at.z), origin),
            origin=self.z0,
            rtol=state.rtol,
            descent_only=(state.escapes > 0) | (not rotates),
            max_steps=jnp.minimum(state.budget, budget),
        )
        at = advance(run, self.matrix_free)
        last, furthest = self.unravel(at.z), at.furthest if rotates else None
        report = check_optimality(
            self.with_steps(run.alpha), at.t, last, origin, self.tol, furthest
        )

        idle = jnp.where(report.error < o.error_reduction * state.least_error, 0, state.idle + 1)
        out_of_steps = at.steps >= budget
        status = self._status(at.z, report, (idle >= o.patience) & ~out_of_steps, out_of_steps)
        end = Outcome(t=at.t, state=last, report=report, status=status, steps=at.steps)
        shape = curvature(problem_at(self.network, at.t, last), report, status == Status.SOLVED)
        least = jnp.fmin(state.least_error, report.error)
        return state._replace(at=at, idle=idle, least_error=least), Attempt(end, curvature=shape)

    def _status(self, z: Vector, report: Report, stalled: Array, out_of_steps: Array) -> Array:
        """RUNNING if another attempt may help."""
        o, first, here, tol = self.options, self.flat, self.splitting(z), self.tol
        diverged = largest(here.flat.x) > by_precision(*o.divergence) * largest(
            typical_size(first.x)
        )
        # An operator's objective is NaN, which fails this test.
        falls = o.unboundedness.along_chord(first.objective, self.x0, here.flat.x)
        evidence = Evidence(
            bad_start=~jnp.isfinite(first.x).all(),
            converged=report.error <= tol,
            unbounded=diverged & falls & (report.feasibility <= tol**0.5),
            diverged=diverged,
            not_finite=~jnp.isfinite(jnp.sum(here.operator(z))),
            stalled=stalled,
            out_of_steps=out_of_steps,
            below_precision=past_precision(tol, report.error),
            at_rest_infeasible=stalled & (report.feasibility > tol**0.25),
        )
        return classify(evidence)

    def rejects(self, kind: Array) -> Array:
        return (kind == jnp.array([SADDLE, MAXIMUM, NOT_NASH])).any()

    def is_better(self, state: SplitState, attempt: Attempt, history: History) -> Array:
        """The latest attempt is the best. But only a KKT point or unboundedness beats a saddle."""
        status = attempt.end.status
        return (state.escapes == 0) | (status == Status.SOLVED) | (status == Status.UNBOUNDED)

    def restart(self, state: SplitState, attempt: Attempt, history: History) -> SplitState:
        o, at, best = self.options, state.at, history.best
        assert best.curvature is not None
        running = attempt.end.status == RUNNING
        escapes = ~running & (best.end.status == Status.SOLVED) & self.rejects(best.curvature.kind)
        escapes &= (state.escapes < o.escape.tries) & (history.steps < self.max_steps)
        following = at._replace(
            z=jnp.where(escapes, self._escape(best, state.escapes), at.z),
            h=jnp.where(escapes | (at.h <= MIN_TIME_STEP), 1, at.h),
            steps=jnp.int32(0),
            converged=jnp.array(False),
        )
        most = o.max_explicit_steps if self.matrix_free else o.max_implicit_steps
        return SplitState(
            at=following,
            rtol=jnp.where(at.converged & ~escapes, o.margin * state.rtol, state.rtol),
            budget=jnp.minimum(2 * state.budget, most),
            least_error=jnp.where(escapes, jnp.inf, state.least_error),
            idle=jnp.where(escapes, 0, state.idle),
            escapes=state.escapes + escapes,
            done=~(running | escapes),
        )

    def _escape(self, saddle: Attempt, number: Array) -> Vector:
        """A state beside the saddle. From a kink, the first try is the lower point beside it."""
        here, shape = self.splitting(ravel_pytree(saddle.end.state)[0]), saddle.curvature
        assert shape is not None
        move = self.options.escape.perturbation(shape.descent, bounded_size(here.flat), number)
        move = jnp.where(shape.off_a_kink & (number == 0), shape.descent, move)
        return here.inside(here.z.at[: move.size].add(move))

    def terminate(self, state: SplitState) -> Array:
        return state.done


class IntegratedSplitSolver(SplitSolver):
    """With the user's diffrax solver: one run of the network, with the steps α of the start."""

    restarts = False

    def __init__(
        self,
        network: AbstractNetwork,
        x0: PyTree,
        tol: Array,
        max_steps: Array,
        solver: diffrax.AbstractSolver,
    ) -> None:
        super().__init__(network, x0, tol, max_steps)
        self.solver = solver

    def step(self, state: SplitState, budget: Array) -> tuple[SplitState, Attempt]:
        network = self.with_steps(step_sizes(self.splitting(self.z0), self.flat.x))
        first = self.unravel(self.z0)
        settings = settings_for_limit(network, first, self.tol, budget, self.solver)
        end = run_network(network, first, jnp.array(False), settings, origin=self.flat.x)
        return state, Attempt(end)
