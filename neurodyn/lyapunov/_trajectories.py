"""Following a Lyapunov claim along the run from one start."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from ..integrate import Settings, find_equilibrium, first_state, run_network
from ..networks import AbstractNetwork
from ..problems.optimality import pack
from ._energy import Claim, Energy, needs_equilibrium
from ._energy_watch import EnergyWatch


class Watched(NamedTuple):
    """How a run ended, and what was seen of the energy on the way."""

    t: Any
    state: PyTree
    status: Any
    error: Any
    report: Any
    """The verdict's whole report, as one vector."""
    finding: Any


def energy_from(network: AbstractNetwork, claim: Claim, state: PyTree) -> Energy:
    if needs_equilibrium(network, claim, state):
        return Energy(network, claim, *find_equilibrium(network, state)[:2])
    return Energy(network, claim)


def watch_start(network: AbstractNetwork, settings: Settings, claim: Claim, x0: PyTree) -> Watched:
    state, refused = first_state(network, x0)
    energy = energy_from(network, claim, state)
    end = run_network(
        network, state, refused, settings, lambda stepper: EnergyWatch(energy, stepper)
    )
    status, report = end.status.astype(jnp.int8), end.report
    return Watched(end.t, end.state, status, report.error, pack(report), end.notes)
