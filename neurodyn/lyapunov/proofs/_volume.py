"""The volume of a sublevel set, by random points in boxes that cover it, or along rays."""

import math
from typing import NamedTuple

import numpy as np

from ...compiler.intervals import Enclosure
from ._boxes import joined, one_box
from ._conditions import Conditions

_MOST_BOXES, _POINTS, _MOST_ROUNDS = 8192, 65_536, 200
# In many dimensions the boxes are mostly empty. Rays are tried if the error is over this share.
_ROUGH, _RAYS, _BISECTIONS = 0.01, 8192, 24


class Extent(NamedTuple):
    """`error` is three standard errors, or more. `lower` and `upper` are corners around the set."""

    volume: float
    error: float
    lower: np.ndarray
    upper: np.ndarray


def measure(energy: Enclosure, level: float, conditions: Conditions) -> Extent:
    system, rest, matrices = conditions.system, conditions.rest, conditions.matrices
    found = _by_boxes(energy, level, system.lower, system.upper, conditions.reach)
    if rest is None or found.error < _ROUGH * found.volume:
        return found
    spokes = np.diag(system.sides) if matrices is None else matrices.spokes
    volume, error = _by_rays(energy, level, rest.point, spokes, found)
    return found._replace(volume=volume, error=error) if error < found.error else found


def _by_rays(
    energy: Enclosure, level: float, centre: np.ndarray, spokes: np.ndarray, around: Extent
) -> tuple[float, float]:
    """Each ray is sampled once before an edge of the set, and once beyond, so any shape will do."""
    rng, n = np.random.default_rng(0), len(centre)
    ways = rng.normal(size=(_RAYS, n))
    ways = ways / np.linalg.norm(ways, axis=1, keepdims=True) @ spokes
    walls = ((np.where(ways > 0, around.upper, around.lower) - centre) / ways).min(1)
    inside = lambda radii: energy.ranges(centre + radii[:, None] * ways).middle[0] <= level
    near, far = 0 * walls, walls
    for _ in range(_BISECTIONS):
        within = inside(middle := (near + far) / 2)
        near, far = np.where(within, middle, near), np.where(within, far, middle)
    before, beyond = far * rng.random(_RAYS) ** (1 / n), far * (walls / far) ** rng.random(_RAYS)
    sizes = far**n * inside(before) + n * beyond**n * np.log(walls / far) * inside(beyond)
    sizes *= np.pi ** (n / 2) / math.gamma(n / 2 + 1) * abs(np.linalg.det(spokes))
    error = 3 * sizes.std() / np.sqrt(_RAYS) + 3 * sizes.mean() / _RAYS
    return float(sizes.mean()), float(error)


def _by_boxes(
    energy: Enclosure, level: float, lower: np.ndarray, upper: np.ndarray, sides: np.ndarray
) -> Extent:
    """Boxes wholly inside count in full, and those on the edge are sampled."""
    edge = one_box(lower, upper)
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
