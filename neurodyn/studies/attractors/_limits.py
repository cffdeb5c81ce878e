"""Locating the limit of a solved run closely enough to tell neighbouring equilibria apart.

At the tolerance of a run, two close minima can look like one flat minimum, and the run may stop
between them. Newton's method refines such an end, a condition number bounds what rounding adds, and
the curvature of f decides between ends that are still within each other's errors.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...batching import (
    RETRY_STATES,
    RunRecord,
    chunk_size,
    end_kinds,
    map_rows,
    take,
    width,
)
from ...drivers import static_result
from ...integrate import Flow, Outcome, Settings, check_optimality, first_state, is_stiff, position
from ...networks import AbstractNetwork
from ...numerics import dot, largest, lu_solver, machine_eps, select
from ...problems.optimality import KINDS
from .._one_start import measured
from ..rates import has_forward_derivative
from ._attractors import Group
from ._relaxation import displaced

# The kinds of KKT point that attract a descent.
STABLE = ("minimum", "nash", "stable")
# Those that it leaves, unless it starts on their stable manifolds.
_UNSTABLE = ("saddle", "maximum", "not nash", "unstable")


@dataclass(frozen=True)
class LimitTests:
    """Each method takes a batch of runs and the rows of it to work on.

    Attributes:
        network: The network that made the runs.
        max_newton_steps: At a minimum like x⁴ a step gains a factor of 1.5, so 50 gain nine digits.
        field_ulps: The rounding error of the field, in units of the last place of its terms.
        curvature_samples: The fractions of a segment at which the curvature is found. The last is
            not a simple fraction, so that not all fall on a lattice of minima.
        chunk: Few rows are asked for at a time, so small chunks waste the least on padding.
    """

    network: AbstractNetwork
    max_newton_steps: int = 50
    field_ulps: float = 4
    curvature_samples: tuple[float, ...] = (0, 0.5, 0.29)
    chunk: int = 32

    def _chunk_size(self, ends: RunRecord, dense: bool = False) -> int:
        dense = dense or not self.network.matrix_free
        return chunk_size(self.chunk + 1, width(ends.state), self.chunk, dense)

    def refine(
        self, settings: Settings, starts: PyTree, ends: RunRecord, rows: np.ndarray
    ) -> RunRecord:
        """These ends, which have no diagnostics, after Newton's method on the KKT conditions."""
        shared, chosen = (self.network, settings, self.max_newton_steps), take((starts, ends), rows)
        return map_rows(_newton, shared, chosen, self._chunk_size(ends), brief=True)

    def rounding_radii(self, ends: RunRecord, rows: np.ndarray) -> np.ndarray:
        """How far rounding in the field can move each equilibrium: Skeel's ε·|J⁻¹|·|J|·|y| (1979).

        It is zero where the Jacobian J is too large to form, or JAX cannot differentiate the field.
        """
        state = take(ends.state, (0, ...))
        if width(ends.state) > RETRY_STATES or not _is_differentiable(self.network, state):
            return 0 * ends.radius[rows]
        chosen, chunk = take((ends.t, ends.state), rows), self._chunk_size(ends, dense=True)
        return self.field_ulps * map_rows(_skeel_bound, (self.network,), chosen, chunk, brief=True)

    def are_distinct(self, ends: RunRecord, rows: np.ndarray, groups: list[Group]) -> np.ndarray:
        """Whether the curvature of f shows each end to be another point than its group's.

        It does if, somewhere on the segment between them, its sign is opposite to that at the
        group's point. Halfway between the two minima of any quartic, f curves down. Between two
        ends that differ only by their errors, it does not.
        """
        distinct, signs = np.zeros(len(rows), bool), _curvature_signs([g.kind for g in groups])
        if not (tested := np.flatnonzero(signs)).size:
            return distinct
        count = len(self.curvature_samples)
        segments = np.stack([groups[i].place for i in tested]) - ends.limit[rows[tested]]
        moves = np.multiply.outer(self.curvature_samples, segments).astype(ends.limit.dtype)
        samples = take(ends, np.tile(rows[tested], count))
        given, chunk = (samples.state, np.concatenate(moves)), self._chunk_size(ends)
        samples = samples._replace(state=map_rows(_move, (self.network,), given, chunk, brief=True))
        kinds = end_kinds(self.network, samples, np.arange(count * tested.size))[0]
        found = _curvature_signs(KINDS)[kinds].reshape(count, -1)
        distinct[tested] = (found == -signs[tested]).any(0)
        return distinct


def _newton(
    network: AbstractNetwork, settings: Settings, max_steps: int, row: tuple[PyTree, RunRecord]
) -> RunRecord:
    """A step is kept only if the next is shorter: Deuflhard's natural monotonicity test (2004)."""
    x0, first = row
    origin = position(network, first_state(network, x0)[0])

    def step(carry: tuple[RunRecord, Array]) -> tuple[RunRecord, Array]:
        last, steps_left = carry
        move = last.limit - position(network, last.state)
        state = displaced(network, last.state, move)
        report = check_optimality(network, last.t, state, origin, settings.tol)
        end = Outcome(t=last.t, state=state, report=report, status=last.status, steps=last.steps)
        record = measured(network, end, settings)
        norm = lambda v: largest(v / first.resolution)
        shorter = norm(report.step.x) < norm(move)
        return select(shorter, record, last), jnp.where(shorter, steps_left - 1, 0)

    unfinished = lambda carry: (carry[1] > 0) & (carry[0].looseness > 1)
    return jax.lax.while_loop(unfinished, step, (first, jnp.int32(max_steps)))[0]


def _skeel_bound(network: AbstractNetwork, row: tuple[Array, PyTree]) -> Array:
    t, state = row
    flow = Flow(network, state)
    jacobian = jax.jacfwd(functools.partial(flow.field, t))(flow.start)
    inverse = jax.vmap(lu_solver(jacobian), 1, 1)(jnp.eye(flow.size, dtype=jacobian.dtype))
    in_state = dot(jnp.abs(inverse), dot(jnp.abs(jacobian), jnp.abs(flow.start)))
    dx_dy = jax.jacfwd(lambda y: position(network, flow.state(y)))(flow.start)
    bound = machine_eps() * dot(jnp.abs(dx_dy), in_state)
    return jnp.where(jnp.isfinite(bound), bound, 0)


@static_result
def _is_differentiable(network: AbstractNetwork, state: PyTree) -> bool:
    flow = Flow(network, state)
    return has_forward_derivative(functools.partial(flow.field, jnp.zeros(())), flow.start)


def _move(network: AbstractNetwork, row: tuple[PyTree, Array]) -> PyTree:
    return displaced(network, *row)


def _curvature_signs(kinds: Sequence[str]) -> np.ndarray:
    """1 where f curves up in every direction, −1 where it curves down in some, and otherwise 0."""
    return np.array([(kind in STABLE) - (kind in _UNSTABLE) for kind in kinds], int)


def stopped_near_saddles(
    network: AbstractNetwork,
    settings: Settings,
    runs: RunRecord,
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
