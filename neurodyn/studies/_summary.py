"""The text of a study's summary."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import PyTree

from .._text import counted, flatten, number, point, share_text
from .attractors import Attractor, median, percentile_range
from .rates import DECAYS, EXPONENTIAL, UNMEASURED

if TYPE_CHECKING:
    from ._result import Study

_SHOWN = 12
# Rates agree if they differ by less than twice the measured one's error, plus this fraction.
_AGREE = 0.05


def _no_rates() -> tuple[int, np.ndarray]:
    return 0, np.zeros((0, 2))


@dataclass
class Remarks:
    """What the summary says under its table. It is kept even when the starts are not."""

    violation: float = np.nan
    """The largest among the solved starts at which it is known."""
    old_verdict: int = 0
    """How many of the starts were judged by the KKT test that goes with format 1."""
    old_rates: int = 0
    """How many have the rates and attractors that go with formats 1 and 2."""
    unfinished: tuple[int, np.ndarray] = field(default_factory=_no_rates)
    """How many were cut short with a rate, and the measured and predicted rates of some."""
    disagreeing: tuple[int, np.ndarray] = field(default_factory=_no_rates)
    """The same for those that were solved at another rate than was predicted."""
    floors: tuple[int, np.ndarray] = field(default_factory=_no_rates)
    """How many reached the floor that noise sets, and the floor and the scatter of some."""
    errors: tuple[int, np.ndarray] = field(default_factory=_no_rates)
    """How many have a value of the user's own error, and that and the KKT error of some."""
    growing: tuple[int, np.ndarray] = field(default_factory=_no_rates)
    """How many left an unstable equilibrium, and the rate of growth and the last time of some."""

    @staticmethod
    def saved(content: dict[str, PyTree], version: int, count: int) -> "Remarks":
        known = {f.name: content[f.name] for f in fields(Remarks) if f.name in content}
        old = dict(old_verdict=count * (version < 2), old_rates=count * (version < 3))
        return Remarks(**old | known)  # pyright: ignore[reportArgumentType]

    def about_old_files(self) -> list[str]:
        lines = []
        if self.old_verdict:
            lines.append(
                f"{self.old_verdict:,} starts come from a file of format 1, and were judged by the "
                "old verdict, an earlier and looser KKT test. Their violations are unknown. Run "
                "the study afresh to judge them by the present one."
            )
        if self.old_rates:
            lines.append(
                f"{self.old_rates:,} starts come from a file of format 1 or 2. Their rates have no "
                "error and can be far off, and their attractors may join points that are apart."
            )
        return lines


