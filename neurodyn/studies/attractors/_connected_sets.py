"""Cutting the flat points at one value of f into connected pieces: points, curves and surfaces.

Some of them are made landmarks, and neighbouring landmarks are joined where the flow shows a path.
Any other point goes with its nearest landmark, if that is nearer than two pieces ever come.
"""

from collections import Counter

import numpy as np
import scipy

from ...batching import join, take
from ._set_probes import Probe, Spots

_FIRST_BATCH, _LARGEST_BATCH, _SAMPLE = 24, 256, 1024
# A piece stops trying another after this many failures, and stops trying at all after that many.
_TRIES, _PATIENCE = 2, 32
# With few landmarks a line between two may stray to another piece. Spots met on it fill the gap.
_SPARSE, _SCOUTINGS, _WALKS = 160, 4, 3


class Landmarks:
    """`piece` numbers each one's piece, and `slides` is false where it is an isolated point."""

    def __init__(self, probe: Probe, spots: Spots, piece: np.ndarray, gap: float) -> None:
        self.probe, self.spots, self.piece = probe, spots, piece
        self.slides = np.ones(len(piece), bool)
        self.gap = gap
        """The least distance seen between two pieces, in the probe's units."""
        self.origin = spots.x[0] if len(piece) else None

    def _scaled(self, x: np.ndarray) -> np.ndarray:
        self.origin = x[0] if self.origin is None else self.origin
        return (x - self.origin) / self.probe.unit

    def place(self, points: Spots) -> np.ndarray:
        """Each point's landmark, adding landmarks until every point has one."""
        owner, at = np.full(len(points.x), -1), self._scaled(points.x)
        unsure, batch, cover = np.arange(len(at)), _FIRST_BATCH, None
        while unsure.size:
            chosen, covered = self._choose(at[unsure], points.radius[unsure], batch)
            chosen, cover = unsure[chosen], covered if cover is None else cover
            owner[chosen] = len(self.piece) + np.arange(len(chosen))
            self._add(take(points, chosen))
            unsure = unsure[owner[unsure] < 0]
            owner[unsure] = self._nearest(take(points, unsure), at[unsure], 2 * cover)
            unsure, batch = unsure[owner[unsure] < 0], min(2 * batch, _LARGEST_BATCH)
        self._confirm_lone(np.unique(owner))
        return owner

    def _choose(self, at: np.ndarray, radius: np.ndarray, count: int) -> tuple[np.ndarray, float]:
        """Far points find a small piece, and ordinary ones a piece that is near another.

        It also gives how far the rest are from a landmark.
        """
        rows = np.unique(np.linspace(0, len(at) - 1, _SAMPLE).astype(int))
        at, own = at[rows], np.linalg.norm(radius[rows] / self.probe.unit, axis=1)
        away = np.full(len(rows), np.inf)
        if len(self.piece):
            away = scipy.spatial.distance.cdist(at, self._scaled(self.spots.x)).min(1)
        chosen = [int(away.argmax())]
        while True:
            away = np.minimum(away, np.linalg.norm(at - at[chosen[-1]], axis=1))
            apart = away > own + own[chosen].min()
            if len(chosen) == count or not apart.any():
                return rows[chosen], float(away.max())
            ordinary = len(chosen) % 3 == 0
            chosen.append(int((apart if ordinary else np.where(apart, away, 0)).argmax()))

    def _nearest(self, points: Spots, at: np.ndarray, cover: float) -> np.ndarray:
        away, nearest = scipy.spatial.KDTree(self._scaled(self.spots.x)).query(at)
        mark = take(self.spots, nearest)
        same = (np.abs(points.x - mark.x) <= points.radius + mark.radius).all(1)
        near = self.slides[nearest] & (away < min(cover, self.gap / 2))
        return np.where(same | near, nearest, -1)

    def _add(self, spots: Spots) -> None:
        slides = self.probe.slides(spots)[0]
        for _ in range(_SCOUTINGS):
            first, fresh = len(self.piece), np.arange(len(slides))
            self.spots, self.slides = join([self.spots, spots]), np.append(self.slides, slides)
            self.piece = np.append(self.piece, self.piece.max(initial=-1) + 1 + fresh)
            met, failed = self._link(first)
            if not len(met.x) or len(self.piece) >= _SPARSE:
                return
            at = self._scaled(met.x)
            met = take(met, self._choose(at, met.radius, _FIRST_BATCH)[0])
            spots = join([met, self._beyond(failed)])
            slides = self.probe.slides(spots)[0]

    def _beyond(self, failed: np.ndarray) -> Spots:
        """A line across a hairpin does not fall onto it, so walk on from the shortest's ends."""
        at = self._scaled(self.spots.x)
        failed = failed[self.piece[failed[:, 0]] != self.piece[failed[:, 1]]]
        lengths = np.linalg.norm(at[failed[:, 0]] - at[failed[:, 1]], axis=1)
        shortest = np.argsort(lengths, kind="stable")[:_WALKS]
        ends, gaps = failed[shortest].ravel(), np.repeat(lengths[shortest], 2)
        away = np.where(
            self.piece[ends, None] == self.piece, scipy.spatial.distance.cdist(at[ends], at), np.inf
        )
        away[away < gaps[:, None]] = np.inf
        known = np.isfinite(away).any(1)
        if not known.any():
            return take(self.spots, slice(0))
        behind = away[known].argmin(1)
        return self.probe.onward(take(self.spots, behind), take(self.spots, ends[known]))

    def _link(self, first: int) -> tuple[Spots, np.ndarray]:
        """Try the shortest edges between pieces, until none is left that is worth trying.

        It gives the spots that were met on the edges that failed, and those edges.
        """
        at = self._scaled(self.spots.x)
        distance = scipy.spatial.distance.cdist(at[first:], at)
        # Two isolated points are joined only if they are the same, which costs nothing to see.
        reach = np.linalg.norm(self.spots.radius / self.probe.unit, axis=1)
        worth = self.slides[first:, None] | self.slides
        untried = worth | (distance <= reach[first:, None] + reach)
        failed, met = np.zeros((0, 2), int), [take(self.spots, slice(0))]
        while (edges := self._shortest(first, distance, untried, failed)).size:
            joined, jumps, seen = self.probe.joins(*(take(self.spots, end) for end in edges.T))
            for a, b in (*edges, *edges[:, ::-1]):
                if a >= first:
                    untried[a - first, b] = False
            for a, b in edges[joined]:
                self.piece[self.piece == self.piece[a]] = self.piece[b]
            failed, met = np.concatenate([failed, edges[~joined]]), [*met, seen]
            self.gap = min(self.gap, jumps.min())
        apart = worth & (self.piece[first:, None] != self.piece)
        self.gap = min(self.gap, distance.min(initial=np.inf, where=apart))
        return join(met) if apart.any() else met[0], failed

    def _shortest(
        self, first: int, distance: np.ndarray, untried: np.ndarray, failed: np.ndarray
    ) -> np.ndarray:
        new = self.piece[first:]
        open_ = untried & (new[:, None] != self.piece)
        pairs = Counter(map(tuple, self.piece[np.concatenate([failed, failed[:, ::-1]])]))
        totals = Counter()
        for (a, b), count in pairs.items():
            totals[a] += (a != b) * min(count, _TRIES)
            if count >= _TRIES:
                open_[np.ix_(new == a, self.piece == b)] = False
        open_[np.isin(new, [piece for piece, count in totals.items() if count >= _PATIENCE])] = (
            False
        )
        costs = np.where(open_, distance, np.inf)
        if not failed.size and not first and open_.any() and len(set(new)) == len(new):
            # Most sets are one piece, which a spanning tree shows in one round.
            return np.stack(
                scipy.sparse.csgraph.minimum_spanning_tree(
                    np.where(open_, distance + 1, 0)
                ).nonzero(),
                1,
            )
        order = np.argsort(costs.min(1), kind="stable")
        order = order[open_.any(1)[order]]
        rows = order[np.unique(new[order], return_index=True)[1]]
        return np.unique(np.sort(np.stack([first + rows, costs[rows].argmin(1)], 1), 1), axis=0)

    def _confirm_lone(self, used: np.ndarray) -> None:
        """A kick may have reached a close neighbour, which does not make a point part of a set."""
        sizes = np.bincount(self.piece)
        lone = used[self.slides[used] & (sizes[self.piece[used]] == 1)]
        if lone.size:
            spots = take(self.spots, lone)
            self.slides[lone] = self.probe.joins(spots, self.probe.slides(spots)[1])[0]
