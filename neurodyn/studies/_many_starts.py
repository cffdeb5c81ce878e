"""Several networks from the same many starts."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from .._text import counted, number, share_text
from ..batching import Starts, join, run_starts, spread_over, state_size
from ..integrate import STATUSES, ErrorFunction, Settings, Status, current, current_error, named
from ..networks import AbstractNetwork
from ._comparison import BOUGHT, Comparison
from ._settling import has_settled
from ._timed_start import Timing, time_start, time_starts
from .attractors import median, median_interval, wilson_interval

if TYPE_CHECKING:
    import pandas

MEASURES = dict(
    settling_time="settling time",
    equal_effort_time="time at equal effort",
    steps="steps",
    evaluations="field evaluations",
)
# Tsit5 and Rodas4 both have six new stages. Rodas4 also differentiates in each state, and in t.
_STAGES = 6


def _no_values() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True)
class Runs:
    """One network's runs. Each array has an entry for each start.

    The four costs are NaN where the run did not settle: where it was not solved, or with `error=`
    where that error did not end within `tol`.

    Attributes:
        name: The network's name, or the label that it was given.
        neurons: How many states it has.
        status: Each start's, from `STATUSES`.
        settling_time: The network's own time from which the KKT error stays within `tol`.
        effort: ∫‖ẏ‖² dt, over all its states.
        steps: How many steps it tried until it settled.
        evaluations: How many times those steps evaluated the field. A Jacobian counts as one for
            each state.
        kkt_error: The KKT error at the end, solved or not.
        kkt_residual: The unscaled KKT residual there, as in `Solution`.
        objective: f there, with any regulariser; NaN if there is no objective.
        error: Your own error there, or None if you gave none.
    """

    name: str
    neurons: int
    status: np.ndarray
    settling_time: np.ndarray
    effort: np.ndarray
    steps: np.ndarray
    evaluations: np.ndarray
    kkt_error: np.ndarray = field(default_factory=_no_values)
    kkt_residual: np.ndarray = field(default_factory=_no_values)
    objective: np.ndarray = field(default_factory=_no_values)
    error: np.ndarray | None = None

    @property
    def success(self) -> np.ndarray:
        return self.status == "solved"

    @property
    def equal_effort_time(self) -> np.ndarray:
        """The settling time if the clock were scaled to spend an effort of 1."""
        return self.settling_time * self.effort


@dataclass(frozen=True, repr=False)
class ManyStarts(Comparison):
    """The result of `compare` with `starts`. Each of its `entries` is a `Runs`."""

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each network: the fraction solved, and medians over the starts that it solved.

        The final errors and the objective are medians over all the starts at which they are finite.
        Each figure has a 95% interval, from `_low` to `_high`.
        """
        import pandas

        header, rows = self._records()
        return pandas.DataFrame(rows, columns=header)

    def profile(self, by: str = "evaluations") -> tuple[np.ndarray, np.ndarray]:
        """The performance profile (Dolan and Moré, 2002): ratios, and a row for each network.

        A row has the fraction of starts that it solved within each ratio of the best cost there.

        Args:
            by: "evaluations", "steps", "settling_time" or "equal_effort_time".
        """
        if by not in MEASURES:
            raise ValueError(f"by must be one of {list(MEASURES)}, but it is {by!r}.")
        costs = np.nan_to_num([getattr(e, by) for e in self.entries], nan=np.inf, posinf=np.inf)
        with np.errstate(all="ignore"):
            ratios = np.where(costs == costs.min(0), 1, costs / costs.min(0))
        ratios = np.sort(np.where(costs < np.inf, ratios, np.inf), 1)
        levels = np.unique(np.append(ratios[ratios < np.inf], 1))
        return levels, np.array([row.searchsorted(levels, "right") / row.size for row in ratios])

    def _records(self) -> tuple:
        three = lambda name: [name, f"{name}_low", f"{name}_high"]
        figures = ("success", *MEASURES, *self._finals)
        header = ["network", "neurons", *(column for name in figures for column in three(name))]
        each = lambda e: _figures(e) + [_final(e, name) for name in self._finals]
        return header, [[e.name, e.neurons, *np.ravel(each(e)).tolist()] for e in self.entries]

    @property
    def _finals(self) -> list[str]:
        return ["error"] * self._own_error + ["kkt_error", "kkt_residual", "objective"]

    def _layout(self) -> tuple:
        shows = [share_text, *[lambda value: number(value, 3)] * 2, *["{:,.0f}".format] * 2]
        rows = [[e.name, e.neurons, *map(_cell, _figures(e), shows)] for e in self.entries]
        measure = "error" if self._own_error else "kkt_error"
        for row, e in zip(rows, self.entries, strict=True):
            row += [number(_final(e, measure)[0], 2), number(_final(e, "objective")[0], 9)]
        error, which = ("an error", "settled") if self._own_error else ("a KKT error", "solved")
        title = (
            f"{counted(len(self.entries[0].status), 'start')}, to {error} of {self.tol:g}. "
            f"Medians are over each network's {which} starts, with 95% intervals. Those of the "
            "final error and the objective are over all its starts."
        )
        after = [
            f"{BOUGHT} At equal effort every clock is scaled so that ∫‖ẏ‖² dt = 1, which no common "
            "factor of the gains can change. Nor can it change steps or evaluations."
        ]
        for entry in self.entries:
            kinds, counts = np.unique(entry.status[~entry.success], return_counts=True)
            if kinds.size:
                after.append(f"{entry.name}: {', '.join(map('{:,} {}'.format, counts, kinds))}.")
        final = "final error" if self._own_error else "final KKT error"
        header = ["network", "neurons", "solved", *MEASURES.values(), final, "objective"]
        return [title], header, rows, after


