"""Running many starts: their shapes, their chunks, and a second try for the slow ones."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..batching._chunks import chunk_size, count_rows, map_rows, take
from ..batching._starts import flatten_rows, width
from ..integrate._rodas import Rodas4
from ..integrate._run import Settings
from ..integrate._simulate import step_tolerances
from ..integrate._solvers import check_solver, is_stiff
from ..integrate._status import Status
from ..integrate._tolerance import spread_of
from ..networks._base import AbstractNetwork, State
from ..numerics._arrays import by_precision, positive, whole
from ._energy import Claim
from ._member import Member, member

# A chunk waits for its slowest member, so slow starts are set aside after this many steps.
_FIRST_TRY = 4_000


def make_settings(
    t1: Any, tol: Any, rtol: Any, atol: Any, max_steps: int = 50_000, solver: Any = None
) -> Settings:
    check_solver(solver)
    tol = positive(by_precision(1e-6, 1e-3) if tol is None else tol, "tol")
    if rtol is None and atol is None and tol < by_precision(1e-6, 0):
        # An explicit solver hovers at its own tolerance, which must stay under `tol`.
        rtol, atol = max(1e-2 * tol, 1e-14), max(1e-4 * tol, 1e-16)
    steps = np.asarray(min(whole(max_steps, "max_steps"), 2**30), np.int32)
    t1 = None if t1 is None else positive(t1, "t1")
    return Settings(t1, tol, *step_tolerances(rtol, atol), steps, solver, scalars=True)


def spread_over(network: AbstractNetwork, settings: Settings, starts: PyTree) -> Settings:
    """The settings with step tolerances that follow how far these starts differ."""
    xs = jax.vmap(network.output)(starts) if isinstance(starts, State) else starts
    return replace(settings, spread=spread_of(flatten_rows(xs)))


def sweep(
    network: AbstractNetwork,
    settings: Settings,
    claim: Claim | None,
    starts: PyTree,
    advance: Callable | None = None,
    total: int | None = None,
) -> Member:
    """Every start's `Member`. `total` is the size of the whole study, which fixes the chunk."""
    states = width(starts) * (1 if network.problem.bounds is None else 3)
    # Diagnostics add many short kernels. With few variables, a larger chunk runs them faster.
    explicit = 512 if claim is not None and width(starts) <= 4 else 256
    chunk = chunk_size(total or count_rows(starts), states, 32 if is_stiff(network) else explicit)
    quick = replace(settings, max_steps=np.asarray(np.minimum(settings.max_steps, _FIRST_TRY)))
    members = map_rows(member, (network, quick, claim), starts, chunk, advance)
    slow = members.status == Status.MAX_STEPS
    if settings.max_steps > _FIRST_TRY and slow.any():
        # What slows an explicit solver is nearly always stiffness.
        if settings.solver is None and width(members.state) <= 500:
            settings = replace(settings, solver=Rodas4())
            chunk = chunk if is_stiff(network) else min(chunk, 8)
        again = map_rows(member, (network, settings, claim), take(starts, slow), chunk)
        for leaf, better in zip(jax.tree.leaves(members), jax.tree.leaves(again), strict=True):
            leaf[slow] = better
    return members
