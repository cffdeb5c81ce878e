"""Running a network from many starts: tolerances, chunks, and a second try for the slow ones."""

from collections.abc import Callable
from dataclasses import replace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._types import Integer, Real
from ..drivers import CHECK_TIME, static_result
from ..integrate import (
    LOOSE_TOL,
    MAX_STEPS,
    RTOL_PER_TOL,
    ErrorFunction,
    Flow,
    Rodas4,
    Settings,
    Status,
    check_solver,
    checked_max_step,
    first_state,
    is_stiff,
    smoothed_problem_at,
    spread_of,
    step_budget,
    step_tolerances,
)
from ..networks import AbstractNetwork, State
from ..numerics import by_precision, positive, spectral_radius
from ..problems.optimality import curvature, unpack
from ._backend import Backend
from ._chunks import chunk_size, count_rows, map_rows, take, verify_kernel
from ._parameterised import ParameterisedStart, network_and_start, without_parameters
from ._record import RunRecord
from ._starts import flatten_rows, width
from ._verify_gpu import verify_gpu_runs

# A start that has taken this many steps is set aside, and then tried with a stiff solver.
_FIRST_TRY = 4_000
# Stability limits Tsit5 to |hλ| ≤ 3.5. Steps under this value were limited by accuracy instead.
_NOT_STIFF = 2.5
# The starts in a chunk on XLA. A chunk waits for its slowest, and implicit runs differ more.
_EXPLICIT_CHUNK = 256
_STIFF_CHUNK = 32
_RETRY_CHUNK = 8
# The kinds of up to this many end points are found one by one, and of more in explicit chunks.
_FEW_KINDS = 8
# With more states than this, a dense factorisation costs more than the explicit steps it saves.
RETRY_STATES = 500
# The finest `rtol` that float64 can hold. `atol` keeps its usual two digits more.
_FINEST = 1e-14
# XLA runs arrays as long as this at full speed, and a kernel for them is slow to make.
MOST_NATIVE = 500


def make_settings(
    t1: Real | None,
    tol: Real | None,
    rtol: Real | None,
    atol: Real | None,
    max_steps: Integer = MAX_STEPS,
    solver: diffrax.AbstractSolver | None = None,
    max_step: Real | None = None,
) -> Settings:
    """For a batch, from the user's arguments."""
    check_solver(solver)
    accuracy = positive(by_precision(*LOOSE_TOL) if tol is None else tol, "tol")
    if rtol is None and atol is None and accuracy < by_precision(LOOSE_TOL[0], 0):
        rtol, atol = (
            max(RTOL_PER_TOL * accuracy, _FINEST),
            max(RTOL_PER_TOL**2 * accuracy, RTOL_PER_TOL * _FINEST),
        )
    rtol, atol = step_tolerances(rtol, atol)
    return Settings(
        t1=None if t1 is None else positive(t1, "t1"),
        tol=accuracy,
        rtol=rtol,
        atol=atol,
        max_steps=step_budget(max_steps),
        solver=solver,
        unrolled=True,
        max_step=checked_max_step(max_step),
        tests_kinks=True,
    )


def spread_over(network: AbstractNetwork, settings: Settings, starts: PyTree) -> Settings:
    """The settings with step tolerances that follow how far these starts differ."""
    xs = jax.vmap(network.output)(starts) if isinstance(starts, State) else starts
    return replace(settings, spread=spread_of(flatten_rows(xs)))


