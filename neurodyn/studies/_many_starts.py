"""Several networks from the same many starts."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._text import counted, number, share_text
from ..batching import Starts, join, run_starts, spread_over, state_size
from ..integrate import STATUSES, Settings, Status, current, named
from ..networks import AbstractNetwork
from ._comparison import BOUGHT, Comparison
from ._timed_start import Pace, time_start, time_starts
from .attractors import median, median_interval, wilson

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


@dataclass(frozen=True)
class Runs:
    """One network's runs. Each array has an entry for each start, and NaN where it was not solved.

    Attributes:
        name: The network's name, or the label that it was given.
        neurons: How many states it has.
        status: Each start's, from `STATUSES`.
        settling_time: The network's own time from which the KKT error stays within `tol`.
        effort: ∫‖ẏ‖² dt, over all its states.
        steps: How many steps it tried until it settled.
        evaluations: How many times those steps evaluated the field. A Jacobian counts as one for
            each state.
    """

    name: str
    neurons: int
    status: np.ndarray
    settling_time: np.ndarray
    effort: np.ndarray
    steps: np.ndarray
    evaluations: np.ndarray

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
        """A row for each network: the share solved, and medians over the starts that it solved.

        Each has a 95% interval, from `_low` to `_high`.
        """
        import pandas

        header, rows = self._records()
        return pandas.DataFrame(rows, columns=header)

    def profile(self, by: str = "evaluations") -> tuple[np.ndarray, np.ndarray]:
        """Dolan and Moré's performance profile: ratios, and a row of shares for each network.

        A share is of the starts that the network solved within that ratio of the best cost there.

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
        header = ["network", "neurons", *(n for m in ("success", *MEASURES) for n in three(m))]
        return header, [[e.name, e.neurons, *np.ravel(_figures(e)).tolist()] for e in self.entries]

    def _layout(self) -> tuple:
        shows = [share_text, *[lambda value: number(value, 3)] * 2, *["{:,.0f}".format] * 2]
        rows = [[e.name, e.neurons, *map(_cell, _figures(e), shows)] for e in self.entries]
        title = (
            f"{counted(len(self.entries[0].status), 'start')}, to a KKT error of {self.tol:g}. "
            "Medians are over each network's solved starts, with 95% intervals."
        )
        after = [
            f"{BOUGHT} At equal effort every clock is scaled so that ∫‖ẏ‖² dt = 1, which no common "
            "factor of the gains can change. Nor can it change steps or evaluations."
        ]
        for entry in self.entries:
            kinds, counts = np.unique(entry.status[~entry.success], return_counts=True)
            if kinds.size:
                after.append(f"{entry.name}: {', '.join(map('{:,} {}'.format, counts, kinds))}.")
        return [title], ["network", "neurons", "solved", *MEASURES.values()], rows, after


def _figures(runs: Runs) -> list[tuple]:
    solved, count = int(runs.success.sum()), len(runs.status)
    costs = [getattr(runs, name) for name in MEASURES]
    return [(solved / count, *wilson(solved, count))] + [
        (median(values), *median_interval(values)) for values in costs
    ]


def _cell(figure: tuple, show: Any) -> str:
    middle, low, high = figure
    if np.isnan(middle):
        return "-"
    return show(middle) + ("" if np.isnan(low) else f" ({show(low).rstrip('%')}–{show(high)})")


def runs_of(
    name: str, network: AbstractNetwork, source: Starts, settings: Settings, advance: Any
) -> Runs:
    """A `Backend` must be in use."""
    network = current(network, source.example)
    neurons, parts = state_size(network, source.example), []
    settings = spread_over(network, settings, source.block(0))
    for first in range(0, source.count, source.size):
        rows = source.block(first)
        # Times need finer steps than the run does, and those would overstate its work.
        timed = time_starts(network, settings, rows, advance, source.count)
        pace = Pace(np.array(False))
        plain = run_starts(time_start, network, settings, pace, rows, advance, source.count)
        status = np.where(timed.status == Status.SOLVED, plain.status, timed.status)
        steps = np.ceil(np.nan_to_num(plain.crossing.steps))
        each = _STAGES + (neurons + 1) * ~plain.explicit
        costs = np.stack([timed.settling_time, timed.effort, steps, 1 + each * steps], 1)
        parts.append((status, np.where((status == Status.SOLVED)[:, None], costs, np.nan)))
    status, costs = join(parts)
    return Runs(name, neurons, named(status, STATUSES), *costs.T)
