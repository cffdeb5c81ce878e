"""The connected components of the equilibria at one value of f: points, curves and surfaces.

Some of the equilibria are chosen as landmarks, by farthest-point sampling (Gonzalez, 1985). They
are the vertices of a graph, whose edges `SetProbe.connect` tests. As in Borůvka's algorithm, each
round tries the shortest edge out of each component. Any other equilibrium goes with its nearest
landmark if that is nearer than two components ever come, and otherwise becomes a landmark too.
"""

from collections import Counter
from dataclasses import KW_ONLY, dataclass

import numpy as np
import scipy

from ...batching import join, take
from ._set_probes import RestPoints, SetProbe


@dataclass
class Landmarks:
    """The graph so far. Distances are in the probe's units.

    Attributes:
        probe: Tests the points and the edges.
        points: The landmarks.
        component: A label for each, which those of one component share.
        gap: The least distance seen between two components.
        first_batch: How many landmarks are added at first. The number then doubles.
        max_batch: The most that are added at once.
        max_candidates: The most points that they are chosen from.
        max_pair_failures: After this many failed edges, two components are taken to be apart.
        max_failures: After this many in all, a component tries no more edges.
        sparse_count: With fewer landmarks than this, an edge within a component may fail by
            straying to another. The equilibria that are found on failed edges are then added.
        max_rounds: The most rounds of such additions.
        continuations: In each, the set is followed onwards from the ends of this many edges.
    """

    probe: SetProbe
    points: RestPoints
    component: np.ndarray
    gap: float
    _: KW_ONLY
    first_batch: int = 24
    max_batch: int = 256
    max_candidates: int = 1024
    max_pair_failures: int = 2
    max_failures: int = 32
    sparse_count: int = 160
    max_rounds: int = 4
    continuations: int = 3

    def __post_init__(self) -> None:
        self.on_set = np.ones(len(self.component), bool)
        """False for a landmark that is an isolated equilibrium."""
        self._origin = self.points.x[0] if len(self.component) else None

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        self._origin = x[0] if self._origin is None else self._origin
        return (x - self._origin) / self.probe.unit

    def assign(self, ends: RestPoints) -> np.ndarray:
        """Each end's landmark. Landmarks are added until every end has one."""
        landmark, x = np.full(len(ends.x), -1), self._scaled(ends.x)
        left, batch, first_radius = np.arange(len(x)), self.first_batch, None
        while left.size:
            chosen, covering_radius = self._choose(x[left], ends.radius[left], batch)
            first_radius = covering_radius if first_radius is None else first_radius
            chosen = left[chosen]
            landmark[chosen] = len(self.component) + np.arange(len(chosen))
            self._add(take(ends, chosen))
            left = left[landmark[left] < 0]
            landmark[left] = self._nearest(take(ends, left), x[left], 2 * first_radius)
            left, batch = left[landmark[left] < 0], min(2 * batch, self.max_batch)
        self._confirm_singletons(np.unique(landmark))
        return landmark

    def _choose(self, x: np.ndarray, radius: np.ndarray, count: int) -> tuple[np.ndarray, float]:
        """The rows for up to `count` new landmarks, and how far the rest are from a landmark."""
        rows = np.unique(np.linspace(0, len(x) - 1, self.max_candidates).astype(int))
        x, errors = x[rows], np.linalg.norm(radius[rows] / self.probe.unit, axis=1)
        distance = np.full(len(rows), np.inf)
        if len(self.component):
            distance = scipy.spatial.distance.cdist(x, self._scaled(self.points.x)).min(1)
        chosen = [int(distance.argmax())]
        while True:
            distance = np.minimum(distance, np.linalg.norm(x - x[chosen[-1]], axis=1))
            new = distance > errors + errors[chosen].min()
            if len(chosen) == count or not new.any():
                return rows[chosen], float(distance.max())
            chosen.append(int(np.where(new, distance, 0).argmax()))

    def _nearest(self, ends: RestPoints, x: np.ndarray, max_distance: float) -> np.ndarray:
        """Each end's nearest landmark, or −1 if the two may be in different components."""
        distance, nearest = scipy.spatial.KDTree(self._scaled(self.points.x)).query(x)
        found = take(self.points, nearest)
        same = (np.abs(ends.x - found.x) <= ends.radius + found.radius).all(1)
        near = self.on_set[nearest] & (distance < min(max_distance, self.gap / 2))
        return np.where(same | near, nearest, -1)

    def _add(self, points: RestPoints) -> None:
        for _ in range(self.max_rounds):
            first, on_set = len(self.component), self.probe.neighbours(points)[0]
            labels = self.component.max(initial=-1) + 1 + np.arange(len(on_set))
            self.points, self.on_set = join([self.points, points]), np.append(self.on_set, on_set)
            self.component = np.append(self.component, labels)
            samples, failed = self._link(first)
            if not len(samples.x) or len(self.component) >= self.sparse_count:
                return
            chosen = self._choose(self._scaled(samples.x), samples.radius, self.first_batch)[0]
            points = join([take(samples, chosen), self._continue_past(failed)])

    def _continue_past(self, failed: np.ndarray) -> RestPoints:
        """Follow the set from the ends of the shortest failed edges, which may cut a sharp bend."""
        x = self._scaled(self.points.x)
        failed = failed[self.component[failed[:, 0]] != self.component[failed[:, 1]]]
        lengths = np.linalg.norm(x[failed[:, 0]] - x[failed[:, 1]], axis=1)
        shortest = np.argsort(lengths, kind="stable")[: self.continuations]
        ends, lengths = failed[shortest].ravel(), np.repeat(lengths[shortest], 2)
        # The secant comes from the nearest landmark of the component that is an edge's length away.
        distance = scipy.spatial.distance.cdist(x[ends], x)
        usable = (self.component[ends, None] == self.component) & (distance >= lengths[:, None])
        if not (known := usable.any(1)).any():
            return take(self.points, slice(0))
        previous = np.where(usable, distance, np.inf)[known].argmin(1)
        return self.probe.continued(take(self.points, previous), take(self.points, ends[known]))

    def _link(self, first: int) -> tuple[RestPoints, np.ndarray]:
        """Test edges from the landmarks after `first`, until none is left that is worth trying.

        Returns the equilibria that were found on the edges that failed, and those edges.
        """
        x = self._scaled(self.points.x)
        distance = scipy.spatial.distance.cdist(x[first:], x)
        errors = np.linalg.norm(self.points.radius / self.probe.unit, axis=1)
        on_set = self.on_set[first:, None] | self.on_set
        # Two isolated points are connected only if they are the same point.
        untried = on_set | (distance <= errors[first:, None] + errors)
        failed, samples = np.zeros((0, 2), int), [take(self.points, slice(0))]
        while (edges := self._next_edges(first, distance, untried, failed)).size:
            found = self.probe.connect(*(take(self.points, end) for end in edges.T))
            for a, b in (*edges, *edges[:, ::-1]):
                if a >= first:
                    untried[a - first, b] = False
            for a, b in edges[found.connected]:
                self.component[self.component == self.component[a]] = self.component[b]
            failed = np.concatenate([failed, edges[~found.connected]])
            samples.append(found.samples)
            self.gap = min(self.gap, found.jumps.min())
        apart = on_set & (self.component[first:, None] != self.component)
        self.gap = min(self.gap, distance.min(initial=np.inf, where=apart))
        return join(samples) if apart.any() else samples[0], failed

    def _next_edges(
        self, first: int, distance: np.ndarray, untried: np.ndarray, failed: np.ndarray
    ) -> np.ndarray:
        """The shortest edge out of each component, as a pair of landmarks."""
        new = self.component[first:]
        allowed = untried & (new[:, None] != self.component)
        pairs = Counter(map(tuple, self.component[np.concatenate([failed, failed[:, ::-1]])]))
        failures = Counter()
        for (a, b), count in pairs.items():
            failures[a] += (a != b) * min(count, self.max_pair_failures)
            if count >= self.max_pair_failures:
                allowed[np.ix_(new == a, self.component == b)] = False
        exhausted = [label for label, count in failures.items() if count >= self.max_failures]
        allowed[np.isin(new, exhausted)] = False
        if not failed.size and not first and allowed.any() and len(set(new)) == len(new):
            # Most sets are connected, which a minimum spanning tree shows in one round.
            tree = scipy.sparse.csgraph.minimum_spanning_tree(np.where(allowed, distance + 1, 0))
            return np.stack(tree.nonzero(), 1)
        costs = np.where(allowed, distance, np.inf)
        order = np.argsort(costs.min(1), kind="stable")
        order = order[allowed.any(1)[order]]
        rows = order[np.unique(new[order], return_index=True)[1]]
        return np.unique(np.sort(np.stack([first + rows, costs[rows].argmin(1)], 1), 1), axis=0)

    def _confirm_singletons(self, used: np.ndarray) -> None:
        """A perturbation may have reached a separate equilibrium close by, so test that edge."""
        sizes = np.bincount(self.component)
        alone = used[self.on_set[used] & (sizes[self.component[used]] == 1)]
        if alone.size:
            points = take(self.points, alone)
            found = self.probe.connect(points, self.probe.neighbours(points)[1])
            self.on_set[alone] = found.connected
