"""Tests of a set of equilibria, made by running the network from states near it.

The flow maps a state near an attracting set onto that set, and continuously so. So an equilibrium
is not isolated if a perturbed copy comes to rest elsewhere, at the same value of f. And two
equilibria are connected if the segment between them maps to a curve with no jump. Both tests are
our own, and rest on finitely many samples.
"""

from dataclasses import KW_ONLY, dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ...batching import RETRY_STATES, chunk_size, map_rows, take
from ...integrate import Rodas4, Settings, Status, is_stiff
from ...networks import AbstractNetwork
from ._relaxation import relax_start

# The fractions of a segment that are sampled. Equal steps could coincide with a lattice of minima.
_NODES = np.array([0, 0.083, 0.271, 0.493, 0.719, 0.907, 1])


class RestPoints(NamedTuple):
    """States at rest, each flattened to a row. The field names are keys in a checkpoint."""

    y: np.ndarray
    x: np.ndarray
    radius: np.ndarray
    """A bound on the error in each entry of x."""


class _Images(NamedTuple):
    """Where the flow took some states."""

    y: np.ndarray
    x: np.ndarray
    on_set: np.ndarray
    """Whether f has the set's value there."""


class Connections(NamedTuple):
    """The result of testing some segments."""

    connected: np.ndarray
    jumps: np.ndarray
    """The length of each one's jump, or infinity if none was found."""
    samples: RestPoints
    """The equilibria that were found along those that are not connected."""


