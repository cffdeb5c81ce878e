"""Finding the ends that are at a known point beyond doubt, with no search for the nearest.

The points are sorted along one direction, so an end's place along it names one candidate. A gap
along a direction is a lower bound on a distance, so wide gaps prove that candidate the nearest.
"""

import numpy as np

from .._passes import by_slices, within

# Up to this many edges are compared one by one, since a binary search mispredicts its branches.
_FEW_EDGES = 12


def matches(
    limits: np.ndarray,
    resolution: np.ndarray,
    places: np.ndarray,
    radii: np.ndarray,
    solved: np.ndarray,
) -> np.ndarray:
    """For each solved end, the point that is within its resolution and its nearest; otherwise −1.

    It is the nearest in any units from the largest radius of each entry up to its largest
    resolution. An end may also get −1 because its point is too close to another for the proof.
    """
    count, width = limits.shape
    if len(places) == 1:
        hits = by_slices(lambda i: within(limits[i], places[0], resolution[i]), count, width)
        return (hits & solved).astype(np.int32) - 1
    least_unit = radii.max(0)
    most_unit = np.maximum(
        least_unit, [entry.max(where=solved, initial=0) for entry in resolution.T]
    )
    scaled = (places - places[0]).astype(float) / most_unit
    # Twice the furthest that an end can be from its point, and as much again for rounding.
    apart = 4 * np.linalg.norm(most_unit / least_unit)
    gaps = np.diff(np.sort(scaled, 0), axis=0).min(0)
    if gaps[column := gaps.argmax()] > apart:
        direction, along = np.arange(width) == column, lambda x: x[:, column].copy()
    else:
        # A direction with no symmetry, on which the points of a lattice do not coincide.
        direction = np.random.default_rng(0).normal(size=width)
        direction /= np.linalg.norm(direction)
        along = lambda x: np.einsum("ij,j->i", x - places[0], direction / most_unit)
    order = np.argsort(scaled @ direction).astype(np.int32)
    clear = np.diff((scaled @ direction)[order], prepend=-np.inf, append=np.inf) > apart
    named, places = np.where(clear[:-1] & clear[1:], order, -1), places[order]
    edges = (along(places)[:-1] + along(places)[1:]) / 2

    def match(rows: slice) -> np.ndarray:
        ranks = _ranks(edges, along(limits[rows]))
        found = named.take(ranks)
        hits = within(limits[rows], places.take(ranks, 0), resolution[rows])
        found[~(hits & solved[rows])] = -1
        return found

    with np.errstate(over="ignore", invalid="ignore"):  # From the ends that diverged.
        return by_slices(match, count, width)


def _ranks(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    if len(edges) > _FEW_EDGES:
        return np.searchsorted(edges, values)
    return (values > edges[:, None]).sum(0, np.int8).astype(np.intp)