def _figures(runs: Runs) -> list[tuple]:
    solved, count = int(runs.success.sum()), len(runs.status)
    costs = [getattr(runs, name) for name in MEASURES]
    return [(solved / count, *wilson_interval(solved, count))] + [
        (median(values), *median_interval(values)) for values in costs
    ]


def _final(runs: Runs, name: str) -> tuple[float, float, float]:
    values = getattr(runs, name)
    values = values[np.isfinite(values)]
    return median(values), *median_interval(values)


def _cell(figure: tuple, show: Callable[[float], str]) -> str:
    middle, low, high = figure
    if np.isnan(middle):
        return "-"
    return show(middle) + ("" if np.isnan(low) else f" ({show(low).rstrip('%')}–{show(high)})")


def runs_of(
    name: str,
    network: AbstractNetwork,
    source: Starts,
    settings: Settings,
    error: ErrorFunction | None,
    advance: Callable[[int], object],
) -> Runs:
    """A `Backend` must be in use."""
    network = current(network, source.example)
    neurons, blocks = state_size(network, source.example), []
    settings = spread_over(network, settings, source.block(0))
    settings = replace(settings, error=current_error(error, network, source.example))
    for first in range(0, source.count, source.size):
        rows = source.block(first)
        # Times need finer steps than the run does, and those would overstate its work.
        fine = time_starts(network, settings, rows, advance, source.count)
        timing = Timing(settings.tol, fine=np.array(False))
        plain = run_starts(time_start, network, settings, timing, rows, advance, source.count)
        steps = np.ceil(np.nan_to_num(plain.crossing.steps))
        costs = dict(
            settling_time=fine.settling_time,
            effort=fine.effort,
            steps=steps,
            evaluations=1 + (_STAGES + (neurons + 1) * ~plain.crossing.explicit) * steps,
        )
        settled = has_settled(fine, settings.tol) & has_settled(plain, settings.tol)
        columns = {name: np.where(settled, cost, np.nan) for name, cost in costs.items()}
        columns["status"] = np.where(fine.status == Status.SOLVED, plain.status, fine.status)
        finals = dict(kkt_error=fine.error, kkt_residual=fine.kkt_residual, error=fine.user_error)
        blocks.append(columns | finals | dict(objective=fine.objective))
    columns = join(blocks)
    status = named(np.asarray(columns.pop("status")), STATUSES)
    return Runs(name, neurons, status, **columns)
