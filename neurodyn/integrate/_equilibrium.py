"""Following a network to its limit, as fast as possible and with no regard for the path."""

from dataclasses import dataclass, replace

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._types import Integer, Real
from ..networks import AbstractNetwork
from ..numerics import by_precision, machine_eps
from ._rodas import Rodas4
from ._run import Settings, default_tol, run_network
from ._solvers import is_stiff
from ._status import Status
from ._tolerance import ROUNDINGS, RTOL_PER_TOL


@dataclass(frozen=True)
class LimitOptions:
    """The solver and the tolerances for a run of which only the limit matters."""

    rosenbrock_states: int = 150
    """Every flow is stiff near its limit, so Rodas4 is faster up to this many states."""
    rough_rtol: float = 1e-4
    """Rodas4 lands on a stiff network's limit however roughly it follows the path."""
    rough_atol: tuple[float, float] = (1e-7, 1e-5)
    """Its absolute tolerance then, in float64 and in float32."""
    undamped_fraction: float = 3e-5
    """A local error of this fraction of each step's length does not make an orbit decay."""
    damping_fraction: float = 0.1
    """One of this fraction does, and so finds the equilibrium inside the orbit."""
    steps: int = 5_000
    """An implicit run that converges at all does so in far fewer steps."""
    state_error: float = 100
    """The KKT error measures x alone. This multiple of it bounds the error of the whole state."""


_OPTIONS = LimitOptions()


def settings_for_limit(
    network: AbstractNetwork,
    state: PyTree,
    tol: Real,
    max_steps: Integer,
    solver: diffrax.AbstractSolver | None = None,
) -> Settings:
    """Settings for reaching the limit."""
    size = sum(leaf.size for leaf in jax.tree.leaves(state))
    if solver is None and size <= _OPTIONS.rosenbrock_states:
        solver = Rodas4()
    rtol, atol, fraction = _OPTIONS.rough_rtol, by_precision(*_OPTIONS.rough_atol), None
    if not (is_stiff(network) and (solver is None or isinstance(solver, Rodas4))):
        # An explicit solver oscillates within its tolerance, and a conserved quantity drifts by it.
        rtol = atol = jnp.maximum(RTOL_PER_TOL * tol, ROUNDINGS * machine_eps())
        # Networks with no matrix oscillate, or cross a kink for each of very many variables.
        fraction = _OPTIONS.undamped_fraction if network.matrix_free else 0.0
    return Settings(
        t1=None,
        tol=tol,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
        solver=solver,
        step_fraction=fraction,
    )


def find_equilibrium(network: AbstractNetwork, state: PyTree) -> tuple[PyTree, Array, Array]:
    """The limit from this state, a bound on its error (infinite if none was found), and when."""
    tol = default_tol(network)
    settings = replace(
        settings_for_limit(network, state, tol, jnp.int32(_OPTIONS.steps)), unrolled=True
    )
    if network.matrix_free and isinstance(settings.solver, Rodas4):
        settings = replace(settings, step_fraction=_OPTIONS.damping_fraction)
    end = run_network(network, state, jnp.array(False), settings)
    error = _OPTIONS.state_error * end.report.error
    return end.state, jnp.where(end.status == Status.SOLVED, error, jnp.inf), end.t
