"""Ends that are solved, and yet short of their limits.

From far enough off, two close wells look like one flat minimum, and a run may end there. Its limit
is then too uncertain to say which well it belongs to, until Newton's method has refined it.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...batching import RETRY_STATES, chunk_size, end_kinds, map_rows, take, width
from ...integrate import Flow, Outcome, Settings, check_optimality, first_state, is_stiff, position
from ...networks import AbstractNetwork
from ...numerics import dot, largest, lu_solver, machine_eps, select
from ...problems.optimality import KINDS
from .._one_start import measured
from .._record import Measured
from ._attractors import Group
from ._relaxation import displaced

# At a minimum like x⁴ a step gains a factor of 1.5, so this many gain nine digits.
_MOST_STEPS = 50
# Few ends need it at a time, so small chunks waste the least on padding.
_CHUNK = 32
# Two ends may each be this many roundings of the field's terms from the true equilibrium.
_FIELD_ULPS = 4
# The curvature is read at these shares of the way from an end. The last is out of step with a
# lattice of wells.
_STOPS = np.array([0, 0.5, 0.29])
# The kinds of KKT point that a descent stays at.
STABLE = ("minimum", "nash")
# Those that it leaves, unless it starts on their stable manifolds.
_UNSTABLE = ("saddle", "maximum", "not nash")


def _refine(network: AbstractNetwork, settings: Settings, row: tuple) -> Measured:
    """A step is kept only if the next is shorter: Deuflhard's natural monotonicity test."""
    x0, first = row
    origin = position(network, first_state(network, x0)[0])

    def advance(carry: tuple[Measured, Array]) -> tuple[Measured, Array]:
        last, left = carry
        move = last.limit - position(network, last.state)
        state = displaced(network, last.state, move)
        report = check_optimality(network, last.t, state, origin, settings.tol)
        outcome = Outcome(last.t, state, report, last.status, last.steps, None)
        end = measured(network, outcome, settings)
        size = lambda step: largest(step / first.resolution)
        shorter = size(report.step[0]) < size(move)
        return select(shorter, end, last), jnp.where(shorter, left - 1, 0)

    going = lambda carry: (carry[1] > 0) & (carry[0].looseness > 1)
    return jax.lax.while_loop(going, advance, (first, jnp.int32(_MOST_STEPS)))[0]


def refined(
    network: AbstractNetwork, settings: Settings, starts: PyTree, ends: Measured, rows: np.ndarray
) -> Measured:
    """These rows of `ends`, which have no diagnostics, each moved towards its KKT point."""
    chosen = take((starts, ends), rows)
    return map_rows(_refine, (network, settings), chosen, _chunk(network, ends), brief=True)


def _chunk(network: AbstractNetwork, ends: Measured, dense: bool = False) -> int:
    return chunk_size(_CHUNK + 1, width(ends.state), _CHUNK, dense or not network.matrix_free)


def _blur(network: AbstractNetwork, row: tuple) -> Array:
    t, flow = row[0], Flow(network, row[1])
    slopes = jax.jacfwd(lambda y: flow.field(t, y))(flow.start)
    inverse = jax.vmap(lu_solver(slopes), 1, 1)(jnp.eye(flow.size, dtype=slopes.dtype))
    moves = dot(jnp.abs(inverse), dot(jnp.abs(slopes), jnp.abs(flow.start)))
    shown = jax.jacfwd(lambda y: position(network, flow.state(y)))(flow.start)
    blur = _FIELD_ULPS * machine_eps() * dot(jnp.abs(shown), moves)
    return jnp.where(jnp.isfinite(blur), blur, 0)


@eqx.filter_jit
def _has_slopes(network: AbstractNetwork, state: PyTree) -> bool:
    """Compiled only so that it is found once."""
    try:
        jax.jvp(lambda state: network(jnp.zeros(()), state, None), (state,), (state,))
    except (TypeError, ValueError, NotImplementedError):  # A callback, or a rule for reverse mode.
        return False
    return True


def rounding_radii(network: AbstractNetwork, ends: Measured, rows: np.ndarray) -> np.ndarray:
    """How far rounding in the field can move each of these equilibria: Skeel's ε·|J⁻¹|·|J|·|y|.

    It is zero where J is too large to form, or JAX cannot differentiate the field.
    """
    if width(ends.state) > RETRY_STATES or not _has_slopes(network, take(ends.state, (0, ...))):
        return 0 * ends.radius[rows]
    chosen = take((ends.t, ends.state), rows)
    return map_rows(_blur, (network,), chosen, _chunk(network, ends, dense=True), brief=True)


def _displace(network: AbstractNetwork, row: tuple) -> PyTree:
    return displaced(network, *row)


def parted(
    network: AbstractNetwork, ends: Measured, rows: np.ndarray, groups: list[Group]
) -> np.ndarray:
    """Whether the curvature shows each of these ends to be another point than its group's.

    A minimum is no saddle. And between two minima f curves down, as it does halfway between those
    of any quartic, while between two ends that differ only by their errors it does not.
    """
    apart, own = np.zeros(len(rows), bool), _convexity([group.kind for group in groups])
    if not (asked := np.flatnonzero(own)).size:
        return apart
    way = np.stack([groups[i].place for i in asked]) - ends.limit[rows[asked]]
    each = take(ends, np.tile(rows[asked], len(_STOPS)))
    moves = np.concatenate([stop * way for stop in _STOPS], dtype=ends.limit.dtype)
    states = map_rows(_displace, (network,), (each.state, moves), _chunk(network, ends), brief=True)
    kinds = end_kinds(network, each._replace(state=states), np.arange(len(moves)))[0]
    apart[asked] = (_convexity(KINDS)[kinds].reshape(len(_STOPS), -1) == -own[asked]).any(0)
    return apart


def _convexity(kinds: Sequence[str]) -> np.ndarray:
    """1 where f curves up in every direction, −1 where it curves down in some, and otherwise 0."""
    return np.array([(kind in STABLE) - (kind in _UNSTABLE) for kind in kinds], int)


def beside_saddles(
    network: AbstractNetwork,
    settings: Settings,
    runs: Measured,
    groups: list[Group],
    labels: np.ndarray,
) -> np.ndarray:
    """The starts that an explicit solver left short of a saddle or a maximum, to run again.

    In a stiff field its steps can be too short to show that a run is leaving, or even to change x.
    """
    explicit = settings.solver is None and not is_stiff(network)
    if not (explicit and settings.t1 is None and width(runs.state) <= RETRY_STATES):
        return np.zeros(0, int)
    unstable = np.array([group.kind in _UNSTABLE for group in groups] + [False])
    return np.flatnonzero(unstable.take(labels) & (runs.looseness > 1))
