"""The volume of a sublevel set, by random points in boxes that cover it."""

from typing import NamedTuple

import numpy as np

from ...compiler.intervals._enclosure import Enclosure
from ._boxes import Boxes, joined

_MOST_BOXES, _POINTS, _MOST_ROUNDS = 8192, 65_536, 200


class Extent(NamedTuple):
    """`error` is three standard errors, or more. `lower` and `upper` are corners around the set."""

    volume: float
    error: float
    lower: np.ndarray
    upper: np.ndarray


def measure(
    energy: Enclosure, level: float, lower: np.ndarray, upper: np.ndarray, sides: np.ndarray
) -> Extent:
    """Boxes wholly inside count in full, and those on the edge are sampled."""
    edge = Boxes(lower[None], upper[None], np.zeros(1))
    inside = [edge.take(slice(0))]
    for _ in range(_MOST_ROUNDS):
        if not 0 < edge.size <= _MOST_BOXES / 2:
            break
        edge = edge.halved(sides, 256)
        found = energy.ranges(edge.lo, edge.hi)[0]
        inside.append(edge.take(found.hi <= level))
        edge = edge.take(~(found.hi <= level) & ~(found.lo > level))
    every, full = joined([*inside, edge]), joined(inside)
    volume, error, unit = full.shares(np.ones_like(sides)).sum(), 0.0, np.ones_like(sides)
    if edge.size:
        rng, sizes = np.random.default_rng(0), edge.shares(unit)
        places = (np.arange(_POINTS) + rng.random(_POINTS)) / _POINTS
        rows = np.minimum(np.searchsorted(np.cumsum(sizes), places * sizes.sum()), edge.size - 1)
        points = edge.lo[rows] + (edge.hi - edge.lo)[rows] * rng.random((_POINTS, len(sides)))
        share = (energy.ranges(points).middle[0] <= level).mean()
        volume += share * sizes.sum()
        error = 3 * np.sqrt((share * (1 - share) + 1 / _POINTS) / _POINTS) * sizes.sum()
    return Extent(float(volume), float(error), every.lo.min(0), every.hi.max(0))
