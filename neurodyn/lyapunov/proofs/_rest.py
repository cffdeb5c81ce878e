"""Finding an equilibrium, and proving that it exists."""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ...compiler.intervals import (
    TINY,
    ZERO,
    Calculus,
    Enclosure,
    Formula,
    Interval,
    between,
    branch,
    number,
    rebuilt,
    substituted,
)
from ...numerics import Zeros, by_precision
from ._boxes import FEW, one_box
from ._budget import Budget
from ._frontier import Frontier
from ._system import System

# Random points from which an equilibrium is looked for.
_SEEDS = 48
# The most Newton steps that polish one. Each gains 15 digits at best, and a box may span 300.
_POLISHES = 30
# How often Krawczyk's box is widened.
_INFLATIONS = 6
# In sides of the box: how far an equilibrium may be from the one given, and from a simple fraction.
NEAR, _SIMPLE = 0.01, 1e-9
# An equilibrium is refused if its bounds are wider than this share of a side, plus rounding.
_VAGUE = 2e-7
# That rounding, as a share of the entry. A stiff field magnifies it.
_ROUNDING = (4e-11, 1e-5)
# Bounds on a Jacobian that differ by more than this share of it span a kink.
_SMOOTH = 1e-5
_DENOMINATOR = 10**4
# So many boxes look for an equilibrium that Newton's method has missed.
_SUSPECTS = 20_000


class Rest(NamedTuple):
    """An equilibrium that surely lies within `bounds`.

    `entries` are its own, as constant formulas. If `exact`, they are numbers, and the field is zero
    there on whichever side the `ties`, its branches through that point, are taken.
    """

    point: np.ndarray
    bounds: Interval
    entries: list[Formula]
    exact: bool = False
    ties: frozenset[Formula] = frozenset()


def at_exactly(
    formulas: Sequence[Formula], variables: Sequence[Formula], entries: Sequence[Formula]
) -> tuple[list[Formula], frozenset[Formula]]:
    """Their values, with every branch that is tied there left open; and those branches."""
    ties = set()

    def build(formula: Formula, args: list[Formula]) -> Formula:
        if formula.op != "branch" or args[0] is not ZERO:
            return rebuilt(formula, args)
        ties.add(formula)
        return branch(between(Interval(-1, 1), formula.args[0]), *args[1:])

    values = substituted(formulas, dict(zip(variables, entries, strict=True)), build)
    return values, frozenset(ties)


