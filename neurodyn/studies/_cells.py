"""A sweep in progress: the figures of each cell that has been run."""

import warnings
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import PyTree

from .._types import Real
from ..batching import RunRecord, join
from ..integrate import STATUSES
from ._summary import Remarks
from .rates import UNMEASURED

Columns = dict[str, np.ndarray]
# Each figure is a median, with these percentiles as `_low` and `_high`.
_SPREAD = (5, 95)
# A run that ends far from its answer may not have shown its slowest mode. Its rate counts only if
# it is known to this fraction.
_SHARP = 0.01


def _percentiles(values: np.ndarray) -> np.ndarray:
    """Of each row, leaving out NaN. NumPy's own `nanpercentile` loops over the rows."""
    ordered, count = np.sort(values, 1), (~np.isnan(values)).sum(1, keepdims=True)
    ranks = np.maximum(count - 1, 0) * np.array([50, *_SPREAD]) / 100
    below, above = (
        np.take_along_axis(ordered, f(ranks).astype(int), 1) for f in (np.floor, np.ceil)
    )
    return (below + (above - below) * (ranks % 1)).T


def figures(runs: RunRecord, cells: int, tol: Real) -> Columns:
    """From equal cells of runs, which were timed unless they were noisy."""
    table = lambda values: np.asarray(values, float).reshape(cells, -1)
    status = runs.status.reshape(cells, -1)
    unknown = np.full(status.shape, np.nan)
    each = dict(rate=unknown, settling_time=unknown, steps=table(runs.steps))
    if (floor := runs.floor) is None:
        rate, error, decay = runs.rate
        deep = (runs.error <= np.sqrt(tol)) | (error <= _SHARP * np.abs(rate))
        rates = table(np.where(deep, rate, np.nan))
        mostly = 2 * np.isfinite(rates).sum(1) > table(decay != UNMEASURED).sum(1)
        each["rate"] = np.where(mostly[:, None], rates, np.nan)
        each["settling_time"] = table(runs.settling_time)
    else:
        known = 2 * np.isnan(table(floor.level)).sum(1, keepdims=True) <= status.shape[1]
        each["error_floor"] = np.where(known, table(floor.level), np.nan)
    if runs.user_error is not None:
        each["error"] = table(runs.user_error)
    columns = dict(statuses=(status[:, :, None] == np.arange(len(STATUSES))).sum(1))
    for name, values in each.items():
        columns |= zip((name, f"{name}_low", f"{name}_high"), _percentiles(values), strict=True)
    if floor is not None:
        with warnings.catch_warnings(action="ignore"):  # A cell may have no floor at all.
            squares = np.nanmean(table(floor.distance) ** 2, 1)
        columns["scatter"] = np.where(np.isnan(columns["error_floor"]), np.nan, np.sqrt(squares))
    # A start with no settling time counts as one that never settles.
    times = each["settling_time"]
    columns["wait"] = np.median(np.where(np.isnan(times), np.inf, times), 1)
    return columns


@dataclass
class Cells:
    """It is to a sweep's checkpoint what `Totals` is to a study's."""

    done: int = 0
    blocks: list[Columns] = field(default_factory=list)
    x: PyTree = None
    """Where some runs ended, for the checkpoint to probe the problem at."""
    backend: str = "xla"
    fallback: str | None = None
    remarks: Remarks = field(default_factory=Remarks)

    def add(self, columns: Columns) -> None:
        self.blocks.append(columns)
        self.done += len(columns["wait"])

    def content(self) -> dict[str, PyTree]:
        self.blocks = [join(self.blocks)]
        ran = dict(backend=self.backend, fallback=self.fallback)
        return dict(columns=self.blocks[0], rows=dict(x=self.x), **ran)

    def restore(self, saved: dict[str, PyTree], *_: object) -> None:
        self.x, self.backend = saved["rows"]["x"], saved["backend"]
        self.fallback = saved.get("fallback")
        self.add(widened(saved["columns"]))


def widened(columns: Columns) -> Columns:
    """A later release may know more statuses than the one that wrote these."""
    more = len(STATUSES) - columns["statuses"].shape[1]
    return columns | dict(statuses=np.pad(columns["statuses"], ((0, 0), (0, more))))