def run_starts(
    one: Callable[..., RunRecord],
    network: AbstractNetwork,
    settings: Settings,
    request: PyTree,
    starts: PyTree,
    advance: Callable | None = None,
    total: int | None = None,
) -> RunRecord:
    """`one(network, settings, request, x0)` for each start.

    `request` says what to observe, such as a claim to check. The starts may be `Posed`. `total`
    is the size of the whole job, which fixes the chunk. A `Backend` must be in use.
    """
    if (
        isinstance(solver := settings.solver, diffrax.AbstractRungeKutta)
        and type(solver) is not diffrax.Tsit5
    ):
        # Their stages run in a loop of equinox's own primitives, whose names would say nothing.
        Backend.current().unsupported(f"the solver {type(solver).__name__}")
    # Each pair of bounds may add two slacks or multipliers.
    states = width(without_parameters(starts)) * (1 if network.problem.bounds is None else 3)
    if network.matrix_free:
        states = state_size(network, take(without_parameters(starts), (0, ...)))
        if states > MOST_NATIVE:
            Backend.current().unsupported(f"over {MOST_NATIVE:,} states")
    verify_kernel(
        users_part, (network, getattr(request, "candidate", None), settings.error), starts
    )
    most, total = (
        _STIFF_CHUNK if is_stiff(network) else _EXPLICIT_CHUNK,
        total or count_rows(starts),
    )
    chunk = chunk_size(total, states, most, forms_matrices(network, settings.solver))
    quick = replace(settings, max_steps=np.asarray(np.minimum(settings.max_steps, _FIRST_TRY)))
    verify_gpu_runs(one, network, quick, request, starts)
    ends = map_rows(one, (network, quick, request), starts, chunk, advance, main=True)

    def again(slow: np.ndarray, settings: Settings, chunk: int) -> None:
        if settings.max_steps > _FIRST_TRY and slow.any():
            rows = take(starts, slow)
            verify_gpu_runs(
                one, network, replace(settings, max_steps=quick.max_steps), request, rows
            )
            better = map_rows(one, (network, settings, request), rows, chunk, main=True)
            for leaf, new in zip(jax.tree.leaves(ends), jax.tree.leaves(better), strict=True):
                leaf[slow] = new

    slow = ends.status == Status.MAX_STEPS.value
    if not slow.any():
        return ends
    if settings.solver is not None or width(ends.state) > RETRY_STATES:
        again(slow, settings, chunk)
        return ends
    # What slows an explicit solver is nearly always stiffness, but these networks also oscillate.
    if network.matrix_free and settings.max_steps > _FIRST_TRY:
        oscillating = slow.copy()
        last = (
            starts._replace(x0=ends.state) if isinstance(starts, ParameterisedStart) else ends.state
        )
        oscillating[slow] = map_rows(_oscillates, (network,), take((ends.t, last), slow), chunk)
        again(oscillating, settings, chunk)
        slow = ends.status == Status.MAX_STEPS
        if ends.growth is not None:  # No solver brings an unstable spiral to rest.
            slow &= ~(oscillating & ends.growth.ongoing)
    chunk = chunk if is_stiff(network) else chunk_size(total, states, _RETRY_CHUNK)
    again(slow, replace(settings, solver=Rodas4()), chunk)
    return ends


def forms_matrices(network: AbstractNetwork, solver: diffrax.AbstractSolver | None = None) -> bool:
    """Whether a run may hold a dense Jacobian or Hessian."""
    explicit = solver is None or isinstance(solver, diffrax.AbstractERK)
    return not (network.matrix_free and explicit) or is_stiff(network)


def _oscillates(network: AbstractNetwork, row: tuple) -> Array:
    """Whether the first try's steps were too short for stability to have set them."""
    t, flow = row[0], Flow(*network_and_start(network, row[1]))
    linear = jax.linearize(lambda y: flow.field(t, y), flow.start)[1]
    return spectral_radius(linear, flow.start) * t / _FIRST_TRY < _NOT_STIFF


@static_result
def state_shape(network: AbstractNetwork, x0: PyTree) -> PyTree:
    return first_state(network, x0)[0]


def state_size(network: AbstractNetwork, x0: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(state_shape(network, x0)))


def users_part(
    network: AbstractNetwork, candidate: Callable | None, error: ErrorFunction | None, row: PyTree
) -> tuple:
    """What the user may have written. The rest of a run is the same in every study."""
    network, x0 = network_and_start(network, row)
    state, t = first_state(network, x0)[0], jnp.asarray(CHECK_TIME)
    flat = network.judged(t, state)[0]
    energy = None if candidate is None else candidate(t, state)
    own = None if error is None else error(t, flat.like)
    return state, network(t, state, None), flat.objective(flat.x), flat.rows(flat.x), energy, own


def end_kinds(
    network: AbstractNetwork, ends: RunRecord, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The kind of each of these runs' end points, and whether it has a flat direction.

    `ends` has each run's `t`, `state` and packed `report`.
    """
    chosen = take((ends.t, ends.state, ends.report), rows)
    chunk = 1
    if len(rows) > _FEW_KINDS:
        chunk = min(chunk_size(_EXPLICIT_CHUNK + 1, width(ends.state)), _EXPLICIT_CHUNK)
    return map_rows(_end_kind, (network,), chosen, chunk, brief=True)


def _end_kind(network: AbstractNetwork, row: tuple) -> tuple[Array, Array]:
    flat = smoothed_problem_at(network, *row[:2])
    return curvature(flat, unpack(row[2], flat))[:2]
