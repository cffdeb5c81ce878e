"""Probing a set of equilibria with the network's own flow: a state near the set falls onto it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..._text import flatten
from ...batching import RETRY_STATES, chunk_size, map_rows, take
from ...integrate import (
    ROUNDINGS,
    Rodas4,
    Settings,
    Status,
    is_stiff,
)
from ...networks import AbstractNetwork
from ...numerics import machine_eps
from ._relaxation import relax_start

_EXPLICIT_STEPS, _STEPS = 600, 4_000
# A kick is this share of a length, or this many radii if that is more.
_KICK, _KICK_RADII = 0.01, 30
# Where an edge is sampled. Even steps could fall in with evenly spaced minima.
_STOPS = np.array([0, 0.083, 0.271, 0.493, 0.719, 0.907, 1])
_ZOOMS = 6
# Under this share of a length, a step out of line is taken for the bend of a curve.
_SMOOTH = 1e-4
# A step that is still this share of the edge that it was cut from is a jump.
_JUMP = 0.9
_CUTS_KEPT = 64
# As shares of an edge: a known jump is on it if it is shorter than the first, and nearer than the
# second. Anything else belongs to another stretch of the set.
_CUT_WIDTH, _CUT_ASIDE = 0.5, 0.25
# Probes come a few hundred at a time, so small chunks waste the least on padding.
_PROBES, _STIFF_CHUNK, _EXPLICIT_CHUNK = 512, 8, 64


class Spots(NamedTuple):
    """States at rest, each flattened to a row."""

    y: np.ndarray
    x: np.ndarray
    radius: np.ndarray
    """How far each entry of x may be from its limit."""


class Sizes(NamedTuple):
    unit: np.ndarray
    """For each entry of x, what distances between equilibria are measured in."""
    length: np.ndarray
    """For each, about how far a start came to its own."""
    level: float
    """How far f may be from its value at them."""
    time: float
    """How long they took to reach."""


class Probe:
    """For the equilibria at one value of f. `like` is any state."""

    def __init__(
        self,
        network: AbstractNetwork,
        settings: Settings,
        like: PyTree,
        objective: float,
        sizes: Sizes,
    ) -> None:
        self.network, self.settings, self.like = (
            network,
            replace(settings, t1=None, max_step=None),
            like,
        )
        self.objective, (self.unit, self.length, self.level, t) = objective, sizes
        # From t = 0, rounded kinks would be wide again, and would draw a flat set together.
        self.times = (0.0 if network.kink_width(0.0) is None else t, t)
        # An explicit solver hovers at its tolerance, which far from the origin is set by rounding.
        hover = ROUNDINGS * machine_eps() * np.abs(flatten(network.output(like)))
        hovers = (hover > settings.tol * self.length).any() and flatten(like).size <= RETRY_STATES
        self.stiff = is_stiff(network) or settings.solver is not None or bool(hovers)
        self.cuts = np.zeros((0, 2, self.unit.size))
        """The x on either side of each jump that has been found."""

    def _run(self, rows: tuple, steps: int) -> tuple:
        settings = replace(self.settings, max_steps=np.asarray(steps, np.int32))
        if self.stiff and settings.solver is None:
            settings = replace(settings, solver=Rodas4())
        chunk = chunk_size(
            _PROBES, rows[0].shape[1], _STIFF_CHUNK if self.stiff else _EXPLICIT_CHUNK
        )
        return map_rows(relax_start, (self.network, settings, self.like), rows, chunk)  # pyright: ignore

    def relax(self, y: np.ndarray, kicks: Any = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Where these states end, as y and x, and whether that is at this value of f."""
        shape, still = (len(y), self.unit.size), self.settings.tol * self.length
        rows = (y, np.broadcast_to(kicks, shape), np.broadcast_to(still, shape))
        rows = (*rows, *(np.full(len(y), t) for t in self.times))
        rows = tuple(np.asarray(part, self.unit.dtype) for part in rows)
        ends = self._run(rows, _STEPS if self.stiff else _EXPLICIT_STEPS)
        if not self.stiff and (ends[3] == Status.MAX_STEPS).any():
            self.stiff = y.shape[1] <= RETRY_STATES
            ends = self._run(rows, _STEPS)
        if not self.network.problem.has_objective:
            return ends[0], ends[1], np.isin(ends[3], (Status.SOLVED, Status.UNFINISHED))
        return ends[0], ends[1], np.abs(ends[2] - self.objective) <= self.level

    def slides(self, spots: Spots) -> tuple[np.ndarray, Spots]:
        """Whether a kick leaves each spot at another with the same f, and the furthest such."""
        count, size = spots.x.shape
        turns = np.random.default_rng(0).uniform(-1, 1, (2, count, size))
        turns /= np.abs(turns).max(2, keepdims=True)
        turns = np.concatenate([0 * turns[:1], turns, -turns])
        kicks = turns * np.maximum(_KICK * self.length, _KICK_RADII * spots.radius)
        y, x, level = self.relax(np.tile(spots.y, (len(turns), 1)), kicks.reshape(-1, size))
        moved = (np.abs(x.reshape(kicks.shape) - x[:count]) / spots.radius).max(2)
        moved = np.where(level.reshape(moved.shape), np.nan_to_num(moved), 0)
        best = moved.argmax(0) * count + np.arange(count)
        return moved.max(0) > 2, Spots(y[best], x[best], spots.radius)

    def joins(self, a: Spots, b: Spots) -> tuple[np.ndarray, np.ndarray, Spots]:
        """Whether the line from each `a` to its `b` falls onto an unbroken path of equilibria.

        Where it does not, it gives the size of the jump, and spots that were met on the way.
        """
        count, radius = len(a.y), a.radius + b.radius
        joined, jumps = np.ones(count, bool), np.full(count, np.inf)
        live = np.flatnonzero((np.abs(a.x - b.x) > radius).any(1))
        plain, met = len(live), None
        live, ends = self._with_known_cuts(a, b, live)
        for zoom in range(_ZOOMS):
            if not live.size:
                break
            line = ends[0][:, None] + _STOPS[:, None] * (ends[1] - ends[0])[:, None]
            flat = self.relax(line.reshape(-1, line.shape[2]))
            y, x, level = (part.reshape(*line.shape[:2], *part.shape[1:]) for part in flat)
            met = met or (live[:plain], y[:plain], x[:plain], level[:plain])
            x = np.where(level[:, :, None], x, 0)
            odd = (_out_of_line(x) / np.maximum(radius[live], _SMOOTH * self.length)[:, None]).max(
                2
            )
            steps = np.linalg.norm(np.diff(x, axis=1) / self.unit, axis=2)
            whole = np.linalg.norm((x[:, -1] - x[:, 0]) / self.unit, axis=1)
            rough, sound = odd.max(1) > 1, level.all(1)
            jumped = rough & sound & (steps.max(1) > _JUMP * whole)
            np.minimum.at(jumps, live[jumped], np.minimum(steps.max(1), whole)[jumped])
            joined[live[jumped | ~sound]] = False
            sides = x[np.flatnonzero(jumped)[:, None], steps[jumped].argmax(1)[:, None] + [0, 1]]
            self.cuts = np.concatenate([self.cuts, sides])[-_CUTS_KEPT:]
            # One jump is the step most out of line. With several, the fastest step holds one.
            rows = np.flatnonzero(rough & joined[live])
            picks = [odd.argmax(1), (steps / np.diff(_STOPS)).argmax(1)][: 2 if zoom < 2 else 1]
            rows, cuts = np.unique(np.hstack([[rows, pick[rows]] for pick in picks]), axis=1)
            live, ends = live[rows], (y[rows, cuts], y[rows, cuts + 1])
        if met is None:
            return joined, jumps, take(a, slice(0))
        tried, y, x, level = met
        row, stop = np.nonzero((level & ~joined[tried, None])[:, 1:-1])
        return joined, jumps, Spots(y[row, stop + 1], x[row, stop + 1], radius[tried[row]] / 2)

    def _with_known_cuts(self, a: Spots, b: Spots, live: np.ndarray) -> tuple[np.ndarray, tuple]:
        """These edges, and the stretch of any that passes a jump, since stops may step over it."""
        if not (live.size and self.cuts.size):
            return live, (a.y[live], b.y[live])
        along = (b.x[live] - a.x[live]) / self.unit
        length = np.linalg.norm(along, axis=1, keepdims=True)
        middles = (self.cuts.mean(1) - a.x[live, None]) / self.unit
        at = np.einsum("ecn,en->ec", middles, along) / length**2
        width = np.linalg.norm(np.diff(self.cuts, axis=1)[:, 0] / self.unit, axis=1) / length
        aside = np.linalg.norm(middles - at[:, :, None] * along[:, None], axis=2) / length
        passes = (at > 0) & (at < 1) & (width < _CUT_WIDTH) & (aside < _CUT_ASIDE)
        edge = np.flatnonzero(passes.any(1))
        cut = np.where(passes, aside, np.inf)[edge].argmin(1)
        first, last = a.y[live], b.y[live]
        shares = (np.clip(at + side * width, 0, 1)[edge, cut, None] for side in (-1, 1))
        low, high = (first[edge] + share * (last - first)[edge] for share in shares)
        return np.append(live, live[edge]), (np.vstack([first, low]), np.vstack([last, high]))

    def onward(self, behind: Spots, at: Spots) -> Spots:
        """Spots further along the set, in the direction from each `behind` to its `at`."""
        strides = np.multiply.outer([0.5, 2], at.y - behind.y)
        y, x, level = self.relax((at.y + strides).reshape(-1, at.y.shape[1]))
        return take(Spots(y, x, np.tile(at.radius, (2, 1))), level)


def _out_of_line(x: np.ndarray) -> np.ndarray:
    """What is left of each step of each path, once a parabola through the path is taken away."""
    widths, middles = np.diff(_STOPS), (_STOPS[1:] + _STOPS[:-1]) / 2
    basis = np.stack([widths, widths * middles], 1)
    keep = np.eye(len(widths)) - basis @ np.linalg.pinv(basis)
    # Dividing by the diagonal's root makes the step that holds a lone jump the largest.
    return np.abs(keep @ np.diff(x, axis=1)) / np.sqrt(np.diag(keep))[:, None]
