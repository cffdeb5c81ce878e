"""The solver for a convex QP: equilibrate it, run the smoothing Newton method, explain a failure.

Each attempt solves a QP of one shape, so that the method is compiled once. They come in this order:

1. Solve the user's QP.
2. If that nearly passed the KKT test, solve it again as far as rounding allows, magnified if the
   solution is small.
3. Put back the variables that hardly moved. The KKT test measures a variable's error against the
   distance that it travelled, so one that began at its solution passes only if it is exact.
4. Minimise the squared violation. If that is not zero, its multipliers are a Farkas certificate.
5. Look for a feasible ray along which the objective falls, which shows unboundedness.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..compiler import natively
from ..integrate import (
    ROUNDINGS,
    RUNNING,
    SINGLE_FLOOR,
    Evidence,
    Outcome,
    Status,
    classify,
    past_precision,
)
from ..networks import AbstractNetwork
from ..numerics import by_precision, dot, largest, machine_eps, select, svd
from ..problems import (
    Flat,
    Multipliers,
    Problem,
    QuadraticProgram,
    Scales,
    Vector,
    equilibrate,
    is_convex,
)
from ..problems.optimality import kkt
from ._driver import AbstractSolver, Attempt, History, iterate
from ._newton_path import PrimalDualPoint, QPEquations, ScaledQP, SmoothingNewton

T = TypeVar("T")

# The most variables and constraints for a kernel. Bounds do not count.
_MAX_NATIVE = 160


class _Stage(enum.IntEnum):
    SOLVE = 0
    POLISH = 1
    RESET_UNMOVED = 2
    LEAST_VIOLATION = 3
    RAY = 4


@dataclasses.dataclass(frozen=True)
class QPOptions:
    margin: float = 1e-4
    """The method aims at this fraction of `tol`. Its error only resembles the KKT test's, and the
    extra digits cost a step or two."""
    max_slack: float = 1e12
    """No slack is magnified beyond this, so that its square is finite in float32."""
    dependent: float = 1e-5
    """In float32, equilibrated equalities with a singular value under this are dependent."""
    min_singular_value: float = 0.1
    """Any other singular value is raised to this, whose square is far above the ridge."""
    certificate_steps: int = 100
    """The budget of the last two stages. Their QPs are well posed, and take a few dozen steps."""
    certificate_radius: float = 10
    """Farkas's certificate must exclude points up to this multiple of the least violating one."""
    ray_penalty: tuple[float, float] = (1e9, 1e4)
    """The factor (float64, float32) on P in the search for a ray, which forces Pd ≈ 0."""
    ray_curvature: float = 1e-3
    """A ray has no curvature if it is under this even with that factor."""


def is_large_qp(qp: AbstractNetwork | Problem) -> bool:
    """Whether it is a QP that XLA, with LAPACK, solves faster than a kernel does."""
    return isinstance(qp, QuadraticProgram) and qp.q.size + qp.b.size + qp.h.size > _MAX_NATIVE


def qp_kernel(qp: AbstractNetwork | Problem, fn: Callable[[], T]) -> T:
    """`fn()`, which works on this problem and has no derivative; for a QP, as a native kernel.

    A general problem's functions cannot be checked against their native form while they are traced.
    """
    return natively(fn) if isinstance(qp, QuadraticProgram) and not is_large_qp(qp) else fn()


class QPState(NamedTuple):
    stage: Array
    x: Vector
    """The best point so far."""
    size: Array
    """An estimate of the size of the scaled solution."""
    error: Array
    """The method's own error at the end of the last attempt."""
    status: Array


