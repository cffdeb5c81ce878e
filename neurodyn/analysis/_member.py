"""All that is learnt from one start, in one compiled function."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..integrate._run import Settings, default_tol, first_state, run
from ..integrate._solve import settling
from ..integrate._status import Status
from ..integrate._stepper import Progress, Stepper
from ..networks._base import AbstractNetwork
from ..numerics._arrays import by_precision, float_type, select
from ..problems._kkt import pack
from . import _rates
from ._energy import Claim, Energy, Finding, needs_equilibrium


class Member(NamedTuple):
    """The last four are None without diagnostics."""

    x: PyTree
    state: PyTree
    t: Any
    objective: Any
    status: Any
    error: Any
    steps: Any
    violation: Any
    report: Any
    """The verdict's whole report, as one vector."""
    rate: Any
    predicted_rate: Any
    decay: Any
    finding: Any


class _Diagnostics:
    """Watches the speed and the energy."""

    def __init__(self, energy: Energy, stepper: Stepper) -> None:
        self.energy, self.stepper = energy, stepper
        self.glance = stepper.flow.adapt(energy.glance)

    def start(self) -> tuple:
        zero, count = jnp.zeros((), float_type()), jnp.zeros((), jnp.int32)
        blank = Finding(
            zero - jnp.inf, jnp.array(False), zero, self.stepper.flow.start, count, count
        )
        return _rates.no_marks(), blank

    def update(self, notes: tuple, before: Progress, after: Progress) -> tuple:
        marks, found = notes
        t, y = before.t, before.y
        believed = _rates.above_noise(self.stepper, before, after)
        when, velocity = t, self.stepper.flow.field(t, y)
        if not self.stepper.explicit:
            # A stiff field magnifies the error in y, so the step itself is the better measure.
            when = (t + after.t) / 2
            velocity = (after.y - y) / (after.t - t)
        floor = jnp.zeros_like(t)
        if self.energy.network.problem.time_varying:
            # The optimum moves, so the speed never falls. The energy is the error's square.
            velocity = jnp.sqrt(self.energy.value(t, self.stepper.flow.state(y)))
            when, floor = t, 1e3 * self.stepper.rtol
        if (width := self.energy.network.kink_width(t)) is not None:
            # The narrowing kink drags x along. That motion, and the weight's, is not convergence.
            narrowing = jax.grad(self.energy.network.kink_width)(t)
            floor = 30 * (width + jnp.abs(narrowing))
            velocity = self.energy.network.output(self.stepper.flow.state(velocity))
        marks = _rates.mark(marks, when, velocity, believed, floor)
        change, applies, suspect = self.glance(t, y)
        seen = after.t > t
        worse = (suspect & ~found.violated) | ((suspect == found.violated) & (change > found.worst))
        latest = select(seen & applies & worse, (change, suspect, t, y), found[:4])
        counts = found.checked + (seen & applies), found.left_out + (seen & ~applies)
        return marks, Finding(*latest, *counts)

    def finish(self, notes: tuple) -> tuple:
        marks, found = notes
        state = self.stepper.flow.state(found.state)
        violated = found.violated & self.energy.violated(found.t, state)
        return marks, found._replace(state=state, violated=violated)


def find_equilibrium(network: AbstractNetwork, state: PyTree) -> tuple[PyTree, Array, Array]:
    """The limit from this state, a bound on its error (infinite if none was found), and when."""
    tol = default_tol(network)
    end = run(network, state, jnp.array(False), settling(network, state, tol, jnp.int32(5_000)))
    error = 100 * end.report.error + by_precision(1e-12, 1e-5)
    return end.state, jnp.where(end.status == Status.SOLVED, error, jnp.inf), end.t


def energy_from(network: AbstractNetwork, claim: Claim, state: PyTree) -> Energy:
    if needs_equilibrium(network, claim, state):
        return Energy(network, claim, *find_equilibrium(network, state)[:2])
    return Energy(network, claim)


def member(network: AbstractNetwork, settings: Settings, claim: Claim | None, x0: PyTree) -> Member:
    state, refused = first_state(network, x0)
    watch = None
    if claim is not None:
        energy = energy_from(network, claim, state)
        watch = lambda stepper: _Diagnostics(energy, stepper)
    end = run(network, state, refused, settings, watch)
    flat = network.judged(end.t, end.state)[0]
    rate = predicted = decay = finding = None
    if claim is not None:
        marks, finding = end.notes
        near = end.report.error <= settings.tol**0.5
        # A failed start may hold NaN, on which LAPACK can be slow or noisy.
        limit = select(jnp.isfinite(ravel_pytree(end.state)[0]).all(), end.state, state)
        predicted = jnp.where(near, network.predicted_rate(end.t, state, limit), jnp.nan)
        rate, decay = _rates.fit(marks, predicted)
        ended = jnp.isin(
            end.status, jnp.array([Status.DIVERGED, Status.SINGULAR, Status.NOT_FINITE])
        )
        rate, decay = select(ended, (jnp.nan, jnp.int8(_rates.UNMEASURED)), (rate, decay))
    x, status = network.output(end.state), end.status.astype(jnp.int8)
    common = (x, end.state, end.t, flat.f(flat.x), status, end.report.error, end.steps)
    return Member(*common, flat.violation(), pack(end.report), rate, predicted, decay, finding)
