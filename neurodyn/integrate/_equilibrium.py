"""Following a network to its limit, as fast as possible and with no regard for the path."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..networks import AbstractNetwork
from ..numerics import by_precision, machine_eps
from ._rodas import Rodas4
from ._run import Settings, default_tol, run_network
from ._solvers import is_stiff
from ._status import Status
from ._tolerance import HOVER, ROUNDINGS

# Near its limit every flow is stiff, so a Rosenbrock solver wins until its factorisation is dear.
_ROSENBROCK_STATES = 150
# Rodas4 lands on a stiff network's limit however roughly it follows the path.
_ROUGH_RTOL, _ROUGH_ATOL = 1e-4, (1e-7, 1e-5)
# Errors of the first share of each step do not make an orbit decay. Those of the second do.
_FAITHFUL, _DAMPING = 3e-5, 0.1
# An implicit run that settles at all does so in far fewer steps.
_STEPS = 5_000
# The KKT error measures x alone, so the whole state is allowed this multiple of it, and rounding.
_STATE_ERROR, _LEAST_ERROR = 100, (1e-12, 1e-5)


def settings_for_limit(
    network: AbstractNetwork, state: PyTree, tol: Array, max_steps: Array, solver: Any = None
) -> Settings:
    """Settings for reaching the limit."""
    if solver is None and sum(leaf.size for leaf in jax.tree.leaves(state)) <= _ROSENBROCK_STATES:
        solver = Rodas4()
    if is_stiff(network) and (solver is None or isinstance(solver, Rodas4)):
        return Settings(None, tol, _ROUGH_RTOL, by_precision(*_ROUGH_ATOL), max_steps, solver)
    # An explicit solver hovers at its tolerance, and a conserved quantity drifts by it.
    rtol = jnp.maximum(HOVER * tol, ROUNDINGS * machine_eps())
    # These networks ring, or cross a kink for each of very many variables.
    rough = _FAITHFUL if network.matrix_free else 0.0
    return Settings(None, tol, rtol, rtol, max_steps, solver, rough=rough)


def find_equilibrium(network: AbstractNetwork, state: PyTree) -> tuple[PyTree, Array, Array]:
    """The limit from this state, a bound on its error (infinite if none was found), and when."""
    tol = default_tol(network)
    settings = replace(settings_for_limit(network, state, tol, jnp.int32(_STEPS)), unrolled=True)
    if network.matrix_free and isinstance(settings.solver, Rodas4):
        settings = replace(settings, rough=_DAMPING)
    end = run_network(network, state, jnp.array(False), settings)
    error = _STATE_ERROR * end.report.error + by_precision(*_LEAST_ERROR)
    return end.state, jnp.where(end.status == Status.SOLVED, error, jnp.inf), end.t