class QPSolver(AbstractSolver[QPState]):
    options = QPOptions()

    def __init__(self, qp: QuadraticProgram, x0: Vector, tol: Array) -> None:
        self.qp, self.x0, self.tol, self.flat = qp, x0, tol, Flat(qp, x0)
        self.scaled, self.scales = _equilibrated(self.flat, qp)
        self.bounded = np.concatenate([self.flat.below, self.flat.above])
        s, self.precondition = self.scaled, self._row_preconditioner()
        self.users = s._replace(A=self.precondition(s.A), b=self.precondition(s.b))
        self.least_violation = s._replace(P=0 * s.P, q=0 * s.q, elasticity=jnp.ones(()))
        # The ray d minimises qᵀd + ½‖d‖² + ½dᵀ(large·P)d over the recession cone.
        self.ray_penalty = by_precision(*self.options.ray_penalty) * s.P
        self.ray = s._replace(P=self.ray_penalty + jnp.eye(x0.size), b=0 * s.b, h=0 * s.h)

    def _row_preconditioner(self) -> Callable[[Array], Array]:
        """A symmetric W such that WA has no small singular values, except for dependent rows.

        In float32 the Newton system's ridge would swamp them, as it does for a chain of dynamics.
        """
        o, A = self.options, self.scaled.A
        if by_precision(True, False) or len(A) < 2:
            return lambda rows: rows
        u, values, _ = svd(A)
        gains = jnp.where(values > o.dependent, jnp.maximum(o.min_singular_value / values, 1), 1)
        return lambda rows: rows + dot(u * (gains - 1)[None, :], dot(u.T, rows))

    def init(self) -> tuple[QPState, Array]:
        evidence = Evidence(
            bad_start=~jnp.isfinite(self.x0).all(),
            not_finite=~jnp.isfinite(sum(jnp.sum(part) for part in self.scaled)),
            not_convex=~is_convex(self.qp.P),
        )
        zero, stage = jnp.zeros((), self.x0.dtype), jnp.int32(_Stage.SOLVE)
        state = QPState(stage=stage, x=self.x0, size=zero, error=zero, status=classify(evidence))
        return state, jnp.int32(0)

    def step(self, state: QPState, budget: Array) -> tuple[QPState, Attempt]:
        o, tol, x0, scales, stage = self.options, self.tol, self.x0, self.scales, state.stage
        first, polish = stage == _Stage.SOLVE, stage == _Stage.POLISH
        reset, users = stage == _Stage.RESET_UNMOVED, stage <= _Stage.RESET_UNMOVED
        least_violation, ray = stage == _Stage.LEAST_VIOLATION, stage == _Stage.RAY

        unit = jnp.where(polish & (state.size > 0), jnp.fmin(state.size, 1), 1)
        qp = select(users, self._in_unit(unit), select(ray, self.ray, self.least_violation))
        target = jnp.maximum(o.margin * tol, ROUNDINGS * machine_eps())
        method = SmoothingNewton(
            equations=QPEquations(qp, self.bounded),
            x0=jnp.where(users, jnp.where(unit < 1, state.x, x0) / scales.x / unit, 0),
            unit=jnp.fmin(1 / scales.x, jnp.where(polish, state.size, jnp.inf)) / unit,
            target=jnp.where(polish | least_violation, 0, target),
            max_steps=jnp.where(users, jnp.where(reset, 0, budget), o.certificate_steps),
        )
        end = iterate(method)

        y = end.best._replace(lam=jnp.where(users, self.precondition(end.best.lam), end.best.lam))
        x, multipliers = self._unscaled(jax.tree.map(lambda part: unit * part, y))
        moved = jnp.abs(state.x - x0) / scales.x
        x = jnp.where(reset, jnp.where(moved < tol * largest(moved), x0, state.x), x)
        multipliers = jax.tree.map(lambda w: jnp.where(reset, 0, w), multipliers)
        report = kkt(Flat(self.qp, x), multipliers, x0, tol)

        violated, accurate = report.feasibility > tol, end.error < tol
        rounding = first & past_precision(tol, report.error) & (end.error < SINGLE_FLOOR)
        evidence = Evidence(
            converged=users & (report.error <= tol),
            infeasible=least_violation & accurate & violated & self._is_farkas(end.best),
            unbounded=ray & accurate & self._is_ray_of_descent(end.best.x),
            stalled=rounding | ray | (least_violation & violated),
            out_of_steps=first & (end.steps >= budget),
            below_precision=rounding,
        )
        status = classify(evidence)
        outcome = Outcome(t=end.time, state=x, report=report, status=status, steps=end.steps)
        return state._replace(error=end.error, status=status), Attempt(outcome)

    def is_better(self, state: QPState, attempt: Attempt, history: History) -> Array:
        lower = attempt.end.report.error < history.best.end.report.error
        return (state.status == Status.INFEASIBLE) | (lower & (state.stage <= _Stage.RESET_UNMOVED))

    def restart(self, state: QPState, attempt: Attempt, history: History) -> QPState:
        best, far_off = history.best.end, (state.stage == _Stage.SOLVE) & (state.error > self.tol)
        return state._replace(
            stage=jnp.where(far_off, jnp.int32(_Stage.LEAST_VIOLATION), state.stage + 1),
            x=best.state,
            size=largest((best.state + best.report.step.x) / self.scales.x),
        )

    def terminate(self, state: QPState) -> Array:
        return state.status != RUNNING

    def finish(self, state: QPState, history: History) -> Attempt:
        """The best point, with the last stage's status. A QP that is refused has no attempt."""
        end = history.best.end
        error = jnp.where(history.attempts == 0, jnp.inf, end.report.error)
        report = end.report._replace(error=error)
        return Attempt(end._replace(state=state.x, report=report, status=state.status))

    def _in_unit(self, unit: Array) -> ScaledQP:
        """The user's QP, with x and the multipliers divided by `unit`."""
        qp = self.users
        h = jnp.minimum(qp.h / unit, jnp.maximum(qp.h, self.options.max_slack))
        return qp._replace(q=qp.q / unit, b=qp.b / unit, h=h)

    def _unscaled(self, y: PrimalDualPoint) -> tuple[Vector, Multipliers]:
        s, w = self.scales, self.flat.split(y.lam, y.u)
        w = Multipliers(eq=w.eq * s.h / s.f, ineq=w.ineq * s.g / s.f, bound=w.bound / s.x / s.f)
        return jnp.clip(y.x * s.x, *self.flat.bounds()), w

    def _is_farkas(self, y: PrimalDualPoint) -> Array:
        """Whether the constraints, weighted by y's multipliers, sum to one that cannot hold."""
        y = y._replace(u=jnp.maximum(y.u, 0))
        rigid = self.least_violation._replace(elasticity=jnp.zeros(()))
        gradient, h, slack = QPEquations(rigid, self.bounded).residuals(y)
        # A variable with small coefficients has to go further to meet the constraints.
        norms = largest(jnp.concatenate([self.scaled.A, self.scaled.G]), 0)
        radius = self.options.certificate_radius * largest(y.x)
        radius /= jnp.where(norms > 0, jnp.minimum(norms, 1), 1)
        return dot(y.lam, h) - dot(y.u, slack) > dot(jnp.abs(gradient), radius)

    def _is_ray_of_descent(self, d: Vector) -> Array:
        straight = dot(d, dot(self.ray_penalty, d)) < self.options.ray_curvature * dot(d, d)
        return straight & (largest(d) > self.tol**0.5 * largest(self.scaled.q))


def _equilibrated(flat: Flat, qp: QuadraticProgram) -> tuple[ScaledQP, Scales]:
    """Fixed variables become equalities, and a row with an infinite side becomes 0 ≤ 1."""
    lower, upper = flat.bounds()
    data, scales = equilibrate(qp.args[0], lower, upper)
    lower, upper = lower / scales.x, upper / scales.x
    h = jnp.concatenate([data.h, -lower[flat.below], upper[flat.above]])
    finite, k = h != jnp.inf, data.h.size
    signs = jnp.concatenate([-jnp.ones(flat.below.size), jnp.ones(flat.above.size)])
    fixing = (flat.fixed[:, None] == np.arange(flat.x.size)).astype(h.dtype)
    scaled = ScaledQP(
        P=data.P,
        q=data.q,
        A=jnp.concatenate([data.A, fixing]),
        b=jnp.concatenate([data.b, lower[flat.fixed]]),
        G=jnp.where(finite[:k, None], data.G, 0),
        signs=jnp.where(finite[k:], signs, 0),
        h=jnp.where(finite, h, 1),
        elasticity=jnp.zeros(()),
    )
    return scaled, scales