class Equilibria:
    def __init__(self, system: System) -> None:
        self.system, self._field = system, Enclosure(system.field)
        self._jacobian = Enclosure(Calculus().jacobian(system.field, system.variables))
        # A search needs slopes at a jump too.
        self._slopes = Enclosure(Calculus(every=True).jacobian(system.field, system.variables))

    def velocities(self, points: np.ndarray) -> np.ndarray:
        rows = points.reshape(-1, points.shape[-1])
        return self._field.ranges(rows).middle.T.reshape(points.shape)

    def slopes(self, points: np.ndarray) -> np.ndarray:
        """Zero where there is none."""
        found = self._slopes.ranges(points.reshape(-1, points.shape[-1]))
        found = np.where(found.size > TINY**0.5, found.middle, 0).T
        return found.reshape(*points.shape, points.shape[-1])

    def suspects(self, budget: Budget) -> np.ndarray:
        """Points in the smallest boxes that may hold an equilibrium. None are left if none does."""
        system, end = self.system, budget.boxes + _SUSPECTS
        frontier = Frontier(one_box(system.lower, system.upper), system.sides)
        while frontier.least < np.inf and budget.boxes < end and not budget.ended(frontier.bytes):
            boxes = frontier.split(min(2 * FEW, budget.left))
            budget.spend(boxes.size, "looking for an equilibrium")
            found = self._field.ranges(boxes.lo, boxes.hi)
            boxes = boxes._replace(key=-boxes.lengths(system.sides).sum(1))
            frontier.keep(boxes.take(~((found.lo > 0) | (found.hi < 0)).any(0)))
        return np.array([part.centres[0] for part in frontier][:_SEEDS])

    def found(self, more: Any = ()) -> np.ndarray:
        """Points of the box at which the field seems to vanish; the nearest to any guess first."""
        system, rng = self.system, np.random.default_rng(0)
        state = lambda u: system.lower + system.sides * u
        field = lambda u: self.velocities(state(u)) / system.sides
        slopes = lambda u, ways: (
            self.slopes(state(u)) @ (ways * system.sides).T / system.sides[:, None]
        )
        seeds = np.r_[np.full((1, len(system.sides)), 0.5), rng.random((_SEEDS, len(system.sides)))]
        sizes = np.nan_to_num(np.abs(field(seeds))).mean(0)
        grain = np.finfo(float).eps * (1 + np.abs(system.lower / system.sides).max())
        zeros = Zeros(field, slopes, np.where(sizes > 1e10 * TINY, sizes, 1), grain)
        if system.guess is not None:
            guess = (system.guess - system.lower) / system.sides
            seeds = np.r_[guess[None], np.where(system.stated, guess, seeds)]
            seeds = seeds[:1] if system.stated.all() else seeds
        if len(more):
            seeds = np.r_[seeds[:1], (more - system.lower) / system.sides]
        ends = zeros.settled(seeds, zeros.every)
        ends = ends[zeros.verified(ends) & system.holds(state(ends), _SIMPLE).all(1)]
        ends = ends[np.argsort(np.abs(ends - seeds[0]) @ system.stated, kind="stable")]
        _, first = np.unique(np.round(ends, 5), axis=0, return_index=True)
        return state(ends[np.sort(first)])

    def is_smooth(self, bounds: Interval) -> bool:
        """Whether the field has one Jacobian there, and no kink or jump."""
        found = self._jacobian.ranges(bounds.lo[None], bounds.hi[None])
        return bool((found.hi - found.lo <= _SMOOTH * found.size.max()).all())

    def fault(self, point: np.ndarray) -> str:
        return self._field.fault(point, point)

    def exact(self, entries: Sequence[Fraction | float]) -> Rest | None:
        numbers = [number(entry) for entry in entries]
        values, ties = at_exactly(self.system.field, self.system.variables, numbers)
        if any(value is not ZERO for value in values):
            return None
        bounds = [Interval.around(Fraction(entry)) for entry in entries]
        bounds = Interval([each.lo for each in bounds], [each.hi for each in bounds])
        return Rest(np.array(entries, float), bounds, numbers, True, ties)

    def proved(self, point: np.ndarray) -> Rest | None:
        """An equilibrium within rounding of this point, if one can be shown to exist."""
        start, point = point, self._polished(point)
        if not (np.abs(point - start) <= NEAR * self.system.sides).all():
            return None
        exact = (self.exact(entries) for entries in self._simple_forms(point))
        return next(filter(None, exact), None) or self._enclosed(point)

    def _polished(self, point: np.ndarray) -> np.ndarray:
        """Newton's method, until only rounding is left: the search was as coarse as the box."""
        least = np.full_like(point, np.inf)
        for _ in range(_POLISHES):
            step = self._inverse(point) @ np.nan_to_num(self.velocities(point))
            point, size = point - step, np.abs(step)
            if not ((np.spacing(np.abs(point)) < size) & (size < least)).any():
                break
            least = np.minimum(least, size)
        return point

    def _inverse(self, point: np.ndarray) -> np.ndarray:
        sides = self.system.sides
        scaled = self.slopes(point) * sides
        rows = np.maximum(np.abs(scaled).max(1), TINY)
        return sides[:, None] * np.linalg.pinv(scaled / rows[:, None]) / rows

    def _simple_forms(self, point: np.ndarray) -> Iterator[list]:
        near = _SIMPLE * self.system.sides
        yield np.where(np.abs(point) < near, 0.0, point).tolist()
        simple = [Fraction(entry).limit_denominator(_DENOMINATOR) for entry in point]
        if (np.abs(np.array(simple, float) - point) < near).all():
            yield simple

    def _enclosed(self, point: np.ndarray) -> Rest | None:
        """By Krawczyk's test (1969): a Newton step maps a box into itself, so it holds a zero."""
        n, inverse = len(point), Interval(self._inverse(point))
        step = inverse @ self._field.ranges(point[None])
        radius = np.maximum(step.size[:, 0], np.spacing(np.abs(point)))
        for _ in range(_INFLATIONS):
            box = Interval(-4 * radius, 4 * radius) + point
            slopes = self._jacobian.ranges(box.lo[None], box.hi[None]).reshape(n, n)
            image = ((np.eye(n) - inverse @ slopes) @ (box - point)[:, None] - step)[:, 0]
            radius, image = np.maximum(radius, image.size), image + point
            if ((box.lo < image.lo) & (image.hi < box.hi)).all():
                widest = _VAGUE * self.system.sides + by_precision(*_ROUNDING) * np.abs(point)
                tight = ((image - point).size <= widest).all()
                return Rest(point, image, [between(image[i]) for i in range(n)]) if tight else None
            if not np.isfinite(radius).all():
                break
        return None
