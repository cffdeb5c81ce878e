"""The result of a study."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .._text import Tabular
from ..batching import flatten_rows
from ..integrate import STATUSES, Status, explain, named
from ..lyapunov import LyapunovReport
from ..networks import AbstractNetwork
from ._plot_data import Contours, Portrait, Traces
from ._rerun import Rerun
from ._rows import Rows, saved_rows
from ._summary import Remarks, layout, records
from .attractors import Attractor, wilson_interval
from .rates import DECAYS
from .saved import read, write

if TYPE_CHECKING:
    import pandas

_VERSION = 5
_PLAIN = ("count", "statuses", "decays", "settings", "versions")


def _column(name: str, doc: str) -> Any:
    return property(lambda self: getattr(self._kept(), name), doc=doc)


@dataclass(repr=False, eq=False)
class Study(Tabular):
    """The result of `study`. Print it for a summary.

    Attributes:
        count: How many starts were run.
        attractors: The points that they reached, largest first.
        lyapunov: The `LyapunovReport` of their trajectories, or None without diagnostics
            or an energy.
        statuses: How many starts ended with each status.
        decays: How many had each kind of decay.
        settings: The network's name and gains, the horizon and the tolerances.
        versions: Those of the libraries that ran it.
        network: The network, or None in a study that was loaded from a file.
    """

    count: int
    attractors: list[Attractor]
    lyapunov: LyapunovReport | None
    statuses: dict[str, int]
    decays: dict[str, int]
    settings: dict[str, Any]
    versions: dict[str, str]
    network: AbstractNetwork | None
    _advice: dict[str, str]
    _rows: Rows
    _portrait: Portrait | None = field(default=None)
    _remarks: Remarks = field(default_factory=Remarks)
    _rerun: Rerun | None = None
    _settling: np.ndarray | None = None

    starts = _column("starts", "Each start.")
    x = _column("x", "Where each start ended.")
    objective = _column("objective", "f there.")
    kkt_error = _column("kkt_error", "The KKT error there.")
    kkt_residual = _column(
        "kkt_residual",
        "The unscaled KKT residual there: the largest of ‖∇ₓL‖∞, the violation and ‖min(u, −g)‖∞. "
        "Files before format 5 lack it, and give NaN.",
    )
    error = _column("error", "The magnitude of your own `error(t, x)` there; NaN if you gave none.")
    violation = _column(
        "violation", "The largest violation of a constraint or bound there, in your units; or NaN."
    )
    steps = _column("steps", "How many steps each start tried.")
    time = _column("time", "The time at which each ended.")
    rate = _column(
        "rate",
        "Each measured rate; NaN unless the decay is exponential. For a run of a `System` that "
        "ended while it grew exponentially, it is minus the `growth_rate`.",
    )
    growth_rate = _column(
        "growth_rate",
        "For a `System`, the exponential rate at which each run left an unstable equilibrium, "
        "wherever it went afterwards; otherwise NaN.",
    )
    rate_error = _column("rate_error", "How far each `rate` may be from the truth, 9 times in 10.")
    predicted_rate = _column("predicted_rate", "Each rate that theory predicts, or NaN.")
    attractor = _column("attractor", "Each start's position in `attractors`, or −1 if unsolved.")
    error_floor = _column(
        "error_floor",
        "With noise, the root mean square of each KKT error over the last quarter of the run. "
        "NaN if more than the noise holds it up.",
    )
    scatter = _column(
        "scatter", "At that floor, how far each x is from where it would rest without the noise."
    )

    @property
    def settling_time(self) -> np.ndarray:
        """The time after which each KKT error stays within `tol`; NaN if unsolved or noisy.

        With `error=` it is that error's time, and NaN if that does not end within `tol`.
        The starts are run again for it, when it is first wanted. Files before format 4 lack it.
        """
        rows = self._kept()
        if self._settling is None and self._rerun is not None:
            self._settling = self._rerun.settling_times(rows)
        return np.full_like(rows.time, np.nan) if self._settling is None else self._settling

    def _kept(self) -> Rows:
        if not self.settings["keep"]:
            raise ValueError(
                "This study kept only its summary. Run it with keep=True for each start."
            )
        return self._rows

    def to_pandas(self) -> "pandas.DataFrame":
        """A table with a row for each start. Pytrees are flattened into numbered columns."""
        import pandas

        names = "objective success status kind kkt_error steps time rate predicted_rate decay"
        names += " attractor violation rate_error settling_time kkt_residual"
        names += " error" * ("own_error" in self.settings)
        names += " growth_rate" * ("system" in self.settings)
        names += " error_floor scatter" * ("noise" in self.settings)
        columns = {}
        for prefix, rows in (("start", self.starts), ("x", self.x)):
            columns |= {f"{prefix}_{i}": column for i, column in enumerate(flatten_rows(rows).T)}
        return pandas.DataFrame(columns | {name: getattr(self, name) for name in names.split()})

    def save(self, path: str | os.PathLike) -> None:
        """Write the study, with all that its plots need, to one file. The network is not saved."""
        content = {name: getattr(self, name) for name in _PLAIN} | dict(
            attractors=[vars(attractor) for attractor in self.attractors],
            lyapunov=None if self.lyapunov is None else vars(self.lyapunov),
            advice=self._advice,
            rows=self._rows._asdict(),
            portrait=self._picture(),
            settling=self.settling_time if self.settings["keep"] else None,
            **vars(self._remarks),
        )
        write(path, "study", _VERSION, content, compress=True)

    @staticmethod
    def load(path: str | os.PathLike) -> "Study":
        """Read a study that `save` wrote."""
        saved, version = read(path, "study", _VERSION)
        report, picture, count = saved["lyapunov"], saved["portrait"], saved["count"]
        if picture is not None:
            plane = picture.get("contours")
            picture = Portrait(
                picture["rows"], Traces(**picture["traces"]), plane and Contours(**plane)
            )
        interval = lambda attractor: dict(share_interval=wilson_interval(attractor["count"], count))
        return Study(
            **{name: saved[name] for name in _PLAIN},
            attractors=[Attractor(**interval(one) | one) for one in saved["attractors"]],
            lyapunov=None if report is None else LyapunovReport(**report),
            network=None,
            _advice=saved["advice"],
            _rows=saved_rows(saved["rows"]),
            _portrait=picture,
            _remarks=Remarks.saved(saved, version, count),
            _settling=saved.get("settling"),
        )

    @property
    def backend(self) -> str:
        """What ran the starts: "native", "xla" or "cuda"."""
        return self.settings.get("backend", "xla")

    @property
    def fallback(self) -> str | None:
        """Why `backend="auto"` left starts to XLA; None if it did not, or if XLA was asked for."""
        return self.settings.get("fallback")

    @property
    def success(self) -> np.ndarray:
        """Whether each start's KKT error is within the tolerance."""
        return self._kept().status == Status.SOLVED

    @property
    def status(self) -> np.ndarray:
        """Each start's status, one of `STATUSES`."""
        return named(self._kept().status, STATUSES)

    @property
    def message(self) -> np.ndarray:
        """Each start's status in a sentence, with what to try."""
        texts = list(map(self._explain, STATUSES))
        return np.array(texts, object)[self._kept().status]

    @property
    def kind(self) -> np.ndarray:
        """The kind of point that each start reached, one of `KINDS`."""
        return named(np.asarray(self.attractor), [a.kind for a in self.attractors] + ["unknown"])

    @property
    def decay(self) -> np.ndarray:
        """How each start converged; see `Attractor.decay`."""
        return named(np.asarray(self._kept().decay), DECAYS)

    def _explain(self, status: str) -> str:
        return explain(status, self._advice.get(status, ""), system="system" in self.settings)

    def _layout(self) -> tuple:
        return layout(self)

    def _records(self) -> tuple:
        return records(self)

    def _picture(self) -> Portrait | None:
        """Trajectories and contours for the plots. They are computed when first wanted."""
        if self._portrait is None and self._rerun is not None:
            self._portrait = self._rerun.portrait(self._rows, len(self.attractors))
        return self._portrait
