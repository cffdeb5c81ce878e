"""The record of a run."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree


class Measured(NamedTuple):
    """The four from `rate` are None without diagnostics."""

    x: PyTree
    state: PyTree
    t: Any
    objective: Any
    status: Any
    error: Any
    steps: Any
    violation: Any
    report: Any
    """The verdict's whole report, as one vector."""
    scale: Any
    lengths: Any
    radius: Any
    """How far each entry of x may be from its limit, if it is solved."""
    resolution: Any
    """`tol` of each length, or of the range of the starts if that is less, and rounding."""
    looseness: Any
    """The way that may be still to go, as a multiple of the resolution."""
    limit: Any
    """x after the verdict's Newton step, as a vector."""
    rate: Any = None
    tail: Any = None
    finding: Any = None
    predicted_rate: Any = None
    """It is added by `measure_and_predict`, or else afterwards by `with_predictions`."""
    floor: Any = None
    """The `Floor` of a noisy run."""

    def plain(self) -> "Measured":
        """Without the figures that only some runs have."""
        return self._replace(**self._field_defaults)

    def overwritten(self, rows: np.ndarray, new: "Measured") -> "Measured":
        """A copy of a batch, with `new` in these rows."""

        def put(leaf: np.ndarray, values: np.ndarray) -> np.ndarray:
            leaf = leaf.copy()
            leaf[rows] = values
            return leaf

        return jax.tree.map(put, self, new)


class Rows(NamedTuple):
    """What is kept of each start."""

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


def saved_rows(columns: dict[str, Any]) -> Rows:
    """What a file of an earlier format lacks is NaN."""
    unknown: Any = np.full_like(columns["objective"], np.nan)
    later = ("violation", "rate_error", "error_floor", "scatter")
    return Rows(**{name: columns.get(name, unknown) for name in later} | columns)
