"""The inequalities that a proof verifies: those of Lyapunov's theorem (Khalil, 2002, Theorem 4.1).

For an equilibrium y* and V* = V(y*), the claim is V > V* and V̇ + rate·(V − V*) < 0 for y ≠ y*.
But y* is rarely a float, so a V that is written in floats is rarely least exactly there. The
conditions are therefore verified for

    W(y) = V(y) − V* − ∇V(y*)ᵀ(y − y*),

which is stationary at y*. They are verified for V − V* as well, outside a very small box about y*,
the inner box. Its size depends on rounding alone, and never on the size of the user's box. If
∇V(y*) is larger than rounding can explain, the linear term is left out, and the claim is refuted.
"""

from typing import Literal, NamedTuple

import numpy as np

from ...compiler.intervals import ZERO, Differentiator, Enclosure, Formula, Interval, between, inner
from ...numerics import float_type
from ._budget import Budget
from ._definiteness import DefinitenessTest
from ._equilibrium import VerifiedEquilibrium, evaluate_exactly
from ._lie_derivative import lie_derivative
from ._radial import VerifiedBox, verify_radially
from ._system import SymbolicSystem

_Kind = Literal["increases", "slow", "below"]


class Violation(NamedTuple):
    """A point at which a condition is proved to fail."""

    point: np.ndarray
    kind: _Kind
    """What is positive there: V̇, or V̇ + rate·(V − V*), or V* − V."""
    amount: float
    """A lower bound on that quantity."""


class PointValues(NamedTuple):
    """Enclosures at a batch of points, for V itself and not for W."""

    points: np.ndarray
    value: Interval
    """V − V*."""
    decrease: Interval
    """V̇ + rate·(V − V*)."""
    derivative: Interval
    """V̇."""


