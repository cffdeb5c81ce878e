"""All that is learnt from one start, in one compiled function."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..integrate import (
    AdaptiveStepper,
    Observer,
    Outcome,
    Settings,
    Status,
    Stride,
    first_state,
    reported_point,
    run_network,
)
from ..lyapunov import Claim, Energy, EnergyWatch, energy_from
from ..networks import AbstractNetwork
from ..numerics import largest, machine_eps, ratio
from ..problems.optimality import Report, pack
from ._record import Measured
from .rates import Speedometer, TrackingError, fit

# A Newton step is 1/(p − 1) of the way to a minimum like x^p.
_STEPS_AWAY = 10
# Two runs to one point may end this many roundings apart.
_PLACE_ULPS = 16


class _Diagnostics(Observer):
    """Watches the speed and the energy."""

    def __init__(self, energy: Energy, stepper: AdaptiveStepper) -> None:
        moving = energy.network.problem.time_varying
        self.speed: Any = (
            TrackingError(energy, stepper) if moving else Speedometer(energy.network, stepper)
        )
        self.energy = EnergyWatch(energy, stepper)

    def init(self) -> tuple:
        return self.speed.init(), self.energy.init()

    def update(self, notes: tuple, stride: Stride) -> tuple:
        return self.speed.update(notes[0], stride), self.energy.update(notes[1], stride)

    def tolerance(self, notes: tuple) -> Any:
        return self.speed.tolerance(notes[0])

    def wants_more(self, notes: tuple) -> Any:
        return self.speed.wants_more(notes[0])

    def finish(self, notes: tuple) -> tuple:
        return self.speed.finish(notes[0]), self.energy.finish(notes[1])


def measure_start(
    network: AbstractNetwork, settings: Settings, claim: Claim | None, x0: PyTree
) -> Measured:
    state, refused = first_state(network, x0)
    watch = None
    if claim is not None:
        energy = energy_from(network, claim, state)
        watch = lambda stepper: _Diagnostics(energy, stepper)
    end = run_network(network, state, refused, settings, watch)
    result = measured(network, end, settings)
    if claim is None:
        return result
    rate, tail = fit(end.notes[0], end.status == Status.SOLVED)
    return result._replace(rate=rate, tail=tail, finding=end.notes[1])


def measured(network: AbstractNetwork, end: Outcome, settings: Settings) -> Measured:
    flat, report = reported_point(network.judged(end.t, end.state)[0], end), end.report
    x, status = flat.like, end.status.astype(jnp.int8)
    common = (x, end.state, end.t, flat.objective(flat.x), status, report.error, end.steps)
    sizes = (report.scale, report.lengths, *_accuracy(network, flat.x, report, settings))
    return Measured(*common, flat.violation(), pack(report), *sizes, flat.x + report.step[0])


def _accuracy(
    network: AbstractNetwork, x: Array, report: Report, settings: Settings
) -> tuple[Array, Array, Array]:
    """The radius, the resolution and the looseness."""
    lengths, rounding = report.lengths, _PLACE_ULPS * machine_eps() * jnp.abs(x)
    to_go = _STEPS_AWAY * jnp.maximum(report.error, largest(ratio(report.step[0], lengths)))
    # Rounding a kink moves the minimum, by the root of what it adds to f.
    least = settings.tol if network.kink_width(0.0) is None else jnp.sqrt(settings.tol)
    shorter = lengths if settings.spread is None else jnp.minimum(lengths, settings.spread)
    resolution = least * shorter + rounding
    return (to_go + least) * lengths + rounding, resolution, largest(to_go * lengths / resolution)