@dataclass
class SetProbe:
    """For the equilibria at one value of f.

    Attributes:
        network: The network that reached them.
        settings: Those of its runs.
        like: Any state, for its structure.
        objective: The value of f.
        objective_error: How far f may be from that at a member of the set.
        unit: The unit of each entry of x, in distances between equilibria.
        length: For each entry, about how far a start travelled to its equilibrium.
        duration: How long that took.
        perturbation: The size of a perturbation, as a fraction of `length`.
        min_perturbation: Its least size, in radii of the point.
        max_refinements: How many times a segment with a suspected jump is sampled more finely.
        jump_fraction: A step that is this fraction of the whole segment is a jump.
        jumps_kept: How many jumps are remembered, and looked for on later segments.
        max_jump_width: A remembered jump must be shorter than this fraction of a segment.
        max_jump_offset: It must also be nearer to the segment than this fraction of it.
        explicit_steps: After this many explicit steps, the field counts as stiff.
        max_steps: The most steps for one state.
        chunks: How many states run at once, with an explicit solver and with an implicit one.
            They come a few hundred at a time, so small chunks waste the least on padding.
    """

    network: AbstractNetwork
    settings: Settings
    like: PyTree
    _: KW_ONLY
    objective: float
    objective_error: float
    unit: np.ndarray
    length: np.ndarray
    duration: float
    perturbation: float = 0.01
    min_perturbation: float = 30
    max_refinements: int = 6
    jump_fraction: float = 0.9
    jumps_kept: int = 64
    max_jump_width: float = 0.5
    max_jump_offset: float = 0.25
    explicit_steps: int = 600
    max_steps: int = 4_000
    chunks: tuple[int, int] = (64, 8)

    def __post_init__(self) -> None:
        self._implicit = is_stiff(self.network) or self.settings.solver is not None
        self._jumps = np.zeros((0, 2, self.unit.size))
        """The x on either side of each jump that has been found."""

    def _run(self, rows: tuple[np.ndarray, ...], steps: int) -> tuple[np.ndarray, ...]:
        budget = np.asarray(steps, np.int32)
        settings = replace(self.settings, t1=None, max_step=None, max_steps=budget)
        if self._implicit and settings.solver is None:
            settings = replace(settings, solver=Rodas4())
        # Any number of rows gets the chunk of a large batch, so that it is compiled only once.
        chunk = chunk_size(512, rows[0].shape[1], self.chunks[self._implicit])
        return map_rows(relax_start, (self.network, settings, self.like), rows, chunk)

    def _relax(self, y: np.ndarray, moves: np.ndarray | float = 0.0) -> _Images:
        """Run from each of these states, after adding its move to x."""
        # From t = 0, smoothed kinks would be wide again, and would draw a flat set together.
        t0 = 0.0 if self.network.kink_width(0.0) is None else self.duration
        shape, negligible = (len(y), self.unit.size), self.settings.tol * self.length
        vectors = (np.broadcast_to(vector, shape) for vector in (moves, negligible))
        times = (np.full(len(y), t) for t in (t0, self.duration))
        rows = tuple(np.asarray(part, self.unit.dtype) for part in (y, *vectors, *times))
        y, x, f, status = self._run(rows, self.max_steps if self._implicit else self.explicit_steps)
        if not self._implicit and (status == Status.MAX_STEPS).any():
            self._implicit = y.shape[1] <= RETRY_STATES
            y, x, f, status = self._run(rows, self.max_steps)
        if not self.network.problem.has_objective:
            return _Images(y=y, x=x, on_set=np.isin(status, (Status.SOLVED, Status.UNFINISHED)))
        return _Images(y=y, x=x, on_set=np.abs(f - self.objective) <= self.objective_error)

    def neighbours(self, points: RestPoints) -> tuple[np.ndarray, RestPoints]:
        """Whether a perturbation takes each point to another of the set, and the furthest such."""
        count, size = points.x.shape
        directions = np.random.default_rng(0).uniform(-1, 1, (2, count, size))
        directions /= np.abs(directions).max(2, keepdims=True)
        # The first is zero, and shows where the point itself comes to rest.
        directions = np.concatenate([0 * directions[:1], directions, -directions])
        sizes = np.maximum(self.perturbation * self.length, self.min_perturbation * points.radius)
        moves = directions * sizes
        y, x, on_set = self._relax(np.tile(points.y, (len(moves), 1)), moves.reshape(-1, size))
        distances = (np.abs(x.reshape(moves.shape) - x[:count]) / points.radius).max(2)
        distances = np.where(on_set.reshape(distances.shape), np.nan_to_num(distances), 0)
        furthest = distances.argmax(0) * count + np.arange(count)
        return distances.max(0) > 2, points._replace(y=y[furthest], x=x[furthest])

    def connect(self, a: RestPoints, b: RestPoints) -> Connections:
        """Whether the segment from each `a` to its `b` maps to an unbroken curve of equilibria.

        A step of the image that is out of line is sampled more finely. If it is a bend it then
        shrinks, and if it is a jump it becomes nearly the whole of its interval.
        """
        count, radius = len(a.y), a.radius + b.radius
        connected, jumps = np.ones(count, bool), np.full(count, np.inf)
        tested = np.flatnonzero((np.abs(a.x - b.x) > radius).any(1))
        if not tested.size:
            return Connections(connected=connected, jumps=jumps, samples=take(a, slice(0)))
        # Each interval from `low` to `high` is a part of the segment that `segment` numbers.
        segment, low, high = self._first_intervals(a, b, tested)
        coarsest = images = self._map_intervals(low, high)
        for refinement in range(self.max_refinements):
            images = self._map_intervals(low, high) if refinement else images
            x = np.where(images.on_set[:, :, None], images.x, 0)
            residuals = (_residual_steps(x) / radius[segment, None]).max(2)
            steps = np.linalg.norm(np.diff(x, axis=1) / self.unit, axis=2)
            chord = np.linalg.norm((x[:, -1] - x[:, 0]) / self.unit, axis=1)
            rough, on_set = residuals.max(1) > 1, images.on_set.all(1)
            jumped = rough & on_set & (steps.max(1) > self.jump_fraction * chord)
            np.minimum.at(jumps, segment[jumped], np.minimum(steps.max(1), chord)[jumped])
            connected[segment[jumped | ~on_set]] = False
            sides = x[np.flatnonzero(jumped)[:, None], steps[jumped].argmax(1)[:, None] + [0, 1]]
            self._jumps = np.concatenate([self._jumps, sides])[-self.jumps_kept :]
            if not (rows := np.flatnonzero(rough & connected[segment])).size:
                break
            # A lone jump has the largest residual. With several, the steepest step holds one.
            picks = [residuals.argmax(1), (steps / np.diff(_NODES)).argmax(1)]
            picks = picks[: 2 if refinement < 2 else 1]
            rows, at = np.unique(np.hstack([[rows, pick[rows]] for pick in picks]), axis=1)
            segment, low, high = segment[rows], images.y[rows, at], images.y[rows, at + 1]
        y, x, on_set = take(coarsest, (slice(tested.size), slice(1, -1)))
        row, node = np.nonzero(on_set & ~connected[tested, None])
        samples = RestPoints(y=y[row, node], x=x[row, node], radius=radius[tested[row]] / 2)
        return Connections(connected=connected, jumps=jumps, samples=samples)

    def _map_intervals(self, low: np.ndarray, high: np.ndarray) -> _Images:
        """The images of the nodes of each interval. The first two axes are those."""
        nodes = low[:, None] + _NODES[:, None] * (high - low)[:, None]
        images = self._relax(nodes.reshape(-1, nodes.shape[2]))
        return _Images(*(part.reshape(*nodes.shape[:2], *part.shape[1:]) for part in images))

    def _first_intervals(
        self, a: RestPoints, b: RestPoints, tested: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The whole segments, and then any part that passes a known jump, which nodes may miss."""
        first, last = a.y[tested], b.y[tested]
        if not self._jumps.size:
            return tested, first, last
        along = (b.x[tested] - a.x[tested]) / self.unit
        length = np.linalg.norm(along, axis=1, keepdims=True)
        middles = (self._jumps.mean(1) - a.x[tested, None]) / self.unit
        at = np.einsum("sjn,sn->sj", middles, along) / length**2
        width = np.linalg.norm(np.diff(self._jumps, axis=1)[:, 0] / self.unit, axis=1) / length
        offset = np.linalg.norm(middles - at[:, :, None] * along[:, None], axis=2) / length
        near = (at > 0) & (at < 1) & (width < self.max_jump_width) & (offset < self.max_jump_offset)
        rows = np.flatnonzero(near.any(1))
        jump = np.where(near, offset, np.inf)[rows].argmin(1)
        fractions = (np.clip(at + side * width, 0, 1)[rows, jump, None] for side in (-1, 1))
        low, high = (first[rows] + fraction * (last - first)[rows] for fraction in fractions)
        return np.append(tested, tested[rows]), np.vstack([first, low]), np.vstack([last, high])

    def continued(self, previous: RestPoints, current: RestPoints) -> RestPoints:
        """Points further along the set: a secant predictor, with the flow as the corrector."""
        steps = np.multiply.outer([0.5, 2], current.y - previous.y)
        y, x, on_set = self._relax((current.y + steps).reshape(-1, current.y.shape[1]))
        return take(RestPoints(y=y, x=x, radius=np.tile(current.radius, (2, 1))), on_set)


def _residual_steps(x: np.ndarray) -> np.ndarray:
    """What is left of each step of each curve, after a least-squares fit of a parabola."""
    widths, middles = np.diff(_NODES), (_NODES[1:] + _NODES[:-1]) / 2
    basis = np.stack([widths, widths * middles], 1)
    projector = np.eye(len(widths)) - basis @ np.linalg.pinv(basis)
    # Studentised residuals, so that the step that holds a lone jump has the largest.
    return np.abs(projector @ np.diff(x, axis=1)) / np.sqrt(np.diag(projector))[:, None]
