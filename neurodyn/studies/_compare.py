"""Several networks on one problem."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..batching import Backend, Starts, make_settings, progress_bar, spread_over
from ..integrate import (
    LOOSE_TOL,
    MAX_STEPS,
    STATUSES,
    AdaptiveStepper,
    Observer,
    Status,
    Stride,
    check_optimality,
    current,
    first_state,
    position,
    reported_point,
    run_network,
    settings_for_limit,
)
from ..networks import AbstractNetwork, check_network, network_name, refuse_noise
from ..numerics import by_precision, positive, whole
from ..problems import Problem
from ..solving import rivals, start_for
from ._comparison import Comparison, Entry
from ._many_starts import ManyStarts, runs_of
from ._timed_start import time_starts

# The error is kept in bins of log t, from t = 1e-12, so a run of any length fits.
_PER_DECADE, _FIRST_DECADE, _BINS = 50, -12, 50 * 43
# An error that rises under this share of `tol` may be the solver's own.
_NEAR = 0.1


def compare(
    networks: Problem | Sequence[AbstractNetwork] | Mapping[str, AbstractNetwork],
    x0: PyTree = None,
    tol: Any = None,
    max_steps: int = MAX_STEPS,
    *,
    starts: Any = None,
    count: int | None = None,
    key: Any = None,
    progress: bool | None = None,
    backend: str = "auto",
) -> Comparison:
    """Run several networks from one start or many: their neurons, settling time, accuracy and work.

    Args:
        networks: A list of networks, or a dictionary from labels to networks. Given a problem, it
            compares the eight general networks, with their default gains; or, for a game, a
            variational inequality or a regulariser, those that take it, with α measured at x0.
        x0: The start, as for `solve`.
        tol: The KKT error that counts as solved: 1e-6, or 1e-3 in float32.
        max_steps: The most steps that each may try, as in `solve` and `study`.
        starts: Many starts in place of x0, as for `study`. The result then has shares solved,
            medians with intervals, times at equal effort, `to_pandas()` and `profile()`.
        count: How many starts to draw.
        key: A JAX key or a seed, for drawing them.
        progress: Show a bar for many starts. By default, only on a terminal.
        backend: What runs many starts, as for `study`.
    """
    if starts is not None and x0 is not None:
        raise ValueError("Give x0 or starts, not both.")
    if starts is None and (count is not None or key is not None):
        raise ValueError("count and key apply only when starts is a function starts(key, count).")
    if starts is None and backend != "auto":
        raise ValueError("backend applies only to many starts. Give starts, or --starts.")
    if isinstance(networks, Problem):
        first = x0 if starts is None else Starts(starts, count, key, networks).example
        networks = rivals(networks, start_for(networks, first))
    named = (
        networks.items()
        if isinstance(networks, Mapping)
        else [(network_name(n), n) for n in networks]
    )
    if not named:
        raise ValueError("There are no networks to compare.")
    tol = positive(by_precision(*LOOSE_TOL) if tol is None else tol, "tol")
    steps = np.asarray(whole(max_steps, "max_steps"), np.int32)
    for _, network in named:
        check_network(network)
        refuse_noise(network)
    if starts is None:
        return Comparison([_entry(str(name), n, x0, tol, steps) for name, n in named], float(tol))
    source = Starts(starts, count, key, next(iter(named))[1].problem)
    settings = make_settings(None, tol, None, None, max_steps)
    with progress_bar(2 * len(named) * source.count, " runs", progress) as bar:
        entries = []
        for name, network in named:
            earlier = sum(type(other) is type(network) for _, other in list(named)[: len(entries)])
            label = (
                f"{name} {earlier + 1}" if earlier and not isinstance(networks, Mapping) else name
            )
            with Backend(backend).in_use():
                entries.append(runs_of(str(label), network, source, settings, bar.update))
    return ManyStarts(entries, float(tol))


def _entry(name: str, network: AbstractNetwork, x0: PyTree, tol: Any, steps: Any) -> Entry:
    arguments = (current(network, start := start_for(network.problem, x0)), start, tol, steps)
    compiled = _race.lower(*arguments).compile()  # pyright: ignore[reportFunctionMemberAccess]
    begin = time.perf_counter()
    end, x, objective, violation = jax.tree.map(np.asarray, compiled(*arguments))
    seconds = time.perf_counter() - begin
    ts, errors = end.notes[np.isfinite(end.notes[:, 0])].T
    error, settled = float(end.report.error), np.nan
    if end.status in (Status.SOLVED, Status.STALLED, Status.INFEASIBLE, Status.DISAGREEING):
        above = np.flatnonzero(errors > (tol if error <= tol else 2 * error))
        settled = float(ts[min(above[-1] + 1, len(ts) - 1)]) if above.size else 0.0
    late = errors[(ts > settled / 2) & (errors > _NEAR * tol)]
    if end.status == Status.SOLVED and (np.diff(late) > 0).any():
        # These steps damp a swing, and the run may have ended in one of its troughs.
        settled = _closely(*arguments)
    neurons = sum(leaf.size for leaf in jax.tree.leaves(end.state))
    work = (int(end.steps), seconds, ts, errors, float(violation))
    return Entry(name, neurons, STATUSES[end.status], settled, error, float(objective), x, *work)


def _closely(network: AbstractNetwork, x0: PyTree, tol: Any, steps: Any) -> float:
    rows = jax.tree.map(lambda leaf: np.asarray(leaf)[None], x0)
    settings = spread_over(network, make_settings(None, tol, None, None, int(steps)), rows)
    with Backend().in_use():
        return float(time_starts(network, settings, rows).settling_time[0])


class _Recorder(Observer):
    def __init__(self, network: AbstractNetwork, stepper: AdaptiveStepper, tol: Array) -> None:
        self.network, self.flow, self.tol = network, stepper.flow, tol
        self.origin = position(network, self.flow.state(self.flow.start))

    def start(self) -> Array:
        return jnp.full((_BINS, 2), jnp.nan)

    def update(self, notes: Array, stride: Stride) -> Array:
        after = stride.after
        state = self.flow.state(after.y)
        error = check_optimality(
            self.network, after.t, state, self.origin, self.tol, after.furthest
        ).error
        place = _PER_DECADE * (jnp.log10(after.t) - _FIRST_DECADE)
        return notes.at[jnp.clip(place, 0, _BINS - 1).astype(int)].set(jnp.stack([after.t, error]))


@eqx.filter_jit
def _race(network: AbstractNetwork, x0: PyTree, tol: Array, steps: Array) -> tuple:
    state, refused = first_state(network, x0)
    settings = settings_for_limit(network, state, tol, steps)
    end = run_network(
        network, state, refused, settings, lambda stepper: _Recorder(network, stepper, tol)
    )
    flat = reported_point(network.judged(end.t, end.state)[0], end)
    return end, flat.like, flat.objective(flat.x), flat.violation()
