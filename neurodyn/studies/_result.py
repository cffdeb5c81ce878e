"""The result of a study."""

import os
import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from .._text import Tabular
from ..batching._backend import Backend
from ..batching._chunks import take
from ..batching._runs import state_size
from ..batching._starts import flatten_rows
from ..integrate._status import STATUSES, Status, explain, named
from ..lyapunov._report import LyapunovReport
from ..networks._base import AbstractNetwork
from . import _archive
from ._as_run import AsRun
from ._attractors import Attractor, wilson
from ._decay import DECAYS
from ._plot_data import MANY_STATES, Contours, Portrait, Traces, contours, trace
from ._summary import Remarks, layout

if TYPE_CHECKING:
    import pandas

_VERSION = 3
_PLAIN = ("count", "statuses", "decays", "settings", "versions")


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


def saved_rows(columns: dict[str, Any]) -> Rows:
    """Files of format 1 have no violations, and those before format 3 no errors of rates."""
    unknown: Any = np.full_like(columns["objective"], np.nan)
    return Rows(**dict(violation=unknown, rate_error=unknown) | columns)


def _column(name: str, doc: str) -> Any:
    return property(lambda self: getattr(self._kept(), name), doc=doc)


@dataclass(repr=False, eq=False)
class Study(Tabular):
    """The result of `study`. Print it for a summary.

    Attributes:
        count: How many starts were run.
        attractors: The points that they reached, largest first.
        lyapunov: The `LyapunovReport` of their trajectories, or None without diagnostics.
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
    _as_run: AsRun | None = None

    starts = _column("starts", "Each start.")
    x = _column("x", "Where each start ended.")
    objective = _column("objective", "f there.")
    kkt_error = _column("kkt_error", "The KKT error there.")
    violation = _column(
        "violation", "The largest breach of a constraint or bound there, in your units; or NaN."
    )
    steps = _column("steps", "How many steps each start tried.")
    time = _column("time", "The time at which each ended.")
    rate = _column("rate", "Each measured rate; NaN unless the decay is exponential.")
    rate_error = _column("rate_error", "How far each `rate` may be from the truth, 9 times in 10.")
    predicted_rate = _column("predicted_rate", "Each rate that theory predicts, or NaN.")
    attractor = _column("attractor", "Each start's position in `attractors`, or −1 if unsolved.")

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
        names += " attractor violation rate_error"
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
            **vars(self._remarks),
        )
        _archive.write(path, "study", _VERSION, content, compress=True)

    @staticmethod
    def load(path: str | os.PathLike) -> "Study":
        """Read a study that `save` wrote."""
        saved, version = _archive.read(path, "study", _VERSION)
        report, picture, count = saved["lyapunov"], saved["portrait"], saved["count"]
        if picture is not None:
            plane = picture.get("contours")
            picture = Portrait(
                picture["rows"], Traces(**picture["traces"]), plane and Contours(**plane)
            )
        interval = lambda attractor: dict(share_interval=wilson(attractor["count"], count))
        return Study(
            **{name: saved[name] for name in _PLAIN},
            attractors=[Attractor(**interval(one) | one) for one in saved["attractors"]],
            lyapunov=None if report is None else LyapunovReport(**report),
            network=None,
            _advice=saved["advice"],
            _rows=saved_rows(saved["rows"]),
            _portrait=picture,
            _remarks=Remarks.saved(saved, version, count),
        )

    @property
    def backend(self) -> str:
        """What ran the starts: "native" or "xla"."""
        return self.settings.get("backend", "xla")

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
        texts = [explain(status, self._advice.get(status, "")) for status in STATUSES]
        return np.array(texts, object)[self._kept().status]

    @property
    def kind(self) -> np.ndarray:
        """The kind of point that each start reached, one of `KINDS`."""
        return named(self.attractor, [a.kind for a in self.attractors] + ["unknown"])

    @property
    def decay(self) -> np.ndarray:
        """How each start converged; see `Attractor.decay`."""
        return named(self._kept().decay, DECAYS)

    def _layout(self) -> tuple:
        return layout(self)

    def _picture(self) -> Portrait | None:
        """Trajectories and contours for the plots. They are computed when first wanted."""
        if self._portrait is not None or self.network is None:
            return self._portrait
        as_run = self._as_run or AsRun(self.network, take(self._rows.starts, (0, ...)))
        if (network := as_run.network()) is None:
            warnings.warn(
                "The network's functions, or data that they read, have changed since this study "
                "ran, so its trajectories cannot be drawn or saved. Put them back, or rerun it.",
                stacklevel=3,
            )
        else:
            with Backend("auto" if self.backend == "native" else "xla").in_use():
                self._portrait = _portrait(network, self._rows, len(self.attractors))
        return self._portrait


def _portrait(network: AbstractNetwork, rows: Rows, attractors: int) -> Portrait | None:
    drawable = (rows.time > 0) & np.isfinite(rows.kkt_error) & (rows.status != Status.DIVERGED)
    labels = [*range(min(attractors, 6)), -1]
    groups = [np.flatnonzero(drawable & (rows.attractor == label)) for label in labels]
    groups = [group for group in groups if group.size]
    if not groups:
        return None
    states = state_size(network, take(rows.starts, (groups[0][0], ...)))
    most = 2 if states > MANY_STATES else max(2, 12 // len(groups))
    chosen = np.concatenate([group[:most] for group in groups])
    slow = bool(rows.steps[chosen].max() > 4_000)
    # A start that never settled ran to an absurd time.
    horizon = np.minimum(rows.time, rows.time[groups[0]].max())
    has_limit = (rows.status == Status.SOLVED) & (not network.problem.time_varying)
    traces = trace(network, take((rows.starts, horizon, has_limit), chosen), slow, states)
    if states > MANY_STATES:
        return Portrait(chosen, traces, None)
    at = traces.x[0, -1]
    plane = contours(
        network, take(rows.starts, (chosen[0], ...)), traces.x.reshape(-1, at.size), at
    )
    return Portrait(chosen, traces, plane)
