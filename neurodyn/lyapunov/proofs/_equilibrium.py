"""Finding an equilibrium, F(y*) = 0, and proving that it exists.

Newton's method gives an approximation. If F vanishes in exact arithmetic at a nearby point with
simple rational entries, that point is y*, even if the Jacobian is singular or undefined there.
Otherwise Krawczyk's test encloses y* in a box a few rounding errors wide.
"""

from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ...compiler.intervals import (
    TINY,
    ZERO,
    Differentiator,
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
from ._boxes import LEAST_BATCH, one_box
from ._budget import Budget
from ._system import SymbolicSystem
from ._work_list import WorkList


class VerifiedEquilibrium(NamedTuple):
    """An equilibrium y* that is proved to exist."""

    point: np.ndarray
    """An approximation in float64."""
    bounds: Interval
    """An enclosure of y*."""
    entries: list[Formula]
    """The entries of y*, as constant formulas."""
    exact: bool = False
    """Whether those are rational numbers, at which F vanishes on each side of every tie."""
    ties: frozenset[Formula] = frozenset()
    """The branches of F whose test is exactly zero at y*."""


def evaluate_exactly(
    formulas: Sequence[Formula], variables: Sequence[Formula], entries: Sequence[Formula]
) -> tuple[list[Formula], frozenset[Formula]]:
    """The formulas at a point, in exact arithmetic; and the branches whose test is zero there.

    Such a branch is left undecided, so its value covers all of its sides.
    """
    ties = set()

    def build(formula: Formula, args: list[Formula]) -> Formula:
        if formula.op != "branch" or args[0] is not ZERO:
            return rebuilt(formula, args)
        ties.add(formula)
        return branch(between(Interval(-1, 1), formula.args[0]), *args[1:])

    values = substituted(formulas, dict(zip(variables, entries, strict=True)), build)
    return values, frozenset(ties)


class EquilibriumSearch:
    """Searches the box for equilibria, and verifies them. Distances are in sides of the box."""

    seeds = 48
    """The number of random starting points for Newton's method."""
    max_boxes = 20_000
    """The most boxes that look for an equilibrium which Newton's method has missed."""
    max_distance = 0.01
    """How far an equilibrium may be from the point that stands for it."""
    max_refinements = 30
    """The most Newton steps of refinement. Each gains at best 15 digits, and a box may span 300."""
    rational_distance = 1e-9
    """How near zero, or a fraction, must be to be tried as an exact entry."""
    max_denominator = 10**4
    """The largest denominator of such a fraction."""
    max_inflations = 6
    """How often the box of Krawczyk's test is widened."""
    max_radius = 2e-7
    """The widest enclosure that is accepted, apart from rounding."""
    rounding = (4e-11, 1e-5)
    """That rounding, relative to the entry, in float64 and float32. A stiff field magnifies it."""
    kink_width = 1e-5
    """The relative width of the Jacobian's enclosure above which F is taken to have a kink."""

    def __init__(self, system: SymbolicSystem) -> None:
        self.system, self._field = system, Enclosure(system.field)
        self._jacobian = Enclosure(Differentiator().jacobian(system.field, system.variables))
        # Newton's method needs a Jacobian at a discontinuity too, so this one ignores the jump.
        self._piecewise_jacobian = Enclosure(
            Differentiator(ignore_jumps=True).jacobian(system.field, system.variables)
        )

    def velocities(self, points: np.ndarray) -> np.ndarray:
        """F at a batch of points, as the midpoint of its enclosure."""
        rows = points.reshape(-1, points.shape[-1])
        return self._field.ranges(rows).middle.T.reshape(points.shape)

    def jacobians(self, points: np.ndarray) -> np.ndarray:
        """The Jacobian at a batch of points, with zero for entries that are undefined."""
        found = self._piecewise_jacobian.ranges(points.reshape(-1, points.shape[-1]))
        found = np.where(found.size > TINY**0.5, found.middle, 0).T
        return found.reshape(*points.shape, points.shape[-1])

    def not_excluded(self, budget: Budget) -> np.ndarray:
        """Centres of the smallest boxes on which the enclosure of F contains zero.

        An empty result proves that the box holds no equilibrium.
        """
        system, end = self.system, budget.boxes + self.max_boxes
        work = WorkList(one_box(system.lower, system.upper), system.sides)
        while work.least < np.inf and budget.boxes < end and not budget.exhausted(work.bytes):
            boxes = work.split(min(2 * LEAST_BATCH, budget.left))
            budget.spend(boxes.size, "looking for an equilibrium")
            found = self._field.ranges(boxes.lo, boxes.hi)
            excluded = ((found.lo > 0) | (found.hi < 0)).any(0)
            work.keep(boxes.largest_first(system.sides).take(~excluded))
        return np.array([part.centres[0] for part in work][: self.seeds])

    def approximate(self, starts: np.ndarray | None = None) -> np.ndarray:
        """Approximate zeros of F in the box, by Newton's method, nearest to any guess first.

        `starts`, if given, replace the random starting points.
        """
        system, rng, n = self.system, np.random.default_rng(0), len(self.system.sides)
        state = lambda u: system.lower + system.sides * u
        field = lambda u: self.velocities(state(u)) / system.sides
        jacobians = lambda u, directions: (
            self.jacobians(state(u)) @ (directions * system.sides).T / system.sides[:, None]
        )
        seeds = np.r_[np.full((1, n), 0.5), rng.random((self.seeds, n))]
        sizes = np.nan_to_num(np.abs(field(seeds))).mean(0)
        resolution = np.finfo(float).eps * (1 + np.abs(system.lower / system.sides).max())
        zeros = Zeros(field, jacobians, np.where(sizes > 1e10 * TINY, sizes, 1), resolution)
        if system.guess is not None:
            guess = (system.guess - system.lower) / system.sides
            seeds = np.r_[guess[None], np.where(system.specified, guess, seeds)]
            seeds = seeds[:1] if system.specified.all() else seeds
        if starts is not None:
            seeds = np.r_[seeds[:1], (starts - system.lower) / system.sides]
        ends = zeros.settled(seeds, zeros.identity)
        inside = system.contains(state(ends), self.rational_distance).all(1)
        ends = ends[zeros.verified(ends) & inside]
        ends = ends[np.argsort(np.abs(ends - seeds[0]) @ system.specified, kind="stable")]
        _, first = np.unique(np.round(ends, 5), axis=0, return_index=True)
        return state(ends[np.sort(first)])

    def is_smooth(self, bounds: Interval) -> bool:
        """Whether the field has one Jacobian there, and no kink or jump."""
        found = self._jacobian.ranges(bounds.lo[None], bounds.hi[None])
        return bool((found.hi - found.lo <= self.kink_width * found.size.max()).all())

    def fault(self, point: np.ndarray) -> str:
        """Why F has no enclosure at this point, or ""."""
        return self._field.fault(point, point)

    def exact(self, entries: Sequence[Fraction | float]) -> VerifiedEquilibrium | None:
        """The equilibrium with these entries, if F vanishes there in exact arithmetic."""
        numbers = [number(entry) for entry in entries]
        values, ties = evaluate_exactly(self.system.field, self.system.variables, numbers)
        if any(value is not ZERO for value in values):
            return None
        bounds = [Interval.around(Fraction(entry)) for entry in entries]
        bounds = Interval([each.lo for each in bounds], [each.hi for each in bounds])
        return VerifiedEquilibrium(
            point=np.array(entries, float), bounds=bounds, entries=numbers, exact=True, ties=ties
        )

    def verified(self, point: np.ndarray) -> VerifiedEquilibrium | None:
        """An equilibrium within rounding of this point, if one can be shown to exist."""
        start, point = point, self._refined(point)
        if not (np.abs(point - start) <= self.max_distance * self.system.sides).all():
            return None
        exact = (self.exact(entries) for entries in self._rational_forms(point))
        return next(filter(None, exact), None) or self._krawczyk(point)

    def _refined(self, point: np.ndarray) -> np.ndarray:
        """Newton's method to full precision. The search's tolerance was relative to the box."""
        least = np.full_like(point, np.inf)
        for _ in range(self.max_refinements):
            step = self._inverse(point) @ np.nan_to_num(self.velocities(point))
            point, size = point - step, np.abs(step)
            if not ((np.spacing(np.abs(point)) < size) & (size < least)).any():
                break
            least = np.minimum(least, size)
        return point

    def _inverse(self, point: np.ndarray) -> np.ndarray:
        """An approximate inverse of the Jacobian, after equilibrating its rows and columns."""
        sides = self.system.sides
        scaled = self.jacobians(point) * sides
        rows = np.maximum(np.abs(scaled).max(1), TINY)
        return sides[:, None] * np.linalg.pinv(scaled / rows[:, None]) / rows

    def _rational_forms(self, point: np.ndarray) -> Iterator[Sequence[Fraction | float]]:
        """The point with its tiny entries set to zero, and then with all entries as fractions."""
        near = self.rational_distance * self.system.sides
        yield np.where(np.abs(point) < near, 0.0, point).tolist()
        simple = [Fraction(entry).limit_denominator(self.max_denominator) for entry in point]
        if (np.abs(np.array(simple, float) - point) < near).all():
            yield simple

    def _krawczyk(self, point: np.ndarray) -> VerifiedEquilibrium | None:
        """Krawczyk's (1969) test, with ε-inflation (Moore, Kearfott and Cloud, 2009, chapter 8).

        With m the point, Y ≈ F′(m)⁻¹ and X a box about m, let K = m − YF(m) + (I − YF′(X))(X − m).
        If K lies in the interior of X, then F has exactly one zero in X, and it lies in K.
        """
        n, inverse = len(point), Interval(self._inverse(point))
        step = inverse @ self._field.ranges(point[None])
        radius = np.maximum(step.size[:, 0], np.spacing(np.abs(point)))
        for _ in range(self.max_inflations):
            box = Interval(-4 * radius, 4 * radius) + point
            jacobians = self._jacobian.ranges(box.lo[None], box.hi[None]).reshape(n, n)
            image = ((np.eye(n) - inverse @ jacobians) @ (box - point)[:, None] - step)[:, 0]
            radius, image = np.maximum(radius, image.size), image + point
            if ((box.lo < image.lo) & (image.hi < box.hi)).all():
                rounding = by_precision(*self.rounding) * np.abs(point)
                widest = self.max_radius * self.system.sides + rounding
                if not ((image - point).size <= widest).all():
                    return None
                entries = [between(image[i]) for i in range(n)]
                return VerifiedEquilibrium(point=point, bounds=image, entries=entries)
            if not np.isfinite(radius).all():
                break
        return None
