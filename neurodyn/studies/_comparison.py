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
        entries: One for each network, in order: an `Entry`, or with `starts` a `Runs`.
        tol: The KKT error that counted as solved.
    """

    entries: list[Any]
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
        return [], header, rows, [f"{BOUGHT} With starts, compare also gives it at equal effort."]

    def _records(self) -> tuple:
        names = ("neurons", "status", "settling_time", "kkt_error", "violation", "objective")
        names += ("steps", "seconds")
        rows = [[e.name, *(getattr(e, name) for name in names)] for e in self.entries]
        return ["network", *names], rows
