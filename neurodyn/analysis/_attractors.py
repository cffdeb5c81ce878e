"""Grouping the points that starts reached."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree
from scipy.spatial import KDTree

from ..integrate._batch import map_rows, take
from ..integrate._run import smooth_view
from ..integrate._status import Status
from ..networks._base import AbstractNetwork
from ..problems._kind import KINDS, curvature
from ..problems._kkt import unpack
from ._member import Member
from ._rates import DECAYS, UNMEASURED
from ._sweep import flatten_rows

# The summary of a study that keeps no starts takes its medians over this many of each attractor's.
SAMPLE = 10_000


@dataclass(frozen=True)
class Attractor:
    """A KKT point that starts reached, or a whole set of them at one value of f.

    Attributes:
        x: The point. For a set, one of its members.
        objective: f there.
        count: How many starts reached it.
        share: Their share of all the starts.
        kind: "minimum", "saddle", "maximum" or "degenerate".
        isolated: False for a curve or a surface of points.
        rate: The median measured rate of its starts; NaN unless most decay exponentially.
        predicted_rate: The median predicted rate of its starts.
        decay: How most of them decay: "exponential", "slower than exponential", "finite time" or
            "not measured".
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


@dataclass
class Group:
    """An attractor while starts are still arriving."""

    x: PyTree
    place: np.ndarray
    objective: float
    kind: str
    radius: float
    """How near a point must be; infinite for a set, whose members are known by their f."""
    level: float
    count: int = 0
    decays: np.ndarray = field(default_factory=lambda: np.zeros(len(DECAYS), int))
    rates: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))
    spread: bool = False

    def attractor(self, total: int) -> Attractor:
        decay = int(self.decays.argmax()) if self.decays.any() else UNMEASURED
        rate, predicted = (median(column) for column in self.rates.T)
        rate = rate if DECAYS[decay] == "exponential" else np.nan
        where = (self.x, self.objective, self.count, self.count / total, self.kind)
        return Attractor(*where, not self.spread, rate, predicted, DECAYS[decay])


def median(values: np.ndarray) -> float:
    values = values[~np.isnan(values)]
    return float(np.median(values)) if values.size else np.nan


def _examine(network: AbstractNetwork, row: tuple) -> tuple[Array, Array, Array]:
    flat = smooth_view(network, *row[:2])
    report = unpack(row[2], flat)
    shape = curvature(flat, report)
    return shape.kind, shape.flat, report.scale


def assign(
    groups: list[Group],
    network: AbstractNetwork,
    members: Member,
    tol: float,
    sample: int | None,
) -> np.ndarray:
    """Put each solved start in a group, adding groups as needed. Unsolved starts get −1."""
    labels = np.full(len(members.status), -1, np.int32)
    # asinh makes distances relative for large coordinates and absolute for small ones.
    places = np.arcsinh(flatten_rows(members.x))
    radius = max(tol**0.5, 1e-4)
    open_ = np.flatnonzero(members.status == Status.SOLVED)

    points = [i for i, group in enumerate(groups) if group.radius < np.inf]
    if points and open_.size:
        gap, nearest = KDTree([groups[i].place for i in points]).query(places[open_], p=np.inf)
        nearest = np.asarray(nearest)
        close = gap <= np.array([groups[i].radius for i in points])[nearest]
        labels[open_[close]] = np.array(points)[nearest[close]]
        open_ = open_[~close]

    def claim(index: int, among: np.ndarray) -> np.ndarray:
        group = groups[index]
        if group.radius == np.inf:
            inside = np.abs(members.objective[among] - group.objective) <= group.level
            group.spread |= bool((_gaps(places[among[inside]], group.place) > 20 * radius).any())
        else:
            inside = _gaps(places[among], group.place) <= group.radius
        labels[among[inside]] = index
        return among[~inside]

    for index in set(range(len(groups))).difference(points):
        open_ = claim(index, open_)
    tree = None
    while open_.size:
        # With few attractors the most accurate start leads. With many, a tree saves rescanning.
        many = len(groups) > 15
        leaders = open_[:256] if many else open_[[members.error[open_].argmin()]]
        rows = take((members.t, members.state, members.report), leaders)
        shapes = map_rows(_examine, (network,), rows, 1, brief=True)
        for i, kind, flat, scale in zip(leaders, *shapes, strict=True):
            if labels[i] >= 0:
                continue
            objective = float(members.objective[i])
            level, reach = 10 * tol * max(abs(objective), float(scale)), radius
            if flat:
                peers = open_[
                    (np.abs(members.objective[open_] - objective) <= level) & (labels[open_] < 0)
                ]
                reach = 20 * radius if _apart(places[peers], 20 * radius) else np.inf
            # Copies, since a view would keep a whole block of starts in memory.
            x, place = jax.tree.map(np.array, (take(members.x, i), places[i]))
            groups.append(Group(x, place, objective, KINDS[kind], reach, level))
            near = open_
            if many and reach < np.inf:
                tree = tree or (KDTree(places[open_]), open_)
                near = tree[1][tree[0].query_ball_point(place, reach, p=np.inf)]
            claim(len(groups) - 1, near[labels[near] < 0])
        open_ = open_[labels[open_] < 0]
    _count(groups, labels, members, sample)
    return labels


def _gaps(places: np.ndarray, place: np.ndarray) -> np.ndarray:
    # NumPy is ten times slower at reducing along short rows.
    return np.abs(np.ascontiguousarray(places.T) - place[:, None]).max(0)


def _apart(places: np.ndarray, radius: float) -> bool:
    """Whether flat points form a few tight clusters, as minima like x⁴ do, and not a curve."""
    for _ in range(min(16, len(places) // 4)):
        gap = _gaps(places, places[0])
        if ((gap > radius) & (gap < 5 * radius)).any():
            return False
        places = places[gap > radius]
        if not len(places):
            return True
    return False


def _count(groups: list[Group], labels: np.ndarray, members: Any, sample: int | None) -> None:
    order = np.argsort(labels, kind="stable")
    edges = np.searchsorted(labels[order], np.arange(len(groups) + 1))
    for index in np.flatnonzero(np.diff(edges)):
        group, rows = groups[index], order[edges[index] : edges[index + 1]]
        group.count += len(rows)
        if members.rate is not None:
            group.decays = group.decays + np.bincount(members.decay[rows], minlength=len(DECAYS))
            rates = np.stack([members.rate[rows], members.predicted_rate[rows]], axis=1)
            group.rates = np.concatenate([group.rates, rates])[:sample].copy()
