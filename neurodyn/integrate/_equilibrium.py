"""Following a network to its limit, as fast as possible and with no regard for the path."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..networks._base import AbstractNetwork
from ..numerics._arrays import by_precision, machine_eps
from ._rodas import Rodas4
from ._run import Settings, default_tol, run
from ._solvers import is_stiff
from ._status import Status

# Near its limit every flow is stiff, so a Rosenbrock solver wins until its factorisation is dear.
_ROSENBROCK_STATES = 150


def settling(
    network: AbstractNetwork, state: PyTree, tol: Array, max_steps: Array, solver: Any = None
) -> Settings:
    """Settings for reaching the limit."""
    if solver is None and sum(leaf.size for leaf in jax.tree.leaves(state)) <= _ROSENBROCK_STATES:
        solver = Rodas4()
    if is_stiff(network) and (solver is None or isinstance(solver, Rodas4)):
        return Settings(None, tol, 1e-4, by_precision(1e-7, 1e-5), max_steps, solver)
    # An explicit solver hovers at its tolerance, and a conserved quantity drifts by it.
    rtol = jnp.maximum(1e-2 * tol, 20 * machine_eps())
    return Settings(None, tol, rtol, rtol, max_steps, solver)


def find_equilibrium(network: AbstractNetwork, state: PyTree) -> tuple[PyTree, Array, Array]:
    """The limit from this state, a bound on its error (infinite if none was found), and when."""
    tol = default_tol(network)
    end = run(network, state, jnp.array(False), settling(network, state, tol, jnp.int32(5_000)))
    error = 100 * end.report.error + by_precision(1e-12, 1e-5)
    return end.state, jnp.where(end.status == Status.SOLVED, error, jnp.inf), end.t
