"""One run of a network, with the decrease condition tested along it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..integrate import Settings, find_equilibrium, first_state, run_network
from ..networks import AbstractNetwork
from ..problems.optimality import pack
from ._energy import DecreaseCondition, Energy, WorstCase, needs_equilibrium
from ._observer import EnergyObserver


class ObservedRun(NamedTuple):
    """The end of a run, and the worst case of the decrease condition along it."""

    t: Array
    state: PyTree
    status: Array
    error: Array
    report: Array
    """The report of the optimality test, packed into one vector."""
    finding: WorstCase


def energy_from(network: AbstractNetwork, condition: DecreaseCondition, state: PyTree) -> Energy:
    """The function V, about the equilibrium that `state` converges to if V needs one."""
    if needs_equilibrium(network, condition, state):
        equilibrium, error, _ = find_equilibrium(network, state)
        return Energy(network, condition, equilibrium, error)
    return Energy(network, condition)


def observe_start(
    network: AbstractNetwork, settings: Settings, condition: DecreaseCondition, x0: PyTree
) -> ObservedRun:
    state, refused = first_state(network, x0)
    energy = energy_from(network, condition, state)
    end = run_network(
        network, state, refused, settings, lambda stepper: EnergyObserver(energy, stepper)
    )
    return ObservedRun(
        t=end.t,
        state=end.state,
        status=end.status.astype(jnp.int8),
        error=end.report.error,
        report=pack(end.report),
        finding=end.notes,
    )
