"""Clustering the solved ends of a block of starts into attractors.

This is Hartigan's leader algorithm (1975), with the leaders taken in the order of their accuracy.
A leader with a regular Hessian founds an isolated attractor, and takes the ends whose limits are
within their errors of it. For a leader with a flat direction, all the ends at its value of f are
split into connected components. With no objective, all ends count as being at one value of it.
"""

import functools
from dataclasses import KW_ONLY, dataclass

import jax
import numpy as np
import scipy
from jaxtyping import PyTree

from ..._text import flatten
from ...batching import RunRecord, end_kinds, flatten_rows, join, take
from ...integrate import Settings, Status
from ...networks import AbstractNetwork
from ...numerics import machine_eps
from ...problems.optimality import KINDS
from .._passes import all_in_rows, column_medians, table
from ._attractors import Group, points_and_radii
from ._connected_sets import Landmarks
from ._limits import STABLE, LimitTests
from ._matching import certain_matches
from ._set_probes import RestPoints, SetProbe


@dataclass
class Grouping:
    """After `assign`, `labels` has each start's index in `groups`, or −1.

    An end is loose if its distance from its limit may exceed its resolution: `looseness` > 1.

    Attributes:
        groups: The attractors of earlier blocks. The list is changed in place.
        network: The network that was run.
        settings: Those of the runs.
        starts: The block of starts.
        runs: Their records.
        objective_tols: Values of f are equal if they differ by this multiple of `tol`·`scale`.
        objective_ulps: They may also differ by this many units in their last place.
        few_groups: Until there are more attractors than this, leaders are taken one at a time.
        max_leaders: After that, this many are taken at once.
        max_landmarks: The most that are kept of a set, for later blocks.
        min_unlabelled: With a smaller fraction of the block unlabelled, a search for those costs
            less than a pass over all of it.
    """

    groups: list[Group]
    network: AbstractNetwork
    settings: Settings
    starts: PyTree
    runs: RunRecord
    _: KW_ONLY
    objective_tols: float = 10
    objective_ulps: float = 64
    few_groups: int = 15
    max_leaders: int = 256
    max_landmarks: int = 1024
    min_unlabelled: float = 0.1

    def __post_init__(self) -> None:
        count = len(self.runs.status)
        self.labels = np.full(count, -1, np.int32)
        self.places = table(self.runs.x)
        """Each end's x, as a row."""
        self.merged: dict[int, int] = {}
        """Each group that this block showed to be a part of another, and that other."""
        self._ends = self.runs.plain()
        """The records, with those that Newton's method has refined in place of the originals."""
        self._refined = np.zeros(count, bool)
        self._solved = self.runs.status == Status.SOLVED.value
        self._unlabelled = self._solved.copy()
        self._tests = LimitTests(self.network)

    def assign(self) -> np.ndarray:
        """Label the starts. Returns the new index of each group, and then −1."""
        self._join_points(self._isolated())
        for index, group in enumerate(self.groups):
            if group.spread and group.marks is None:
                self._label(self._at_objective(group.objective, group.level), index)
        while self._unlabelled.any():
            leaders, rows = self._leaders(), np.flatnonzero(self._unlabelled)
            loose = rows[~self._refined[rows] & (self._ends.looseness[rows] > 1)]
            if loose.size and (self._ends.looseness[leaders] > 1).any():
                # The ends on a set need no refining, so the first leader goes alone.
                self._refine(loose if self._isolated() or self._refined.any() else leaders)
                self._join_points(self._isolated())
            else:
                self._found_groups(leaders)
        return self._merge()

    @functools.cached_property
    def _unit(self) -> np.ndarray:
        """The median resolution of each entry of x."""
        return column_medians(self.runs.resolution, self._solved)

    @functools.cached_property
    def _resolution_norms(self) -> np.ndarray:
        return (self.runs.resolution / self._unit).sum(1)

    @functools.cached_property
    def _objectives(self) -> np.ndarray:
        return self.network.problem.objective_or_zero(self.runs.objective)

    @functools.cached_property
    def _objective_errors(self) -> np.ndarray:
        rounding = self.objective_ulps * machine_eps() * np.abs(self._objectives)
        return self.objective_tols * float(self.settings.tol) * self.runs.scale + rounding

    def _isolated(self) -> list[int]:
        return [i for i, group in enumerate(self.groups) if not group.spread]

    def _leaders(self) -> np.ndarray:
        """Unlabelled ends, the most accurate first."""
        rows, few = np.flatnonzero(self._unlabelled), len(self.groups) <= self.few_groups
        if few:
            looseness = self._ends.looseness[rows]
            rows = rows[~(looseness > np.fmin.reduce(looseness))]
        if rows.size == 1:
            return rows
        norms = self._resolution_norms[rows]
        if not few and rows.size > self.max_leaders:
            # The least loose may all be at one attractor. The finest resolutions are those of the
            # starts that began nearest to their own.
            chosen = np.argpartition(norms, self.max_leaders)[: self.max_leaders]
            rows, norms = rows[chosen], norms[chosen]
        return rows[np.lexsort((norms, self._ends.looseness[rows]))[: 1 if few else None]]

    def _refine(self, rows: np.ndarray) -> None:
        better = self._tests.refine(self.settings, self.starts, self._ends, rows)
        self._ends, self._refined[rows] = self._ends.overwritten(rows, better), True

    def _label(self, rows: np.ndarray, labels: np.ndarray | int) -> None:
        self.labels[rows], self._unlabelled[rows] = labels, False

    def _join_points(self, indices: list[int], rows: np.ndarray | None = None) -> None:
        """Give these isolated attractors the unlabelled ends whose limits cannot be told from them.

        An end joins its nearest point if one Newton step brings it within its resolution of that.
        If it is only within its radius it may have another limit. It must then be refined or not
        loose, and the curvature between the two must not show them to be distinct.
        """
        if indices and rows is None:
            self._join_certain(indices)
        rows = np.flatnonzero(self._unlabelled) if rows is None else rows[self._unlabelled[rows]]
        if not (indices and rows.size):
            return
        ends, (points, radii) = self._ends, points_and_radii([self.groups[i] for i in indices])
        limits, nearest = ends.limit.take(rows, 0), np.zeros(1, int)
        if len(indices) > 1:
            unit = np.maximum(radii.max(0), self._unit)
            scaled = lambda x: (x - points[0]).astype(float) / unit
            nearest = np.asarray(scipy.spatial.KDTree(scaled(points)).query(scaled(limits))[1])
        gaps = np.abs(limits - points[nearest])
        labels = np.broadcast_to(np.array(indices)[nearest], rows.shape)
        excess = gaps - ends.resolution.take(rows, 0)
        joins = all_in_rows(excess <= np.minimum(self._unit, radii[nearest]))
        rest = np.flatnonzero(~joins & (self._refined[rows] | (ends.looseness[rows] <= 1)))
        errors = ends.radius[rows[rest]] + radii[nearest[rest] if len(indices) > 1 else 0]
        if (near := rest[all_in_rows(gaps[rest] <= errors)]).size:
            groups = [self.groups[i] for i in labels[near]]
            joins[near] = ~self._tests.are_distinct(ends, rows[near], groups)
        self._label(rows[joins], labels[joins])

    def _join_certain(self, indices: list[int]) -> None:
        """The part of `_join_points` that needs no median and no search. It reads every row."""
        runs, unlabelled = self.runs, self._unlabelled
        few = np.count_nonzero(unlabelled) < self.min_unlabelled * len(unlabelled)
        if few or self._refined.any():
            return
        points, radii = points_and_radii([self.groups[i] for i in indices])
        found = certain_matches(runs.limit, runs.resolution, points, radii, self._solved)
        np.copyto(self.labels, np.array([*indices, -1], np.int32).take(found), where=unlabelled)
        self._unlabelled &= found < 0

    def _found_groups(self, leaders: np.ndarray) -> None:
        """Make an attractor for each leader that does not join that of an earlier one."""
        first, (kinds, flat) = len(self.groups), end_kinds(self.network, self._ends, leaders)
        regular = leaders[~flat]
        radii = self._tests.rounding_radii(self._ends, regular) if regular.size else []
        for row, kind, rounding in zip(regular, kinds[~flat], radii, strict=True):
            if self._unlabelled[row]:
                self._label(np.array([row]), index := self._new_group(self._ends, row, kind))
                # The bound may be far too wide, and the curvature can check it only at a minimum.
                self.groups[index].radius += rounding * (KINDS[kind] in STABLE)
                self._join_points([index], leaders)
        self._join_points(list(range(first, len(self.groups))))
        for row in leaders[flat]:
            if self._unlabelled[row]:
                self._split_into_components(row)

    def _new_group(self, ends: RunRecord, row: int, kind: int) -> int:
        # Copies, since a view would keep a whole block of starts in memory.
        x, radius = jax.tree.map(np.array, take((ends.x, ends.radius), row))
        objective, error = float(ends.objective[row]), float(self._objective_errors[row])
        group = Group(
            x=x, place=flatten(x), objective=objective, kind=KINDS[kind], radius=radius, level=error
        )
        self.groups.append(group)
        return len(self.groups) - 1

    def _at_objective(self, objective: float, error: float) -> np.ndarray:
        """The unlabelled ends at which f has this value."""
        gaps = np.abs(self._objectives - np.nan_to_num(objective))
        return np.flatnonzero(self._unlabelled & (gaps <= error + self._objective_errors))

    def _split_into_components(self, leader: int) -> None:
        """Label all the ends at the leader's value of f, with a group for each component."""
        runs, objective = self.runs, float(self.runs.objective[leader])
        rows = self._at_objective(objective, self._objective_errors[leader])
        error = 2 * float(self._objective_errors[rows].max())
        known = {
            index: group.marks
            for index, group in enumerate(self.groups)
            if group.marks is not None
            and not abs(group.objective - objective) > error + group.level
        }
        ends = RestPoints(
            y=flatten_rows(runs.state)[rows], x=self.places[rows], radius=runs.radius[rows]
        )
        graph = self._landmarks(rows, take(ends, slice(0)), known, objective, error)
        landmark = graph.assign(ends)
        components, labels = graph.component[landmark], np.full(graph.component.max() + 1, -1)

        # The landmarks of the known sets come first. Sets that are now connected are merged.
        earlier = np.repeat(list(known), [len(points.x) for points in known.values()])
        for component, index in dict.fromkeys(zip(graph.component, earlier, strict=False)):
            if labels[component] < 0:
                labels[component] = index
            elif labels[component] != index:
                self.merged[index], self.groups[index].marks = int(labels[component]), None

        # Each new component is represented by its end with the least KKT error.
        order = np.argsort(runs.error[rows], kind="stable")
        found, best = np.unique(components[order], return_index=True)
        new = labels[found] < 0
        if (firsts := rows[order[best[new]]]).size:
            kinds = end_kinds(self.network, runs, firsts)[0]
            labels[found[new]] = list(map(functools.partial(self._new_group, runs), firsts, kinds))
        for component in np.flatnonzero(labels >= 0):
            own, group = (
                np.flatnonzero(graph.component == component),
                self.groups[labels[component]],
            )
            if graph.on_set[own].any():
                group.spread, group.gap, group.unit = True, float(graph.gap), graph.probe.unit
                group.marks = take(graph.points, own[: self.max_landmarks])
        self._label(rows, labels[components])

    def _landmarks(
        self,
        rows: np.ndarray,
        no_points: RestPoints,
        known: dict[int, RestPoints],
        objective: float,
        error: float,
    ) -> Landmarks:
        """The graph of the known sets, with a probe whose scales come from these rows."""
        runs, spread, groups = self.runs, self.settings.spread, [self.groups[i] for i in known]
        lengths = np.median(runs.lengths[rows[: self.max_landmarks]], 0)
        spread = np.inf if spread is None else spread
        unit = groups[0].unit if groups else None
        probe = SetProbe(
            self.network,
            self.settings,
            like=take(runs.state, (rows[0], ...)),
            objective=objective,
            objective_error=error,
            unit=np.where(spread < np.inf, spread, lengths) if unit is None else unit,
            length=np.minimum(lengths, spread),
            duration=runs.t[rows].max(),
        )
        return Landmarks(
            probe=probe,
            points=join([no_points, *known.values()]),
            component=np.repeat(np.arange(len(known)), [len(part.x) for part in known.values()]),
            gap=min((group.gap for group in groups), default=np.inf),
        )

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
