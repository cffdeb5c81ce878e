"""Putting each solved start of a block with its attractor."""

import jax
import numpy as np
import scipy

from ..batching._chunks import join, take
from ..batching._runs import end_kinds
from ..batching._starts import flatten_rows
from ..integrate._run import Settings
from ..integrate._status import Status
from ..networks._base import AbstractNetwork
from ..numerics._arrays import machine_eps
from ..problems._kind import KINDS
from ._attractors import Group
from ._connected_sets import Landmarks
from ._decay import DECAYS
from ._one_start import Measured
from ._set_probes import Probe, Sizes, Spots

# With more attractors than this, a tree saves scanning every start for each.
_MANY, _LEADERS = 15, 256
_LANDMARKS_KEPT = 1024
# Two ends have one value of f if they differ by a few times `tol` of its size, and its rounding.
_TOLS, _VALUE_ULPS = 10, 64


class Grouping:
    """`labels` has each start's position in `groups`, or −1. `groups` is changed in place.

    With no objective, all the ends count as being at one value of it.
    """

    def __init__(
        self, groups: list[Group], network: AbstractNetwork, settings: Settings, runs: Measured
    ) -> None:
        self.groups, self.network, self.settings, self.runs = groups, network, settings, runs
        self.labels = np.full(len(runs.status), -1, np.int32)
        self.merged: dict[int, int] = {}
        """Groups that this block showed to be parts of others."""
        self.places, self.open = flatten_rows(runs.x), runs.status == Status.SOLVED
        self.values = runs.objective if network.problem.has_objective else 0 * runs.t
        rounding = _VALUE_ULPS * machine_eps() * np.abs(self.values)
        self.levels = _TOLS * float(settings.tol) * runs.scale + rounding

    def assign(self, sample: int | None) -> np.ndarray:
        """Label and count the starts. Returns the new position of each group, and then −1."""
        self._claim([i for i, group in enumerate(self.groups) if not group.spread])
        for index, group in enumerate(self.groups):
            if group.spread and group.marks is None:
                self._label(self._level_with(group.objective, group.level), index)
        while self.open.any():
            rows = np.flatnonzero(self.open)
            few = len(self.groups) <= _MANY
            self._found(rows[[self.runs.error[rows].argmin()]] if few else rows[:_LEADERS])
        moved = self._merge()
        self._count(sample)
        return moved

    def _label(self, rows: np.ndarray, labels: np.ndarray | int) -> None:
        self.labels[rows], self.open[rows] = labels, False

    def _claim(self, points: list[int], rows: np.ndarray | None = None) -> None:
        """Give these isolated points the open starts that are within their radius of them."""
        rows = np.flatnonzero(self.open) if rows is None else rows[self.open[rows]]
        if not (points and rows.size):
            return
        places, radii = (
            np.stack([getattr(self.groups[i], name) for i in points])
            for name in ("place", "radius")
        )
        nearest = np.zeros(1, int)
        if len(points) > 1:
            unit = np.maximum(radii.max(0), np.median(self.runs.radius[rows[:_LEADERS]], 0))
            scaled = lambda x: (x - places[0]).astype(float) / unit
            nearest = np.asarray(
                scipy.spatial.KDTree(scaled(places)).query(scaled(self.places[rows]))[1]
            )
        own, radius = (part.take(rows, 0) for part in (self.places, self.runs.radius))
        beyond = np.abs(own - places[nearest]) - radius
        # NumPy is ten times slower at reducing along short rows.
        inside = np.ascontiguousarray((beyond <= radii[nearest]).T).all(0)
        self._label(rows[inside], np.broadcast_to(np.array(points)[nearest], rows.shape)[inside])

    def _found(self, leaders: np.ndarray) -> None:
        """Make an attractor for each of these starts that no earlier one takes in."""
        first, (kinds, flat) = len(self.groups), end_kinds(self.network, self.runs, leaders)
        for row, kind in zip(leaders[~flat], kinds[~flat], strict=True):
            if self.open[row]:
                self._claim([self._new(row, kind)], leaders)
        self._claim(list(range(first, len(self.groups))))
        for row in leaders[flat]:
            if self.open[row]:
                self._cut(row)

    def _new(self, row: int, kind: int) -> int:
        m = self.runs
        # Copies, since a view would keep a whole block of starts in memory.
        x, place, radius = jax.tree.map(np.array, take((m.x, self.places, m.radius), row))
        level = float(self.levels[row])
        self.groups.append(Group(x, place, float(m.objective[row]), KINDS[kind], radius, level))
        return len(self.groups) - 1

    def _level_with(self, objective: float, level: float) -> np.ndarray:
        near = np.abs(self.values - np.nan_to_num(objective)) <= level + self.levels
        return np.flatnonzero(self.open & near)

    def _cut(self, leader: int) -> None:
        """Sort all the starts at a flat point's value of f into their connected pieces."""
        m, objective = self.runs, float(self.runs.objective[leader])
        rows = self._level_with(objective, self.levels[leader])
        level = 2 * float(self.levels[rows].max())
        known = [
            i
            for i, group in enumerate(self.groups)
            if group.marks is not None
            and not abs(group.objective - objective) > level + group.level
        ]
        marks = self._landmarks(rows, known, objective, level)
        earlier = np.repeat(known, [len(self.groups[i].marks.x) for i in known])  # pyright: ignore
        owner = marks.place(Spots(flatten_rows(m.state)[rows], self.places[rows], m.radius[rows]))
        pieces, labels = marks.piece[owner], np.full(marks.piece.max() + 1, -1)
        for piece, index in dict.fromkeys(zip(marks.piece, earlier, strict=False)):
            labels[piece] = index if labels[piece] < 0 else labels[piece]
            if labels[piece] != index:
                self.merged[index], self.groups[index].marks = int(labels[piece]), None
        order = np.argsort(m.error[rows], kind="stable")
        found, best = np.unique(pieces[order], return_index=True)
        fresh = labels[found] < 0
        if (firsts := rows[order[best[fresh]]]).size:
            labels[found[fresh]] = list(
                map(self._new, firsts, end_kinds(self.network, m, firsts)[0])
            )
        for piece in np.flatnonzero(labels >= 0):
            own, group = np.flatnonzero(marks.piece == piece), self.groups[labels[piece]]
            if marks.slides[own].any():
                group.spread, group.gap, group.unit = True, float(marks.gap), marks.probe.unit
                group.marks = take(marks.spots, own[:_LANDMARKS_KEPT])
        self._label(rows, labels[pieces])

    def _landmarks(
        self, rows: np.ndarray, known: list[int], objective: float, level: float
    ) -> Landmarks:
        m, groups, some = self.runs, [self.groups[i] for i in known], rows[:_LANDMARKS_KEPT]
        like, lengths = take(m.state, (rows[0], ...)), np.median(m.lengths[some], 0)
        spread = self.settings.spread
        unit = groups[0].unit if groups else np.where(spread < np.inf, spread, lengths)
        sizes = Sizes(unit, np.minimum(lengths, spread), level, m.t[rows].max())
        probe = Probe(self.network, self.settings, like, objective, sizes)
        none = take(Spots(flatten_rows(take(m.state, slice(1))), self.places, m.radius), slice(0))
        spots = [group.marks for group in groups if group.marks is not None]
        piece = np.repeat(np.arange(len(spots)), [len(part.x) for part in spots])
        gap = min((group.gap for group in groups), default=np.inf)
        return Landmarks(probe, join([none, *spots]), piece, gap)

    def _merge(self) -> np.ndarray:
        kept = [i for i in range(len(self.groups)) if i not in self.merged]
        moved = np.full(len(self.groups) + 1, -1, np.int32)
        moved[kept] = np.arange(len(kept))
        for index, into in self.merged.items():
            while into in self.merged:
                into = self.merged[into]
            self.groups[into].absorb(self.groups[index])
            moved[index] = moved[into]
        self.groups[:], self.labels = [self.groups[i] for i in kept], moved[self.labels]
        return moved

    def _count(self, sample: int | None) -> None:
        m, order = self.runs, np.argsort(self.labels, kind="stable")
        edges = np.searchsorted(self.labels[order], np.arange(len(self.groups) + 1))
        for index in np.flatnonzero(np.diff(edges)):
            group, rows = self.groups[index], order[edges[index] : edges[index + 1]]
            group.count += len(rows)
            if m.rate is not None:
                rate, error, decay = take(m.rate, rows)
                group.decays = group.decays + np.bincount(decay, minlength=len(DECAYS))
                rates = np.stack([rate, m.predicted_rate[rows], error], axis=1)
                group.rates = np.concatenate([group.rates, rates])[:sample].copy()
