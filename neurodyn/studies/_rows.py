"""The columns that a `Study` keeps and saves, with a row for each start."""

from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..batching import RunRecord
from .rates import UNMEASURED


class Rows(NamedTuple):
    """Saved files hold these names. A figure that was not measured is NaN."""

    starts: PyTree
    x: PyTree
    objective: np.ndarray
    status: np.ndarray
    kkt_error: np.ndarray
    steps: np.ndarray
    time: np.ndarray
    rate: np.ndarray
    predicted_rate: np.ndarray
    decay: np.ndarray
    attractor: np.ndarray
    violation: np.ndarray
    rate_error: np.ndarray
    error_floor: np.ndarray
    scatter: np.ndarray
    kkt_residual: np.ndarray
    error: np.ndarray
    growth_rate: np.ndarray

    @staticmethod
    def of(starts: PyTree, runs: RunRecord, attractor: np.ndarray) -> "Rows":
        unknown, rate, floor = np.full(len(attractor), np.nan), runs.rate, runs.floor
        known = lambda column: unknown if column is None else column
        return Rows(
            starts=starts,
            x=runs.x,
            objective=runs.objective,
            status=runs.status,
            kkt_error=runs.error,
            steps=runs.steps,
            time=runs.t,
            rate=known(rate and rate.value),
            predicted_rate=known(runs.predicted_rate),
            decay=rate.decay if rate else np.full(len(attractor), UNMEASURED, np.int8),
            attractor=attractor,
            violation=runs.violation,
            rate_error=known(rate and rate.error),
            error_floor=known(floor and floor.level),
            scatter=known(floor and floor.distance),
            kkt_residual=runs.kkt_residual,
            error=known(runs.user_error),
            growth_rate=known(runs.growth and runs.growth.rate),
        )


def saved_rows(columns: dict[str, PyTree]) -> Rows:
    """A column that a file of an earlier format lacks is NaN."""
    unknown = np.full_like(columns["objective"], np.nan)
    return Rows(*(columns.get(name, unknown) for name in Rows._fields))
