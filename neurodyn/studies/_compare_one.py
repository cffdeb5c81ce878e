"""One network's run from one start, for a comparison."""

import functools
import time
from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._types import Real
from ..batching import (
    Backend,
    RunRecord,
    kernel_for_one_row,
    make_settings,
    spread_over,
    state_shape,
    take,
    users_part,
)
from ..integrate import (
    STATUSES,
    ErrorFunction,
    current,
    current_error,
    settings_for_limit,
)
from ..networks import AbstractNetwork
from ..numerics import float_type, positive
from ._comparison import Entry
from ._settling import AT_REST, has_settled, settling_times
from ._timed_start import Timing, time_start

_timed = eqx.filter_jit(time_start)


def entry_of(
    name: str,
    network: AbstractNetwork,
    x0: PyTree,
    tol: Real,
    max_steps: np.ndarray,
    error: ErrorFunction | None,
) -> Entry:
    """The work is that of a run with the fewest steps. The settling time needs finer ones."""
    network, rows = current(network, x0), jax.tree.map(lambda leaf: np.asarray(leaf)[None], x0)
    x0 = take(rows, (0, ...))
    state = state_shape(network, x0)
    limit = spread_over(network, settings_for_limit(network, state, tol, max_steps), rows)
    limit = replace(limit, error=current_error(error, network, x0))
    # The settling time needs the tolerances of a study. Both are arrays, so one program serves.
    coarse, settings = (
        replace(limit, rtol=positive(given.rtol, "rtol"), atol=positive(given.atol, "atol"))
        for given in (limit, make_settings(None, tol, None, None))
    )
    timing = lambda level, fine: Timing(np.asarray(level, float_type()), np.array(fine), True)

    job = lambda level, fine: (network, settings if fine else coarse, timing(level, fine))
    verified = users_part, (network, None, limit.error)
    kernel = lambda shared: kernel_for_one_row(time_start, shared, x0, verified)
    native = kernel(job(tol, False)) is not None

    def prepared(level: Real, fine: bool) -> Callable[[], RunRecord]:
        """The run, already compiled, so that it can be timed."""
        shared = job(level, fine)
        return kernel(shared) or functools.partial(_timed.lower(*shared, x0).compile(), *shared, x0)  # pyright: ignore[reportFunctionMemberAccess]

    as_batch = lambda record: jax.tree.map(lambda leaf: np.asarray(leaf)[None], record)
    run, begin = prepared(tol, fine=False), time.perf_counter()
    runs = as_batch(run())
    seconds, end = time.perf_counter() - begin, take(runs, 0)
    level, settling_time = tol, np.nan
    if short := error is None and end.status in AT_REST and end.error > tol:
        level = 2 * end.error
    if short or has_settled(runs, tol)[0]:
        fine = as_batch(prepared(level, fine=True)())
        settled = np.isin(fine.status, AT_REST) if short else has_settled(fine, tol)
        with Backend("auto" if native else "xla", small=True, alone=True).in_use():
            (settling_time,) = settling_times(network, settings, rows, fine, settled, level, 1)
    ts, errors = end.crossing.history[np.isfinite(end.crossing.history[:, 0])].T
    return Entry(
        name=name,
        neurons=sum(leaf.size for leaf in jax.tree.leaves(state)),
        status=STATUSES[end.status],
        settling_time=float(settling_time),
        kkt_error=float(end.error),
        objective=float(end.objective),
        x=jax.tree.map(np.asarray, end.x),
        steps=int(end.steps),
        seconds=seconds,
        ts=ts,
        errors=errors,
        violation=float(end.violation),
        kkt_residual=float(end.kkt_residual),
        error=None if end.user_error is None else float(end.user_error),
    )
