"""Whether a run has converged: to a KKT point of a network's problem, or to an equilibrium."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._types import Real
from ..networks import AbstractNetwork, reads_time
from ..numerics import largest, ratio
from ..problems import Flat, Vector, is_large, rounded
from ..problems.optimality import PathSummary, Report, as_rows, kkt
from ._flow import Flow
from ._loop import AbstractStepper, Progress

# The final time of a run that has none. An implicit solver at rest reaches it in a few dozen steps.
FOREVER = 1e30


def position(network: AbstractNetwork, state: PyTree) -> Vector:
    """The x that a state stands for, as one vector."""
    return ravel_pytree(network.output(state))[0]


def is_matrix_free_test(network: AbstractNetwork, flat: Flat) -> bool:
    """Whether the optimality test, like the network, is to form no matrix."""
    return network.matrix_free and is_large(flat)


def problem_at(network: AbstractNetwork, t: Array, state: PyTree) -> Flat:
    """The problem as the optimality test sees it."""
    flat = network.judged(t, state)[0]
    flat.matrix_free = is_matrix_free_test(network, flat)
    return flat


def smoothed_problem_at(network: AbstractNetwork, t: Array, state: PyTree) -> Flat:
    """The problem as the network sees it, which has the derivatives that the user's may lack."""
    return rounded(problem_at(network, t, state), network.kink_width(t))


def check_optimality(
    network: AbstractNetwork,
    t: Array,
    state: PyTree,
    origin: Vector,
    tol: Real,
    furthest: Array | None = None,
) -> Report:
    """The KKT test at a state of a run that began at x = `origin`. See `Progress.furthest`."""
    flat, guess = network.judged(t, state)
    flat.matrix_free = is_matrix_free_test(network, flat)
    if furthest is not None:
        furthest = position(network, ravel_pytree(state)[1](furthest))
    path = PathSummary(origin, furthest, network.copies(state))
    return kkt(flat, guess, path, jnp.asarray(tol), network.kink_width(t))


class Check(NamedTuple):
    """The result of a convergence test at one point of a run."""

    t: Array
    y: Array
    report: Report
    converged: Array


@dataclass(frozen=True)
class KKTTest:
    """A run has converged if its KKT error is at most `tol`, and it is not just passing through."""

    network: AbstractNetwork
    flow: Flow
    stepper: AbstractStepper
    origin: Vector
    """The x at which the user's run began."""
    tol: Real
    must_rest: bool = True
    """Whether the run must come to rest at its answer, or need only find it."""
    rest_radius: float = 10
    """x is at rest if it moves by less than this many times its distance from the answer. One step
    of a converging run moves it by up to about three times that."""

    def report(self, p: Progress) -> Report:
        state = self.flow.state(p.y)
        return check_optimality(self.network, p.t, state, self.origin, self.tol, p.furthest)

    def __call__(self, p: Progress) -> Check:
        report = self.report(p)
        converged = report.error <= self.tol
        if self.must_rest:
            # Along a set of answers, a huge step magnifies rounding into apparent motion. So a run
            # that has reached the last possible time counts as at rest.
            stays = self._near(p.y, self.stepper.extrapolated(self.flow, p), report)
            converged &= stays | (p.t >= FOREVER)
        return Check(t=p.t, y=p.y, report=report, converged=converged)

    def departed(self, earlier: Check, now: Check) -> Array:
        """Whether the run has since left the point at which it had converged."""
        near = self._near(earlier.y, now.y, earlier.report)
        return self.must_rest & ~now.converged & ~near & (now.report.error < jnp.inf)

    def _near(self, y: Array, other: Array, report: Report) -> Array:
        distance = jnp.maximum(self.tol, largest(ratio(report.step.x, report.lengths)))
        gap = jnp.abs(self._positions(other) - self._positions(y))
        return (gap <= self.rest_radius * distance * report.lengths[None]).all()

    def _positions(self, y: Array) -> Array:
        """A row for x, or for each agent's copy of it: their mean can rest while they part."""
        state = self.flow.state(y)
        copies = self.network.copies(state)
        return position(self.network, state)[None] if copies is None else as_rows(copies)


@dataclass(frozen=True)
class RestTest(KKTTest):
    """A `System` has converged if it rests at a zero of its field.

    With no constraints, the KKT error of the operator −field is the scaled size of the field and of
    the Newton step to its zero. A field that depends on t may vanish only for an instant, as sin t
    does, so it must also vanish at some later times.
    """

    delays: tuple[float, ...] = (0, 0.0137, 0.291, 4.73)
    """The times are t + (1 + t)·delay. No period fits them all."""

    def report(self, p: Progress) -> Report:
        at = lambda t: KKTTest.report(self, p._replace(t=t))
        if not reads_time(self.network, self.flow.state(p.y)):
            return at(p.t)
        reports = jax.lax.map(at, p.t + (1 + p.t) * jnp.array(self.delays, p.t.dtype))
        return jax.tree.map(lambda rows: rows[0], reports)._replace(error=jnp.max(reports.error))
