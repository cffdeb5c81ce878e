"""A study in progress: what has been learnt so far."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jaxtyping import PyTree

from ..batching import RunRecord, count_rows, join, take
from ..integrate import STATUSES, Settings, Status, first_state
from ..lyapunov import LyapunovReport
from ..networks import AbstractNetwork
from ._passes import table
from ._rows import Rows, saved_rows
from ._summary import Remarks, disagrees
from .attractors import SAMPLE, Group, Grouping, RestPoints, nearest_labels
from .rates import DECAYS


@dataclass
class Totals:
    keep: bool
    done: int = 0
    groups: list[Group] = field(default_factory=list)
    blocks: list[Rows] = field(default_factory=list)
    """Every start's row, or without `keep` only the first few, for the plots."""
    lyapunov: LyapunovReport = field(default_factory=LyapunovReport)
    statuses: np.ndarray = field(default_factory=lambda: np.zeros(len(STATUSES), np.int64))
    decays: np.ndarray = field(default_factory=lambda: np.zeros(len(DECAYS), np.int64))
    remarks: Remarks = field(default_factory=Remarks)
    backend: str = "xla"
    fallback: str | None = None

    def label(
        self, network: AbstractNetwork, settings: Settings, starts: PyTree, runs: RunRecord
    ) -> np.ndarray:
        """Each start's position in `groups`, or −1. New attractors are added, with no starts."""
        while self.groups and not self.groups[-1].count:  # Those of runs that were not kept.
            self.groups.pop()
        grouping = Grouping(self.groups, network, settings, starts, runs)
        moved = grouping.assign()
        if grouping.merged:
            self.blocks = [rows._replace(attractor=moved[rows.attractor]) for rows in self.blocks]
        return nearest_labels(self.groups, grouping.labels, grouping.places)

    def add(self, starts: PyTree, runs: RunRecord, labels: np.ndarray) -> None:
        count, rows = count_rows(starts), Rows.of(starts, runs, labels)
        self.decays += self._count(rows, runs.rate is not None)
        if self.keep or not self.done:
            self.blocks.append(rows if self.keep else join([take(rows, slice(SAMPLE))]))
        solved = runs.status == Status.SOLVED.value
        self.statuses += np.bincount(runs.status[~solved], minlength=len(STATUSES))
        self.statuses[Status.SOLVED] += np.count_nonzero(solved)
        self._remark(runs, solved)
        self.done += count

    def _count(self, rows: Rows, rated: bool) -> np.ndarray:
        """Add the rows to their groups. Returns the count of each kind of decay, over all rows."""
        shape = (len(self.groups) + 1, len(DECAYS))
        cells = (rows.attractor + 1) * len(DECAYS) + rows.decay
        counts = np.bincount(cells, minlength=shape[0] * shape[1]).reshape(shape)
        sizes, sampled = counts[1:].sum(1), np.zeros(shape[0], bool)
        for index in np.flatnonzero(sizes):
            group = self.groups[index]
            group.count += int(sizes[index])
            if rated:
                group.decays = group.decays + counts[index + 1]
                sampled[index] = self.keep or len(group.rates) != SAMPLE
        if sampled.any():
            self._sample(rows, sampled, sizes)
        return counts.sum(0)

    def _sample(self, rows: Rows, sampled: np.ndarray, sizes: np.ndarray) -> None:
        """Add their starts' rates to the groups that still want them."""
        chosen = np.flatnonzero(sampled.take(rows.attractor))
        chosen = chosen[np.argsort(rows.attractor[chosen], kind="stable")]
        indices, most = np.flatnonzero(sampled), None if self.keep else SAMPLE
        figures = (rows.rate, rows.predicted_rate, rows.rate_error)
        for index, own in zip(indices, np.split(chosen, sizes[indices].cumsum()), strict=False):
            group = self.groups[index]
            rates = np.concatenate([group.rates, np.stack(take(figures, own[:most]), axis=1)])
            group.rates = rates if self.keep else rates[:SAMPLE].copy()

    def finished_rows(self, rated: bool) -> Rows:
        """The rows as one block. Each goes to its nearest attractor, which may be a later one."""
        rows = join(self.blocks)
        if not self.keep:
            return rows
        labels = nearest_labels(self.groups, rows.attractor, table(rows.x))
        if (labels != rows.attractor).any():
            rows = rows._replace(attractor=labels)
            for group in self.groups:
                group.count, group.decays, group.rates = 0, 0 * group.decays, group.rates[:0]
            self._count(rows, rated)
        return rows

    def _remark(self, runs: RunRecord, solved: np.ndarray) -> None:
        largest = np.fmax.reduce(runs.violation[solved], initial=self.remarks.violation)
        self.remarks.violation = float(largest)
        if runs.rate is not None:
            rates, status = (runs.rate.value, runs.predicted_rate), runs.status
            cut_short = (status == Status.UNFINISHED.value) | (status == Status.MAX_STEPS.value)
            differ = solved & disagrees(runs.rate.value, runs.rate.error, runs.predicted_rate)
            self._note("unfinished", rates, cut_short & ~np.isnan(runs.rate.value))
            self._note("disagreeing", rates, differ)
        if runs.growth is not None:
            self._note("growing", (runs.growth.rate, runs.t), ~np.isnan(runs.growth.rate))
        if runs.user_error is not None:
            self._note("errors", (runs.user_error, runs.error), ~np.isnan(runs.user_error))
        if runs.floor is not None:
            self._note(
                "floors", (runs.floor.level, runs.floor.distance), ~np.isnan(runs.floor.level)
            )

    def _note(self, name: str, columns: tuple, chosen: np.ndarray) -> None:
        """Count the chosen starts under this remark, and sample their two figures."""
        (count, kept), rows = getattr(self.remarks, name), np.flatnonzero(chosen)
        pairs = np.stack(take(columns, rows[: SAMPLE - len(kept)]), 1)
        setattr(self.remarks, name, (count + rows.size, np.concatenate([kept, pairs])))

    def content(self) -> dict[str, PyTree]:
        """What a checkpoint holds of it."""
        self.blocks = [join(self.blocks)]
        return vars(self.remarks) | dict(
            done=self.done,
            backend=self.backend,
            fallback=self.fallback,
            groups=[vars(group) for group in self.groups],
            rows=self.blocks[0]._asdict(),
            lyapunov=vars(self.lyapunov),
            statuses=self.statuses,
            decays=self.decays,
        )

    def restore(
        self, saved: dict[str, PyTree], version: int, network: AbstractNetwork, start: PyTree
    ) -> None:
        state = jax.eval_shape(lambda x0: first_state(network, x0)[0], start)
        x = jax.eval_shape(network.output, state)
        shaped = lambda like, tree: (
            None
            if tree is None
            else jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(tree))
        )
        rows, report = saved["rows"], saved["lyapunov"]
        self.blocks = [
            saved_rows(rows | dict(starts=shaped(start, rows["starts"]), x=shaped(x, rows["x"])))
        ]
        self.groups = [_group(g | dict(x=shaped(x, g["x"])), version) for g in saved["groups"]]
        self.lyapunov = LyapunovReport(
            **report | dict(counterexample=shaped(state, report["counterexample"]))
        )
        self.done, self.remarks = saved["done"], Remarks.saved(saved, version, saved["done"])
        self.backend, self.fallback = saved.get("backend", "xla"), saved.get("fallback")
        # A later release may know more statuses than the one that wrote this.
        self.statuses[: len(saved["statuses"])] = saved["statuses"]
        self.decays[: len(saved["decays"])] = saved["decays"]


def _group(saved: dict[str, PyTree], version: int) -> Group:
    group = Group(**saved)
    group.decays = np.pad(group.decays, (0, len(DECAYS) - len(group.decays)))
    if version >= 3:
        group.marks = saved["marks"] and RestPoints(**saved["marks"])
        return group
    # These formats hold asinh x, a radius in its terms that is infinite for a set, and no errors.
    group.spread, group.place = saved["radius"] == np.inf, np.sinh(group.place)
    group.radius = saved["radius"] / 100 * np.hypot(1, group.place)
    group.rates = np.pad(group.rates, ((0, 0), (0, 1)), constant_values=np.nan)
    return group
