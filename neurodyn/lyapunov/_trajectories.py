"""One run of a network, with the decrease condition tested along it."""

from jaxtyping import PyTree

from ..batching import RunRecord, record_of
from ..integrate import Settings, find_equilibrium, first_state, run_network
from ..networks import AbstractNetwork
from ..problems.optimality import pack
from ._energy import DecreaseCondition, Energy, needs_equilibrium
from ._observer import EnergyObserver


def energy_from(network: AbstractNetwork, condition: DecreaseCondition, state: PyTree) -> Energy:
    """The function V, about the equilibrium that `state` converges to if V needs one."""
    if needs_equilibrium(network, condition, state):
        equilibrium, error, _ = find_equilibrium(network, state)
        return Energy(network, condition, equilibrium, error)
    return Energy(network, condition)


def observe_start(
    network: AbstractNetwork, settings: Settings, condition: DecreaseCondition, x0: PyTree
) -> RunRecord:
    """The record of one run, whose `finding` is the `WorstCase` along it."""
    state, refused = first_state(network, x0)
    energy = energy_from(network, condition, state)
    end = run_network(
        network, state, refused, settings, lambda flow, _: [EnergyObserver(energy, flow)]
    )
    return record_of(network, end, settings)._replace(
        report=pack(end.report), finding=end.observations[0]
    )
