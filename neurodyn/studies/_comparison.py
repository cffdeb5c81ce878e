"""The result of comparing networks from one start."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import PyTree

from .._text import Tabular, number

BOUGHT = "Model time can be bought with gain: doubling every gain halves it."


@dataclass(frozen=True)
class Entry:
    """One network's run.

    Attributes:
        name: The network's name, or the label that it was given.
        neurons: How many states it has.
        status: One of `STATUSES`.
        settling_time: The network's own time from which the KKT error stays within `tol`, or within
            twice its last value if it came to rest short of that. NaN if it never came to rest.
            With `error=` it is that error's time, and NaN if that does not end within `tol`.
        kkt_error: The accuracy reached.
        objective: f at the end, with any regulariser; NaN if there is no objective.
        x: The end point.
        steps: How many integrator steps were tried.
        seconds: The wall time after compiling.
        ts: Times along the run.
        errors: The KKT error at those times, or your own error if you gave one.
        violation: The largest violation of a constraint or a bound, in the problem's own units.
        kkt_residual: The unscaled KKT residual at the end, as in `Solution`.
        error: Your own error at the end, or None if you gave none.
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
    kkt_residual: float = np.nan
    error: float | None = None


@dataclass(frozen=True, repr=False)
class Comparison(Tabular):
    """The result of `compare`. Print it for a table.

    Attributes:
        entries: One for each network, in order: an `Entry`, or with `starts` a `Runs`.
        tol: The KKT error that counted as solved.
    """

    entries: list[Any]
    tol: float

    @property
    def _own_error(self) -> bool:
        return self.entries[0].error is not None

    def _layout(self) -> tuple:
        own = self._own_error
        header = ["network", "neurons", "status", "settling time", *["error"] * own, "KKT error"]
        header += ["KKT residual", "violation", "objective", "steps", "ms"]
        rows = [
            [e.name, e.neurons, e.status, number(e.settling_time, 3)]
            + [f"{value:.0e}" for value in [e.error] * own + [e.kkt_error, e.kkt_residual]]
            + [number(e.violation, 2), number(e.objective, 9)]
            + [f"{e.steps:,}", f"{1e3 * e.seconds:.1f}"]
            for e in self.entries
        ]
        return [], header, rows, [f"{BOUGHT} With starts, compare also gives it at equal effort."]

    def _records(self) -> tuple:
        names = ["neurons", "status", "settling_time", "kkt_error", "violation", "objective"]
        names += ["steps", "seconds", "kkt_residual", *["error"] * self._own_error]
        rows = [[e.name, *(getattr(e, name) for name in names)] for e in self.entries]
        return ["network", *names], rows