class LyapunovConditions:
    """W > 0 and Ẇ + rate·W < 0. With no equilibrium, W is V.

    Args:
        centre_known: Whether V* is known. If it is not, only V̇ > 0 can refute the claim.

    Attributes:
        bounds: The enclosure of W and of Ẇ + rate·W. It covers V − V* in place of W too.
        centre_value: An enclosure of V*.
        linear_bound: A bound on |∇V(y*)ᵀ(y − y*)| over the box, if W has that term.
        inner_radius: The half-widths of the inner box.
        offset: Newton's estimate of V's minimiser, less y*. NaN if the Hessian is singular.
        too_stiff: Whether rounding explains that offset, but the inner box would be too large.
        definiteness: The test for a V that is smooth and stationary at y*, or None.
        local_test: The test that holds at y* itself, once `verify_locally` has found one.
    """

    radial_budget = 0.3
    """The fraction of the remaining budget that the radial test may use."""

    def __init__(
        self,
        system: SymbolicSystem,
        energy: Formula,
        equilibrium: VerifiedEquilibrium | None,
        rate: float,
        centre_known: bool = True,
    ) -> None:
        self.system, self.energy, self.equilibrium, self.rate = system, energy, equilibrium, rate
        self._centre_known = centre_known
        self.centre_value, self.linear_bound, self.too_stiff = Interval(0.0), 0.0, False
        self.definiteness: DefinitenessTest | None = None
        self.local_test: DefinitenessTest | VerifiedBox | None = None
        self.offset = self.inner_radius = np.zeros_like(system.sides)
        centre, gradient, error = ZERO, [ZERO] * len(system.sides), system.variables
        if equilibrium is not None:
            centre, gradient = self._expand_about(equilibrium)
            error = [y - c for y, c in zip(system.variables, equilibrium.entries, strict=True)]
        self._derivative = V_dot = lie_derivative(energy, system.field, system.variables)
        self._has_linear_term = any(entry is not ZERO for entry in gradient)
        W = energy - centre - inner(gradient, error)
        self.bounds = Enclosure([W, V_dot - inner(gradient, system.field) + rate * W])
        self._at_points = Enclosure([energy - centre, V_dot + rate * (energy - centre), V_dot])

    @property
    def aspect(self) -> np.ndarray:
        """The proportions of V's level sets near y*, or those of the box if they are not known."""
        return self.system.sides if self.definiteness is None else self.definiteness.aspect

    def verify_locally(self, budget: Budget) -> bool:
        """Find a `local_test`, and return whether one was found or none is needed."""
        equilibrium, test = self.equilibrium, self.definiteness
        if equilibrium is None:
            return True
        if test and test.passes(equilibrium.bounds.lo[None], equilibrium.bounds.hi[None])[0]:
            self.local_test = test
        elif equilibrium.exact and not self._has_linear_term:
            part = budget.part(self.radial_budget)
            self.local_test = verify_radially(
                self.system, equilibrium, self.energy, self._derivative, self.rate, part
            )
        return self.local_test is not None

    def _expand_about(self, equilibrium: VerifiedEquilibrium) -> tuple[Formula, list[Formula]]:
        """V* and the coefficients of W's linear term, as constant formulas.

        Each coefficient is the hull of zero and that entry of ∇V(y*). So one enclosure covers both
        W and V − V*.
        """
        system, n = self.system, len(equilibrium.point)
        point, enclosure = equilibrium.point, equilibrium.bounds
        gradient = Differentiator().jacobian([self.energy], system.variables)
        formulas, zeros = [self.energy, *gradient], [ZERO] * n
        bounds = Enclosure(formulas).ranges(enclosure.lo[None], enclosure.hi[None])[:, 0]
        values, ties = formulas, ()
        if equilibrium.exact:
            values, ties = evaluate_exactly(formulas, system.variables, equilibrium.entries)
        ties = ties if all(value.op == "number" for value in values[1:]) else ()
        self.centre_value = bounds[0]
        centre = values[0] if values[0].op == "number" else between(bounds[0])
        g = None if values[1:] == zeros else bounds[1:]
        hessian = Enclosure(Differentiator(ties).jacobian(gradient, system.variables))
        hessian = hessian.ranges(point[None]).middle.reshape(n, n)
        # No V can be centred more closely than the floats are spaced, or than y* is known.
        rounding = np.spacing(np.abs(point).astype(float_type())) + (enclosure.hi - enclosure.lo)
        if g is not None:
            inverse = _inverse(hessian, system.sides)
            at_point = Enclosure(gradient).ranges(point[None])[:, 0]
            self.offset = -inverse @ at_point.middle
            rounding += np.abs(inverse) @ (at_point.hi - at_point.lo)
        if not ((np.abs(self.offset) <= rounding).all() and np.isfinite(hessian).all()):
            return centre, zeros
        test = DefinitenessTest(
            system, equilibrium, formulas, ties, hessian, g, self.rate, rounding
        )
        if test.inner_radius is None:
            self.too_stiff, self.inner_radius = True, test.max_inner_radius * system.sides
            return centre, zeros
        self.definiteness, self.inner_radius = test, test.inner_radius
        if g is None:
            return centre, zeros
        error = (Interval(system.lower, system.upper) - enclosure)[:, None]
        self.linear_bound = float((g[None] @ error).size[0, 0])
        hull = Interval(np.minimum(g.lo, 0), np.maximum(g.hi, 0))
        return centre, [between(hull[i]) for i in range(n)]

    def at(self, points: np.ndarray) -> PointValues:
        """The values at those of the points that lie in the box, and outside the inner box."""
        wanted = self.system.contains(points).all(1)
        if self.equilibrium is not None:
            wanted &= (np.abs(points - self.equilibrium.point) > self.inner_radius).any(1)
        found = self._at_points.ranges(points[wanted])
        return PointValues(
            points=points[wanted], value=found[0], decrease=found[1], derivative=found[2]
        )

    def violation(self, points: np.ndarray) -> Violation | None:
        """The largest violation among these points, of the first kind that any of them has."""
        found = self.at(points)

        def largest(kind: _Kind, amounts: np.ndarray) -> Violation | None:
            if not (amounts > 0).any():
                return None
            i = np.nanargmax(amounts)
            return Violation(point=found.points[i], kind=kind, amount=float(amounts[i]))

        increase = largest("increases", found.derivative.lo)
        if increase or not self._centre_known:
            return increase
        return largest("slow", found.decrease.lo) or largest("below", -found.value.hi)


def _inverse(hessian: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The inverse, computed in the box's units. NaN if the matrix is singular."""
    try:
        return sides[:, None] * np.linalg.inv(sides[:, None] * hessian * sides) * sides
    except np.linalg.LinAlgError:
        return np.nan * hessian
