"""The evidence about a trajectory that has ended, from which `classify` gives its status."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._types import Real
from ..networks import AbstractNetwork
from ..numerics import largest
from ..problems.optimality import Report, disagreement, typical_size
from ._classify import Evidence, classify, past_precision
from ._convergence_tests import Check
from ._flow import Flow, total
from ._loop import Progress
from ._status import Status


@dataclass(frozen=True)
class Diagnosis:
    """For a run that ends in a convergence test."""

    network: AbstractNetwork
    flow: Flow
    tol: Real
    rest: float = 1e-2
    """A run is at rest if ‖ẏ‖·t is under this fraction of the distance that is left."""
    x_growth: float = 1e3
    """With this growth in x, a failure is a divergence. No network overshoots as far."""
    f_growth: float = 1e8
    """The same for f."""

    def status(self, last: Progress, end: Check, not_a_minimum: Array | bool = False) -> Array:
        stop, report, tol = last.status, end.report, self.tol
        flat = self.network.judged(last.t, self.flow.state(last.y))[0]
        first = self.network.judged(0.0, self.flow.state(self.flow.start))[0]
        grown = largest(flat.x) > self.x_growth * largest(typical_size(first.x))
        grown |= jnp.abs(flat.f(flat.x)) > self.f_growth * (1 + jnp.abs(first.f(first.x)))
        finite = flat.is_defined(flat.x) & jnp.isfinite(report.scale + report.feasibility)
        violated, velocity = report.feasibility > tol, self.flow.field(last.t, last.y)
        at_rest = jnp.abs(velocity).sum() * last.t < self.rest * largest(report.step.x)
        at_rest &= (stop == Status.UNFINISHED) & (report.stationarity <= tol**0.5)
        faults = Evidence(
            step_too_long=self._step_too_long(last),
            disagreeing=self._disagreeing(last, report, velocity),
            # The state diverged and x did not, so it was the multipliers.
            infeasible=(stop == Status.DIVERGED) & ~grown & violated,
            diverged=(stop == Status.SINGULAR) & grown,
            not_finite=~finite,
            below_precision=past_precision(tol, report.error),
            degenerate_constraints=report.cusp,
            at_rest_infeasible=((stop == Status.STALLED) | at_rest) & violated,
        )
        # A run that is within `tol` but still moving has no fault but the reason that it stopped.
        stop = jnp.where(report.error <= tol, stop, classify(faults, stop))
        return classify(Evidence(converged=end.converged, not_a_minimum=not_a_minimum), stop)

    def _step_too_long(self, last: Progress) -> Array | bool:
        if (now := self.network.overshoots(last.t, self.flow.state(last.y))) is None:
            return False
        at_start = self.network.overshoots(0 * last.t, self.flow.state(self.flow.start))
        assert at_start is not None
        failed = (last.status == Status.SINGULAR) | (last.status == Status.DIVERGED)
        return now | (at_start & failed)

    def _disagreeing(self, last: Progress, report: Report, velocity: Array) -> Array | bool:
        state = self.flow.state(last.y)
        if (copies := self.network.copies(state)) is None:
            return False
        gaps = disagreement(self.network.judged(last.t, state)[0], copies)
        slow = largest(velocity) * last.t < self.rest * largest(gaps)
        at_rest = (last.status == Status.STALLED) | ((last.status == Status.UNFINISHED) & slow)
        return at_rest & (gaps > self.tol * report.lengths).any()


def start_faults(network: AbstractNetwork, state: PyTree, refused: Array) -> Evidence:
    """Why a trajectory cannot even begin."""
    return Evidence(
        bad_start=~jnp.isfinite(total(jnp.abs, network.output(state))),
        refused=refused,
        singular=~jnp.isfinite(total(jnp.abs, network(jnp.zeros(()), state, None))),
    )


def path_status(
    network: AbstractNetwork,
    first: PyTree,
    last: PyTree,
    faults: Evidence,
    finished: Array,
    out_of_steps: Array,
    growth: float = 1e6,
) -> Array:
    """For a run that had only to reach a final time. `faults` are its `start_faults`.

    One that failed after ‖y‖² had grown by the factor `growth` was diverging.
    """
    began = jnp.logical_not(faults.singular)
    grown = began & ~(total(jnp.square, last) < growth * (1 + total(jnp.square, first)))
    singular = ~began | ~out_of_steps
    overshoots = network.overshoots(jnp.zeros(()), first)
    evidence = faults._replace(
        finished=began & finished,
        step_too_long=False if overshoots is None else overshoots & (grown | singular),
        diverged=grown,
        singular=singular,
        out_of_steps=out_of_steps,
    )
    return classify(evidence)
