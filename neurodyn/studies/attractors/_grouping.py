"""Putting each solved start of a block with its attractor."""

import functools

import jax
import numpy as np
import scipy
from jaxtyping import PyTree

from ..._text import flatten
from ...batching import end_kinds, flatten_rows, join, take
from ...integrate import Settings, Status
from ...networks import AbstractNetwork
from ...numerics import machine_eps
from ...problems.optimality import KINDS
from .._passes import all_in_rows, column_medians, table
from .._record import Measured
from ._attractors import Group, places_and_radii
from ._connected_sets import Landmarks
from ._limits import STABLE, parted, refined, rounding_radii
from ._matching import matches
from ._set_probes import Probe, Sizes, Spots

# Up to this many attractors are founded one at a time, each by the tightest end that is left.
_FEW = 15
# After that, this many ends are tried at once.
_LEADERS = 256
_LANDMARKS_KEPT = 1024
# A pass over a whole block costs about as much as a search for this share of its starts.
_OPEN_SHARE = 0.1
# Two ends have one value of f if they differ by a few times `tol` of its size, and its rounding.
_TOLS, _VALUE_ULPS = 10, 64


class Grouping:
    """`labels` has each start's position in `groups`, or −1. `groups` is changed in place.

    This is Hartigan's leader algorithm (1975), with leaders in the order of their accuracy and not
    of the starts. With no objective, all the ends count as being at one value of it.
    """

    def __init__(
        self,
        groups: list[Group],
        network: AbstractNetwork,
        settings: Settings,
        starts: PyTree,
        runs: Measured,
    ) -> None:
        self.groups, self.network, self.settings = groups, network, settings
        self.starts, self.runs = starts, runs
        self.ends = runs.plain()
        """The same, but for those that Newton's method has refined."""
        self.refined = np.zeros(len(runs.status), bool)
        self.labels = np.full(len(runs.status), -1, np.int32)
        self.merged: dict[int, int] = {}
        """Groups that this block showed to be parts of others."""
        self.places, self.solved = table(runs.x), runs.status == Status.SOLVED.value
        self.open = self.solved.copy()

    def assign(self) -> np.ndarray:
        """Label the starts. Returns the new position of each group, and then −1."""
        self._claim(self._points())
        for index, group in enumerate(self.groups):
            if group.spread and group.marks is None:
                self._label(self._level_with(group.objective, group.level), index)
        while self.open.any():
            leaders, loose = self._leaders(), self._loose(np.flatnonzero(self.open))
            if loose.size and (self.ends.looseness[leaders] > 1).any():
                # The ends on a set need no refining, so the first leader goes alone.
                self._refine(loose if self._points() or self.refined.any() else leaders)
                self._claim(self._points())
            else:
                self._found(leaders)
        return self._merge()

    @functools.cached_property
    def _unit(self) -> np.ndarray:
        """The usual resolution of each entry of x."""
        return column_medians(self.runs.resolution, self.solved)

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        """Each end's resolution as one number."""
        return (self.runs.resolution / self._unit).sum(1)

    @functools.cached_property
    def values(self) -> np.ndarray:
        return self.runs.objective if self.network.problem.has_objective else 0 * self.runs.t

    @functools.cached_property
    def levels(self) -> np.ndarray:
        """How far each of the values may be from the true one."""
        rounding = _VALUE_ULPS * machine_eps() * np.abs(self.values)
        return _TOLS * float(self.settings.tol) * self.runs.scale + rounding

    def _points(self) -> list[int]:
        return [i for i, group in enumerate(self.groups) if not group.spread]

    def _leaders(self) -> np.ndarray:
        rows, few = np.flatnonzero(self.open), len(self.groups) <= _FEW
        if few:
            looseness = self.ends.looseness[rows]
            rows = rows[~(looseness > np.fmin.reduce(looseness))]
        if rows.size == 1:
            return rows
        size = self._sizes[rows]
        if not few and rows.size > _LEADERS:
            # The most accurate may all be at one attractor. Those that began nearest are not.
            chosen = np.argpartition(size, _LEADERS)[:_LEADERS]
            rows, size = rows[chosen], size[chosen]
        return rows[np.lexsort((size, self.ends.looseness[rows]))[: 1 if few else None]]

    def _loose(self, rows: np.ndarray) -> np.ndarray:
        return rows[~self.refined[rows] & (self.ends.looseness[rows] > 1)]

    def _refine(self, rows: np.ndarray) -> None:
        better = refined(self.network, self.settings, self.starts, self.ends, rows)
        self.ends, self.refined[rows] = self.ends.overwritten(rows, better), True

    def _label(self, rows: np.ndarray, labels: np.ndarray | int) -> None:
        self.labels[rows], self.open[rows] = labels, False

    def _claim(self, points: list[int], rows: np.ndarray | None = None) -> None:
        """Give these isolated points the open starts whose limits cannot be told from them.

        An end that one Newton step brings to a point is its own. One that is only within its radius
        of it may have another limit, so it must be tight or refined, and must not be `parted`.
        """
        if points and rows is None:
            self._claim_matches(points)
        rows = np.flatnonzero(self.open) if rows is None else rows[self.open[rows]]
        if not (points and rows.size):
            return
        places, radii = places_and_radii([self.groups[i] for i in points])
        limits, nearest = self.ends.limit.take(rows, 0), np.zeros(1, int)
        if len(points) > 1:
            unit = np.maximum(radii.max(0), self._unit)
            scaled = lambda x: (x - places[0]).astype(float) / unit
            nearest = np.asarray(scipy.spatial.KDTree(scaled(places)).query(scaled(limits))[1])
        gaps, own = np.abs(limits - places[nearest]), np.array(points)[nearest]
        own, beyond = np.broadcast_to(own, rows.shape), gaps - self.ends.resolution.take(rows, 0)
        inside = all_in_rows(beyond <= np.minimum(self._unit, radii[nearest]))
        rest = np.flatnonzero(~inside & (self.refined[rows] | (self.ends.looseness[rows] <= 1)))
        reach = self.ends.radius[rows[rest]] + radii[nearest[rest] if len(points) > 1 else 0]
        near = rest[all_in_rows(gaps[rest] <= reach)]
        if near.size:
            groups = [self.groups[i] for i in own[near]]
            inside[near] = ~parted(self.network, self.ends, rows[near], groups)
        self._label(rows[inside], own[inside])

    def _claim_matches(self, points: list[int]) -> None:
        """The part of `_claim` that needs no median and no search. It reads the whole block."""
        if self.refined.any() or np.count_nonzero(self.open) < _OPEN_SHARE * len(self.open):
            return
        places, radii = places_and_radii([self.groups[i] for i in points])
        found = matches(self.runs.limit, self.runs.resolution, places, radii, self.solved)
        np.copyto(self.labels, np.array([*points, -1], np.int32).take(found), where=self.open)
        self.open &= found < 0

    def _found(self, leaders: np.ndarray) -> None:
        """Make an attractor for each of these starts that no earlier one takes in."""
        first, (kinds, flat) = len(self.groups), end_kinds(self.network, self.ends, leaders)
        points = leaders[~flat]
        blurs = rounding_radii(self.network, self.ends, points) if points.size else []
        for row, kind, blur in zip(points, kinds[~flat], blurs, strict=True):
            if self.open[row]:
                self._label(np.array([row]), index := self._new(self.ends, row, kind))
                # Only where `parted` can check it, since the bound may be far too wide.
                self.groups[index].radius += blur * (KINDS[kind] in STABLE)
                self._claim([index], leaders)
        self._claim(list(range(first, len(self.groups))))
        for row in leaders[flat]:
            if self.open[row]:
                self._cut(row)

    def _new(self, ends: Measured, row: int, kind: int) -> int:
        # Copies, since a view would keep a whole block of starts in memory.
        x, radius = jax.tree.map(np.array, take((ends.x, ends.radius), row))
        place = flatten(x)
        objective, level = float(ends.objective[row]), float(self.levels[row])
        self.groups.append(Group(x, place, objective, KINDS[kind], radius, level))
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
            kinds = end_kinds(self.network, m, firsts)[0]
            labels[found[fresh]] = list(map(functools.partial(self._new, m), firsts, kinds))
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
        self.groups[:], self.labels = [self.groups[i] for i in kept], moved.take(self.labels)
        return moved
