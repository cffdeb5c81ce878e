"""A study's program for one start: its end point, its rate and the check of its energy."""

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from ..batching import RunRecord, record_of
from ..integrate import (
    AbstractStepper,
    Flow,
    Observer,
    Outcome,
    Settings,
    Status,
    first_state,
    run_network,
)
from ..lyapunov import DecreaseCondition, EnergyObserver, energy_from
from ..networks import AbstractNetwork, has_energy
from ..numerics import largest, machine_eps, ratio
from ..problems.optimality import pack
from ._growing_runs import growth_observer
from .rates import SpeedObserver, TrackingErrorObserver, fit_rate

# A Newton step covers 1/(p − 1) of the distance to a minimum like xᵖ, so this allows for p ≤ 11.
_NEWTON_STEPS_AWAY = 10
# Two runs to one point may end this many roundings apart.
_END_ULPS = 16


def rate_observer(
    network: AbstractNetwork, flow: Flow, stepper: AbstractStepper, settings: Settings
) -> Observer:
    """It follows the speed; or, if the answer moves, the tracking error that the energy gives."""
    if network.problem.time_varying:
        energy = energy_from(network, DecreaseCondition(), flow.state(flow.start))
        return TrackingErrorObserver(energy, flow, settings.rtol)
    return SpeedObserver(network, flow, stepper)


def measure_start(
    network: AbstractNetwork, settings: Settings, condition: DecreaseCondition | None, x0: PyTree
) -> RunRecord:
    """With no `condition` there are no diagnostics."""
    state, refused = first_state(network, x0)
    if condition is None:
        return measured(network, run_network(network, state, refused, settings), settings)
    energy = energy_from(network, condition, state) if has_energy(network) else None

    def observe(flow: Flow, stepper: AbstractStepper) -> tuple[Observer, ...]:
        check = Observer() if energy is None else EnergyObserver(energy, flow)
        rate = rate_observer(network, flow, stepper, settings)
        return rate, check, growth_observer(network, flow)

    end = run_network(network, state, refused, settings, observe)
    reading, finding, growth = end.observations
    rate, tail = fit_rate(reading, end.status == Status.SOLVED)
    record = measured(network, end, settings)
    return record._replace(rate=rate, tail=tail, finding=finding, growth=growth)


def measured(network: AbstractNetwork, end: Outcome, settings: Settings) -> RunRecord:
    """The record of this end, with its accuracy."""
    record, report = record_of(network, end, settings), end.report
    x, lengths, step = ravel_pytree(record.x)[0], report.lengths, report.step.x
    rounding = _END_ULPS * machine_eps() * jnp.abs(x)
    remaining = _NEWTON_STEPS_AWAY * jnp.maximum(report.error, largest(ratio(step, lengths)))
    # Smoothing a kink moves the minimum by the square root of what it adds to f.
    least = settings.tol if network.kink_width(0.0) is None else jnp.sqrt(settings.tol)
    shorter = lengths if settings.spread is None else jnp.minimum(lengths, settings.spread)
    resolution = least * shorter + rounding
    return record._replace(
        report=pack(report),
        scale=report.scale,
        lengths=lengths,
        radius=(remaining + least) * lengths + rounding,
        resolution=resolution,
        looseness=largest(remaining * lengths / resolution),
        limit=x + step,
    )
