"""Finding the nearest isolated attractor to each of many end points, with few searches.

A block can hold a million ends, and nearly all lie very close to their attractor. Both functions
prove that with a bound, so that only the rest need a k-d tree.
"""

import numpy as np
import scipy

from .._passes import by_slices, within
from ._attractors import Group, points_and_radii

# Up to this many edges are compared one by one, since a binary search mispredicts its branches.
_FEW_EDGES = 12
# Up to this many, an exhaustive search takes less time than importing SciPy's k-d tree.
_FEW_DIFFERENCES = 100_000


def certain_matches(
    limits: np.ndarray,
    resolution: np.ndarray,
    points: np.ndarray,
    radii: np.ndarray,
    solved: np.ndarray,
) -> np.ndarray:
    """For each solved end, the point that is within its resolution and its nearest; otherwise −1.

    The points are sorted by their projection on one direction, so an end's projection names one
    candidate. A gap between projections is a lower bound on a distance, so wide gaps prove that
    candidate the nearest. The proof holds for any unit of each entry from its largest radius up to
    its largest resolution. An end also gets −1 if its point is too close to another for the proof.
    """
    count, width = limits.shape
    if len(points) == 1:
        hits = by_slices(lambda i: within(limits[i], points[0], resolution[i]), count, width)
        return (hits & solved).astype(np.int32) - 1
    min_unit = radii.max(0)
    max_unit = np.maximum(min_unit, [entry.max(where=solved, initial=0) for entry in resolution.T])
    scaled = (points - points[0]).astype(float) / max_unit
    # Twice the furthest that an end can be from its point, and as much again for rounding.
    min_gap = 4 * np.linalg.norm(max_unit / min_unit)
    gaps = np.diff(np.sort(scaled, 0), axis=0).min(0)
    if gaps[column := gaps.argmax()] > min_gap:
        direction, project = np.arange(width) == column, lambda x: x[:, column].copy()
    else:
        # On a random direction, the points of a lattice do not coincide.
        direction = np.random.default_rng(0).normal(size=width)
        direction /= np.linalg.norm(direction)
        project = lambda x: np.einsum("ij,j->i", x - points[0], direction / max_unit)
    order = np.argsort(scaled @ direction).astype(np.int32)
    wide = np.diff((scaled @ direction)[order], prepend=-np.inf, append=np.inf) > min_gap
    candidates, points = np.where(wide[:-1] & wide[1:], order, -1), points[order]
    edges = (project(points)[:-1] + project(points)[1:]) / 2

    def match(rows: slice) -> np.ndarray:
        ranks = _ranks(edges, project(limits[rows]))
        found = candidates.take(ranks)
        hits = within(limits[rows], points.take(ranks, 0), resolution[rows])
        found[~(hits & solved[rows])] = -1
        return found

    with np.errstate(over="ignore", invalid="ignore"):  # From the ends that diverged.
        return by_slices(match, count, width)


def _ranks(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    if len(edges) > _FEW_EDGES:
        return np.searchsorted(edges, values)
    return (values > edges[:, None]).sum(0, np.int8).astype(np.intp)


def nearest_labels(groups: list[Group], labels: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The labels, with each end that is at an isolated point given to the nearest such point.

    By the triangle inequality, an end needs no search if it is nearer to its point than half the
    distance from that to the next (Elkan, 2003, lemma 1).
    """
    isolated = np.flatnonzero([not group.spread for group in groups])
    if isolated.size < 2:
        return labels
    points, radii = points_and_radii([groups[i] for i in isolated])
    unit, own = radii.max(0).astype(float), np.full(len(groups) + 1, -1)
    own[isolated] = np.arange(isolated.size)
    scaled = (points - points[0]) / unit
    half = _nearest(scaled, scaled, rank=2)[0] / 2
    own = own.take(labels)
    # A box inside the smallest of those balls is a cheaper test, which most ends pass.
    box = (half.min() / (2 * np.sqrt(unit.size)) * unit).astype(x.dtype)
    near = by_slices(lambda i: within(x[i], points.take(own[i], 0), box), *x.shape)
    rows = np.flatnonzero(~near & (own >= 0))
    offsets = (x.take(rows, 0) - points.take(own[rows], 0)) / unit
    rows = rows[np.einsum("ij,ij->i", offsets, offsets) > half[own[rows]] ** 2]
    labels = labels.copy()
    labels[rows] = isolated[_nearest(scaled, (x[rows] - points[0]) / unit)[1]]
    return labels


def _nearest(
    points: np.ndarray, queries: np.ndarray, rank: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """For each query, the distance to its `rank`-th nearest point, and that point's index."""
    if points.size * len(queries) > _FEW_DIFFERENCES:
        distances, indices = map(np.asarray, scipy.spatial.KDTree(points).query(queries, [rank]))
        return distances[:, 0], indices[:, 0]
    distances = np.linalg.norm(queries[:, None] - points[None], axis=2)
    return np.sort(distances)[:, rank - 1], np.argsort(distances)[:, rank - 1]
