"""An attractor, and what is kept of one while starts are still arriving."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy
from jaxtyping import PyTree

from .._passes import by_slices, within
from ..rates import DECAYS, EXPONENTIAL, UNMEASURED
from ._set_probes import Spots

# The summary of a study that keeps no starts takes its medians over this many of each attractor's.
SAMPLE = 10_000
_Z95 = 1.959963984540054


@dataclass(frozen=True)
class Attractor:
    """A KKT point that starts reached, or a connected set of them.

    Attributes:
        x: The point. For a set, one of its members.
        objective: f there, with any regulariser; NaN if there is no objective.
        count: How many starts reached it.
        share: Their share of all the starts.
        kind: One of `KINDS`, as for `Solution.kind`.
        isolated: False for a curve or a surface of points.
        rate: The median measured rate of its starts; NaN unless most decay exponentially.
        predicted_rate: The median predicted rate of its starts.
        decay: How most of them decay: "exponential", "slower than exponential", "faster than
            exponential", "finite time" or "not measured".
        rate_error: The median of their `rate_error`.
        rate_spread: The 5th and the 95th percentile of their rates.
        share_interval: Wilson's 95% confidence interval for the share, if starts are independent.
    """

    x: PyTree
    objective: float
    count: int
    share: float
    kind: str
    isolated: bool
    rate: float
    predicted_rate: float
    decay: str
    rate_error: float = np.nan
    rate_spread: tuple[float, float] = (np.nan, np.nan)
    share_interval: tuple[float, float] = (np.nan, np.nan)


@dataclass
class Group:
    """`place` is x as a vector, and `radius` how far each entry may be from the true point."""

    x: PyTree
    place: np.ndarray
    objective: float
    kind: str
    radius: np.ndarray
    level: float
    """How far `objective` may be from the true value."""
    count: int = 0
    decays: np.ndarray = field(default_factory=lambda: np.zeros(len(DECAYS), int))
    rates: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    """A row for each start: the rate, the predicted rate and the rate's error."""
    spread: bool = False
    """Whether it is a set."""
    marks: Spots | None = None
    """A set's landmarks. One from an older file has none, and knows its members by their f."""
    gap: float = np.inf
    """How near it comes to another set at its value of f, as a share of `unit`."""
    unit: Any = None

    def attractor(self, total: int) -> Attractor:
        decay = int(self.decays.argmax()) if self.decays.any() else UNMEASURED
        rates, predicted, errors = self.rates.T
        rates, errors = (
            column if decay == EXPONENTIAL else column[:0] for column in (rates, errors)
        )
        where = (self.x, self.objective, self.count, self.count / total, self.kind, not self.spread)
        speed = (median(rates), median(predicted), DECAYS[decay], median(errors), spread(rates))
        return Attractor(*where, *speed, wilson(self.count, total))

    def absorb(self, other: "Group") -> None:
        self.count, self.decays = self.count + other.count, self.decays + other.decays
        self.rates = np.concatenate([self.rates, other.rates])


def places_and_radii(groups: list[Group]) -> tuple[np.ndarray, np.ndarray]:
    return np.stack([group.place for group in groups]), np.stack([group.radius for group in groups])


def nearest_labels(groups: list[Group], labels: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The labels, with each end that is at an isolated point given to the nearest such point.

    An end within half of the way from its point to the next needs no search (Elkan, 2003).
    """
    points = np.flatnonzero([not group.spread for group in groups])
    if points.size < 2:
        return labels
    places, radii = places_and_radii([groups[i] for i in points])
    unit, own = radii.max(0).astype(float), np.full(len(groups) + 1, -1)
    own[points] = np.arange(points.size)
    tree = scipy.spatial.KDTree((places - places[0]) / unit)
    half = np.asarray(tree.query(tree.data, [2])[0])[:, 0] / 2
    own = own.take(labels)
    # A box inside the smallest of those balls clears most ends more cheaply.
    box = (half.min() / (2 * np.sqrt(unit.size)) * unit).astype(x.dtype)
    near = by_slices(lambda i: within(x[i], places.take(own[i], 0), box), *x.shape)
    rows = np.flatnonzero(~near & (own >= 0))
    away = (x.take(rows, 0) - places.take(own[rows], 0)) / unit
    rows = rows[np.einsum("ij,ij->i", away, away) > half[own[rows]] ** 2]
    labels = labels.copy()
    labels[rows] = points[tree.query((x[rows] - places[0]) / unit)[1]]
    return labels


def median(values: np.ndarray) -> float:
    values = values[~np.isnan(values)]
    return float(np.median(values)) if values.size else np.nan


def spread(rates: np.ndarray) -> tuple[float, float]:
    """The 5th and the 95th percentile. `np.percentile` takes ten times as long on a few values."""
    if not (rates := np.sort(rates[~np.isnan(rates)])).size:
        return np.nan, np.nan
    low, high = np.interp(np.array([0.05, 0.95]) * (rates.size - 1), np.arange(rates.size), rates)
    return float(low), float(high)


def median_interval(values: np.ndarray) -> tuple[float, float]:
    """Two order statistics that hold the true median 95 times in 100; NaN for under six values."""
    from scipy.special import bdtr

    values = np.sort(values[~np.isnan(values)])
    outside = int(np.sum(bdtr(np.arange(values.size // 2), values.size, 0.5) <= 0.025))
    return (float(values[outside - 1]), float(values[-outside])) if outside else (np.nan, np.nan)


def wilson(count: int, total: int) -> tuple[float, float]:
    """E. B. Wilson's score interval (1927). scipy.stats has it too, but takes 0.5 s to import."""
    middle, size = count + _Z95**2 / 2, total + _Z95**2
    half = _Z95 * np.sqrt(count * (total - count) / total + _Z95**2 / 4)
    return float(max((middle - half) / size, 0)), float(min((middle + half) / size, 1))
