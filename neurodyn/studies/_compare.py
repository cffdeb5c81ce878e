"""Several networks on one problem."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._text import Tabular, number
from ..integrate._current import current
from ..integrate._run import (
    LOOSE_TOL,
    MAX_STEPS,
    Stride,
    Watcher,
    first_state,
    judge,
    position,
    reported,
    run,
)
from ..integrate._status import STATUSES, Status
from ..integrate._stepper import Stepper
from ..networks._base import AbstractNetwork, check_network
from ..numerics._arrays import by_precision, positive, whole
from ..problems._problem import Problem
from ..solving._choice import rivals
from ..solving._solve import settling, start_for

# The error is kept in bins of log t, from t = 1e-12, so a run of any length fits.
_PER_DECADE, _FIRST_DECADE, _BINS = 50, -12, 50 * 43


@dataclass(frozen=True)
class Entry:
    """One network's run.

    Attributes:
        name: The network's name, or the label that it was given.
        neurons: How many states it has.
        status: One of `STATUSES`.
        settling_time: The network's own time from which the KKT error stays within `tol`, or within
            twice its last value if it came to rest short of that. NaN if it never came to rest.
        kkt_error: The accuracy reached.
        objective: f at the end, with any regulariser; NaN if there is no objective.
        x: The end point.
        steps: How many integrator steps were tried.
        seconds: The wall time after compiling.
        ts: Times along the run.
        errors: The KKT error at those times.
        violation: The largest breach of a constraint or a bound, in the problem's own units.
    """

    name: str
    neurons: int
    status: str
    settling_time: float
    kkt_error: float
    objective: float
    x: PyTree
    steps: int
    seconds: float
    ts: np.ndarray
    errors: np.ndarray
    violation: float = np.nan


@dataclass(frozen=True, repr=False)
class Comparison(Tabular):
    """The result of `compare`. Print it for a table.

    Attributes:
        entries: One `Entry` for each network, in order.
        tol: The KKT error that counted as solved.
    """

    entries: list[Entry]
    tol: float

    def _layout(self) -> tuple:
        header = [
            "network",
            "neurons",
            "status",
            "settling time",
            "KKT error",
            "violation",
            "objective",
            "steps",
            "ms",
        ]
        rows = [
            [e.name, e.neurons, e.status, number(e.settling_time, 3), f"{e.kkt_error:.0e}"]
            + [
                number(e.violation, 2),
                number(e.objective, 9),
                f"{e.steps:,}",
                f"{1e3 * e.seconds:.1f}",
            ]
            for e in self.entries
        ]
        return [], header, rows, []


def compare(
    networks: Problem | Sequence[AbstractNetwork] | Mapping[str, AbstractNetwork],
    x0: PyTree = None,
    tol: Any = None,
    max_steps: int = MAX_STEPS,
) -> Comparison:
    """Run several networks from one start: their neurons, settling time, accuracy and work.

    Args:
        networks: A list of networks, or a dictionary from labels to networks. Given a problem, it
            compares the eight general networks, with their default gains; or, for a game, a
            variational inequality or a regulariser, those that take it, with α measured at x0.
        x0: The start, as for `solve`.
        tol: The KKT error that counts as solved: 1e-6, or 1e-3 in float32.
        max_steps: The most steps that each may try, as in `solve` and `study`.
    """
    if isinstance(networks, Problem):
        networks = rivals(networks, start_for(networks, x0))
    named = (
        networks.items()
        if isinstance(networks, Mapping)
        else [(type(n).__name__, n) for n in networks]
    )
    if not named:
        raise ValueError("There are no networks to compare.")
    tol = positive(by_precision(*LOOSE_TOL) if tol is None else tol, "tol")
    steps = np.asarray(whole(max_steps, "max_steps"), np.int32)
    for _, network in named:
        check_network(network)
    return Comparison([_entry(str(name), n, x0, tol, steps) for name, n in named], float(tol))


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
    neurons = sum(leaf.size for leaf in jax.tree.leaves(end.state))
    work = (int(end.steps), seconds, ts, errors, float(violation))
    return Entry(name, neurons, STATUSES[end.status], settled, error, float(objective), x, *work)


class _Recorder(Watcher):
    def __init__(self, network: AbstractNetwork, stepper: Stepper, tol: Array) -> None:
        self.network, self.flow, self.tol = network, stepper.flow, tol
        self.origin = position(network, self.flow.state(self.flow.start))

    def start(self) -> Array:
        return jnp.full((_BINS, 2), jnp.nan)

    def update(self, notes: Array, stride: Stride) -> Array:
        after = stride.after
        state = self.flow.state(after.y)
        error = judge(self.network, after.t, state, self.origin, self.tol, after.furthest).error
        place = _PER_DECADE * (jnp.log10(after.t) - _FIRST_DECADE)
        return notes.at[jnp.clip(place, 0, _BINS - 1).astype(int)].set(jnp.stack([after.t, error]))


@eqx.filter_jit
def _race(network: AbstractNetwork, x0: PyTree, tol: Array, steps: Array) -> tuple:
    state, refused = first_state(network, x0)
    settings = settling(network, state, tol, steps)
    end = run(network, state, refused, settings, lambda stepper: _Recorder(network, stepper, tol))
    flat = reported(network.judged(end.t, end.state)[0], end)
    return end, flat.like, flat.objective(flat.x), flat.violation()