def disagrees(rate: np.ndarray, error: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    return np.abs(rate - predicted) > 2 * error + _AGREE * rate


def layout(study: "Study") -> tuple:
    t1, solved = study.settings["t1"], study.statuses.get("solved", 0)
    horizon = "each run until it settled" if t1 is None else f"to t = {t1:g}"
    starts = counted(study.count, "start")
    title = f"{study.settings['network']}: {starts}, {horizon}; {solved:,} solved."
    header = ["share", "95% interval", "starts", "kind", "objective"]
    header += ["rate", "spread (5–95%)", "predicted", "x"]
    shown = study.attractors[:_SHOWN]
    rows = [_row(attractor, _digits(shown)) for attractor in shown]
    after = _remarks(study)
    if _only_floor(study):
        count, floor, low, high, scatter = _floor_row(study)
        row = [f"{count:,}", number(floor, 3), _between((low, high)), number(scatter, 3)]
        return [title], ["starts at a floor", "floor", "spread (5–95%)", "scatter"], [row], after
    hidden = {"objective"} if "system" in study.settings else set()
    if study.settings["diagnostics"]:
        after += _rate_remarks(study) + [repr(study.lyapunov)] * (study.lyapunov is not None)
    else:
        hidden |= {"rate", "spread (5–95%)", "predicted"}
    kept = lambda row: [cell for name, cell in zip(header, row, strict=True) if name not in hidden]
    return [title], kept(header), list(map(kept, rows)), after


def _between(
    ends: tuple[float, float], show: Callable[[float], str] = lambda value: number(value, 3)
) -> str:
    return "-" if np.isnan(ends[0]) else "–".join(map(show, ends))


def _spread(values: np.ndarray) -> str:
    return _between(percentile_range(values))


def _digits(attractors: list[Attractor]) -> int:
    """Enough to tell the points apart, if what is shown of them can."""
    apart = lambda digits: len({point(a.x, digits=digits) for a in attractors}) == len(attractors)
    return next(filter(apart, range(5, 16)), 5)


def _row(a: Attractor, digits: int) -> list[str]:
    error = "" if np.isnan(a.rate_error) else f" ± {float(number(a.rate_error, 1)):g}"
    rate = number(a.rate) + error
    rate = rate if a.decay in (DECAYS[EXPONENTIAL], DECAYS[UNMEASURED]) else "not exponential"
    predicted = "finite time" if a.predicted_rate == np.inf else number(a.predicted_rate)
    where = ("" if a.isolated else "a set of points, such as ") + point(a.x, digits=digits)
    share = [share_text(a.share), _between(a.share_interval, "{:.1%}".format).replace("%–", "–")]
    speed = [rate, _between(a.rate_spread), predicted]
    return [*share, f"{a.count:,}", a.kind, number(a.objective, 8), *speed, where]


def _remarks(study: "Study") -> list[str]:
    lines, remarks = [], study._remarks
    if rest := study.attractors[_SHOWN:]:
        lines.append(f"{len(rest):,} more attractors hold {sum(a.count for a in rest):,} starts.")
    if not np.isnan(remarks.violation) and "system" not in study.settings:
        among = "newly solved" if remarks.old_verdict else "solved"
        lines.append(
            f"The largest violation of a constraint or bound, among {among} starts, is "
            f"{number(remarks.violation)}."
        )
    if count := remarks.errors[0]:
        errors = remarks.errors[1][:, 0]
        lines.append(
            f"Your error ends at a median of {number(median(errors), 3)}, with a spread of "
            f"{_spread(errors)}, over {counted(count, 'start')}."
        )
    if "noise" in study.settings:
        lines.append(_about_floor(study))
    return (lines + about_fallback(study.settings) + remarks.about_old_files()) + [
        f"{count:,} {status}: {study._explain(status)}"
        for status, count in study.statuses.items()
        if status != "solved"
    ]


def about_fallback(settings: dict[str, object]) -> list[str]:
    if (reason := settings.get("fallback")) is None:
        return []
    which = "The starts" if settings["backend"] == "xla" else "Some starts"
    return [f"{which} ran on XLA, and not as a native kernel, because {reason}."]


def floor_of(study: "Study") -> tuple[float, float]:
    """The median floor, and the root mean square scatter; NaN unless most starts reached one."""
    count, sample = study._remarks.floors
    if 2 * count < study.count:
        return np.nan, np.nan
    return median(sample[:, 0]), float(np.sqrt(np.mean(sample[:, 1] ** 2)))


def _only_floor(study: "Study") -> bool:
    return "noise" in study.settings and not study.attractors


def _floor_row(study: "Study") -> list:
    (count, sample), (floor, scatter) = study._remarks.floors, floor_of(study)
    return [count, floor, *percentile_range(sample[:, 0] + 0 * floor), scatter]


def _about_floor(study: "Study") -> str:
    (count, sample), (floor, scatter) = study._remarks.floors, floor_of(study)
    if np.isnan(floor):
        return (
            f"The error's floor is not known: {count:,} of the starts reached one. With noise no "
            "rate is measured."
        )
    away, floors = number(scatter, 3), sample[:, 0]
    away = "" if away == "-" else f" x is {away} from where it would rest, as a root mean square."
    return (
        f"The floor of the KKT error is {number(floor, 3)}, with a spread of "
        f"{_spread(floors)}, over {counted(count, 'start')}.{away} With noise no rate is "
        "measured."
    )


def records(study: "Study") -> tuple[list[str], list[list]]:
    """Every attractor, in full; or the floor, if noise left none."""
    if _only_floor(study):
        header = ["starts", "error_floor", "error_floor_low", "error_floor_high", "scatter"]
        return header, [_floor_row(study)]
    header = "share share_low share_high starts kind isolated objective rate rate_error rate_low"
    header = f"{header} rate_high predicted_rate decay".split()
    rows = [
        [a.share, *a.share_interval, a.count, a.kind, a.isolated, a.objective, a.rate, a.rate_error]
        + [*a.rate_spread, a.predicted_rate, a.decay, *flatten(a.x)]
        for a in study.attractors
    ]
    return header + [f"x_{i}" for i in range(len(rows[0]) - len(header) if rows else 0)], rows


def _rate_remarks(study: "Study") -> list[str]:
    lines = []
    count, rates = study._remarks.unfinished
    if count:
        lines.append(
            f"{count:,} unfinished starts were converging at the rate "
            f"{number(median(rates[:, 0]), 3)}, with a spread of {_spread(rates[:, 0])}."
        )
    count, rates = study._remarks.growing
    if count:
        lines.append(
            f"{counted(count, 'start')} left an unstable equilibrium, with the rate of growth "
            f"{number(median(rates[:, 0]), 3)} and a spread of {_spread(rates[:, 0])}."
        )
    count, rates = study._remarks.disagreeing
    if count:
        measured, predicted = rates[np.argsort(rates[:, 0] / rates[:, 1])[len(rates) // 2]]
        cause = " A start can miss the slowest mode." if measured > predicted else ""
        lines.append(
            f"The measured and predicted rates disagree for {counted(count, 'start')}, such as "
            f"{number(measured, 3)} against {number(predicted, 3)}.{cause}"
        )
    unmeasured, solved = study.decays.get(DECAYS[UNMEASURED], 0), study.statuses.get("solved", 0)
    if unmeasured - (study.count - solved) > solved / 2:
        lines.append(
            f"The decay was not measured for {counted(unmeasured, 'start')}: the fall was too "
            "short or too uneven to fit. It is longer in float64, and near the origin."
        )
    return lines + [
        f"The decay is not exponential for {counted(count, 'start')}: {decay}."
        for decay, count in study.decays.items()
        if decay not in (DECAYS[EXPONENTIAL], DECAYS[UNMEASURED])
    ]
