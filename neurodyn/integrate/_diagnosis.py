"""The status of a run that has ended."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..networks import AbstractNetwork
from ..numerics import largest, machine_eps
from ..problems.optimality import Report, disagreement, ordinary
from ._classify import past_precision
from ._flow import Flow
from ._settle import Judged
from ._status import Status, first_of
from ._stepper import Progress
from ._tolerance import ROUNDINGS

# A run is still if, at its last speed, all its time would cover this share of the way that is left.
_STILL = 1e-2
# Growth in x, or in f, that makes a failure a divergence. No network overshoots as far.
_GROWN_X, _GROWN_F = 1e3, 1e8
# A KKT error that shows real progress.
_HOPEFUL = 0.1
# Agents disagree only if they differ by this many times the rounding of a step.
_CLEAR = 10


def diagnose(
    network: AbstractNetwork, flow: Flow, last: Progress, end: Judged, tol: Array
) -> Array:
    status, state, report = last.status, flow.state(last.y), end.report
    flat = network.judged(last.t, state)[0]
    begin = network.judged(0.0, flow.state(flow.start))[0]
    speed = jnp.abs(flow.field(last.t, last.y)).sum()
    still = (status == Status.UNFINISHED) & (speed * last.t < _STILL * largest(report.step[0]))
    still = still & (report.stationarity <= tol**0.5)
    grown = (largest(flat.x) > _GROWN_X * largest(ordinary(begin.x))) | (
        jnp.abs(flat.f(flat.x)) > _GROWN_F * (1 + jnp.abs(begin.f(begin.x)))
    )
    value = flat.f(flat.x) if flat.problem.has_objective else jnp.sum(flat.gradient(flat.x))
    broken = ~jnp.isfinite(value + report.scale + report.feasibility)
    collapsed = status == Status.SINGULAR
    stopped = (
        (status == Status.STALLED) | (status == Status.MAX_STEPS) | (status == Status.UNFINISHED)
    )
    cases = [
        ((status == Status.BAD_START) | (status == Status.REFUSED), status),
        (end.settled, Status.SOLVED),
        (report.error <= tol, status),
        *_own_faults(network, flow, last, report, tol),
        (collapsed & grown, Status.DIVERGED),
        ((status == Status.DIVERGED) & ~grown & (report.feasibility > tol), Status.INFEASIBLE),
        (broken & (status != Status.DIVERGED), Status.NOT_FINITE),
        (stopped & past_precision(tol, report.error), Status.LOW_PRECISION),
        (stopped & report.cusp, Status.DEGENERATE_CONSTRAINTS),
        (((status == Status.STALLED) | still) & (report.feasibility > tol), Status.INFEASIBLE),
    ]
    return first_of(cases, status)


def _own_faults(
    network: AbstractNetwork, flow: Flow, last: Progress, report: Report, tol: Array
) -> list[tuple[Array, Status]]:
    """Failures that only some networks can have."""
    state, cases = flow.state(last.y), []
    if (long := network.overshoots(last.t, state)) is not None:
        # A run that is only cut short may be converging in spite of its step.
        first: Any = network.overshoots(0 * last.t, flow.state(flow.start))
        moving = largest(flow.field(last.t, last.y)) * last.t > largest(report.step[0])
        hopeful = (last.status == Status.UNFINISHED) & moving & (report.error < _HOPEFUL)
        broke = (last.status == Status.SINGULAR) | (last.status == Status.DIVERGED)
        cases.append(((long | (first & broke)) & ~hopeful, Status.STEP_TOO_LONG))
    if (copies := network.copies(state)) is not None:
        gaps = disagreement(network.judged(last.t, state)[0], copies)
        resting = largest(flow.field(last.t, last.y)) * last.t < _STILL * largest(gaps)
        resting = (last.status == Status.STALLED) | ((last.status == Status.UNFINISHED) & resting)
        rounding = ROUNDINGS * machine_eps() * largest(last.y)
        apart = (gaps > jnp.maximum(tol * report.lengths, _CLEAR * rounding)).any()
        cases.append((resting & apart, Status.DISAGREEING))
    return cases
