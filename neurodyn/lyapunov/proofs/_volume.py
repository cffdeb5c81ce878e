"""Monte Carlo estimates of the volume of a sublevel set {V ≤ level}. They are not proofs.

Bisection gives boxes that lie inside the set and boxes that meet its boundary, as in set inversion
(Jaulin and Walter, 1993). The latter are sampled. In many dimensions they are mostly empty, and
sampling along rays from the equilibrium has the smaller variance.
"""

import math
from typing import NamedTuple

import numpy as np

from ...compiler.intervals import Enclosure
from ._boxes import LEAST_BATCH, joined, one_box
from ._conditions import LyapunovConditions

# Bisection stops before the boxes on the boundary exceed this number.
_MOST_BOXES = 8192
# It also stops after this many rounds.
_MOST_ROUNDS = 200
# The number of points that sample those boxes.
_POINTS = 65_536
# Rays are tried too if the relative error is above this.
_TOLERANCE = 0.01
# The number of rays.
_RAYS = 8192
# The bisections that locate a crossing of the boundary on each.
_BISECTIONS = 24


class Extent(NamedTuple):
    """The size of a set, and the corners of a box that holds it."""

    volume: float
    error: float
    """Three standard errors, or more."""
    lower: np.ndarray
    upper: np.ndarray


def estimate_extent(energy: Enclosure, level: float, conditions: LyapunovConditions) -> Extent:
    system, equilibrium, test = conditions.system, conditions.equilibrium, conditions.definiteness
    found = _by_boxes(energy, level, system.lower, system.upper, conditions.aspect)
    if equilibrium is None or found.error < _TOLERANCE * found.volume:
        return found
    axes = np.diag(system.sides) if test is None else test.principal_axes
    volume, error = _by_rays(energy, level, equilibrium.point, axes, found)
    return found._replace(volume=volume, error=error) if error < found.error else found


def _by_rays(
    energy: Enclosure, level: float, centre: np.ndarray, axes: np.ndarray, around: Extent
) -> tuple[float, float]:
    """The volume and its error, by integration in polar coordinates about `centre`.

    Each ray is sampled once before a crossing of the boundary, and once beyond it. So the set need
    not be star-shaped.
    """
    rng, n = np.random.default_rng(0), len(centre)
    directions = random_directions(rng, _RAYS, n) @ axes
    exits = ((np.where(directions > 0, around.upper, around.lower) - centre) / directions).min(1)
    inside = lambda radii: energy.ranges(centre + radii[:, None] * directions).middle[0] <= level
    near, far = 0 * exits, exits
    for _ in range(_BISECTIONS):
        within = inside(middle := (near + far) / 2)
        near, far = np.where(within, middle, near), np.where(within, far, middle)
    before, beyond = far * rng.random(_RAYS) ** (1 / n), far * (exits / far) ** rng.random(_RAYS)
    sizes = far**n * inside(before) + n * beyond**n * np.log(exits / far) * inside(beyond)
    sizes *= np.pi ** (n / 2) / math.gamma(n / 2 + 1) * abs(np.linalg.det(axes))
    error = 3 * sizes.std() / np.sqrt(_RAYS) + 3 * sizes.mean() / _RAYS
    return float(sizes.mean()), float(error)


def random_directions(rng: np.random.Generator, count: int, size: int) -> np.ndarray:
    """As rows, points drawn uniformly from the unit sphere."""
    points = rng.normal(size=(count, size))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _by_boxes(
    energy: Enclosure, level: float, lower: np.ndarray, upper: np.ndarray, sides: np.ndarray
) -> Extent:
    """Boxes inside the set count in full, and those on its boundary get a stratified sample."""
    boundary = one_box(lower, upper)
    inside = [boundary.take(slice(0))]
    for _ in range(_MOST_ROUNDS):
        if not 0 < boundary.size <= _MOST_BOXES / 2:
            break
        boundary = boundary.bisected(sides, LEAST_BATCH)
        found = energy.ranges(boundary.lo, boundary.hi)[0]
        inside.append(boundary.take(found.hi <= level))
        boundary = boundary.take(~(found.hi <= level) & ~(found.lo > level))
    every, full = joined([*inside, boundary]), joined(inside)
    unit = np.ones_like(sides)
    volume, error = full.volumes(unit).sum(), 0.0
    if boundary.size:
        rng, sizes = np.random.default_rng(0), boundary.volumes(unit)
        places = (np.arange(_POINTS) + rng.random(_POINTS)) / _POINTS
        rows = np.searchsorted(np.cumsum(sizes), places * sizes.sum())
        chosen = boundary.take(np.minimum(rows, boundary.size - 1))
        points = chosen.lo + (chosen.hi - chosen.lo) * rng.random((_POINTS, len(sides)))
        fraction = (energy.ranges(points).middle[0] <= level).mean()
        volume += fraction * sizes.sum()
        error = 3 * np.sqrt((fraction * (1 - fraction) + 1 / _POINTS) / _POINTS) * sizes.sum()
    return Extent(
        volume=float(volume), error=float(error), lower=every.lo.min(0), upper=every.hi.max(0)
    )
