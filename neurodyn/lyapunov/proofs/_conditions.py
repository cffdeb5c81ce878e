"""What must hold at each state: V is above its value at the equilibrium, and falls fast enough.

An equilibrium y* is known only to rounding, so no V that is written in floats is least exactly
there. The conditions are on W(y) = V(y) − V(y*) − ∇V(y*)ᵀ(y − y*), which is. That last term is
allowed only if it moves the minimum by next to nothing.
"""

from typing import NamedTuple

import numpy as np

from ...compiler.intervals._calculus import Calculus
from ...compiler.intervals._enclosure import Enclosure
from ...compiler.intervals._formula import (
    ZERO,
    Formula,
    between,
    given,
    in_order,
    inner,
    node,
    risks_of,
)
from ...compiler.intervals._interval import Interval
from ._budget import Budget
from ._definite import MatrixTest
from ._radial import MOST_PARTS, Settled, settle_around
from ._rest import Rest, at_exactly
from ._system import System

# V's minimum may lie this share of the box from the equilibrium, or this many roundings.
_OFF_CENTRE, _ROUNDINGS = 1e-8, 4


class Breach(NamedTuple):
    """A point at which a condition surely fails, and by at least how much."""

    point: np.ndarray
    rises: bool
    amount: float
    slow: bool = False
    """Whether V may fall there, though more slowly than claimed."""


class Conditions:
    """W > 0 and Ẇ + rate·W < 0. With no equilibrium, W is V.

    Unless `anchored`, V* is in doubt, and only a rise in V can refute the claim.

    Attributes:
        bounds: On W, and on Ẇ + rate·W.
        base: V(y*).
        lean: The most by which the last term of W changes it, within the box.
        offset: How far V's minimum seems to be from y*. NaN if that cannot be told.
        matrices: The usual test at y* itself, or None if V is not smooth and level there.
        core: The test that does reach y*, once `close` has found one.
    """

    def __init__(
        self, system: System, energy: Formula, rest: Rest | None, rate: float, anchored: bool = True
    ) -> None:
        rate, self._anchored = rate * anchored, anchored
        self.system, self.energy, self.rest, self.rate = system, energy, rest, rate
        self.base, self.lean, self.matrices = Interval(0.0), 0.0, None
        self.core: MatrixTest | Settled | None = None
        self.offset = np.zeros_like(system.sides)
        base, tilt, away = ZERO, [ZERO] * len(system.sides), system.variables
        if rest is not None:
            base, tilt = self._centre(rest)
            away = [y - own for y, own in zip(system.variables, rest.entries, strict=True)]
        field = system.field
        if _may_jump(field) and _may_jump([energy], "max"):
            # Along a surface that it slides on, the flow mixes the field's two sides.
            field = [node("sealed", [entry]) for entry in field]
        (change,) = Calculus().along([energy], dict(zip(system.variables, field, strict=True)))
        change = given(change, risks_of([energy, *field]))
        self._change, self._tilted = change, any(entry is not ZERO for entry in tilt)
        height = energy - base - inner(tilt, away)
        tilted = [height, change - inner(tilt, field) + rate * height]
        self.bounds = Enclosure(tilted)
        self._checks = Enclosure([*tilted, energy - base, change + rate * (energy - base), change])

    @property
    def reach(self) -> np.ndarray:
        """The proportions of V's level sets, as far as they are known."""
        return self.system.sides if self.matrices is None else self.matrices.reach

    def close(self, budget: Budget) -> bool:
        """Whether the hole at the equilibrium can be closed."""
        rest, matrices = self.rest, self.matrices
        if rest is None:
            return True
        if matrices and matrices.passes(rest.bounds.lo[None], rest.bounds.hi[None])[0]:
            self.core = matrices
        elif rest.exact and not self._tilted and len(in_order([self._change])) <= MOST_PARTS:
            own = self.energy, self._change, self.rate, budget.part(0.3)
            self.core = settle_around(self.system, rest, *own)
        return self.core is not None

    def _centre(self, rest: Rest) -> tuple[Formula, list[Formula]]:
        """V(y*), and ∇V(y*) if it is next to nothing."""
        system, n = self.system, len(rest.point)
        gradient = Calculus().jacobian([self.energy], system.variables)[0]
        own = [self.energy, *gradient]
        bounds = Enclosure(own).ranges(rest.bounds.lo[None], rest.bounds.hi[None])[:, 0]
        values, ties = at_exactly(own, system.variables, rest.entries) if rest.exact else (own, ())
        ties = ties if all(value.op == "number" for value in values[1:]) else ()
        fixed = lambda i: values[i] if values[i].op == "number" else between(bounds[i])
        base, *tilt = map(fixed, range(n + 1))
        self.base, slope = bounds[0], bounds[1:]
        curvature = [
            entry for row in Calculus(ties).jacobian(gradient, system.variables) for entry in row
        ]
        hessian = Enclosure(curvature).ranges(rest.point[None]).middle.reshape(n, n)
        if all(entry is ZERO for entry in tilt):
            centred = np.isfinite(hessian).all()
        else:
            centred = self._is_centred(rest, slope, hessian)
            reach = (Interval(system.lower, system.upper) - rest.bounds)[:, None]
            self.lean = float((slope[None] @ reach).size[0, 0]) if centred else 0.0
        if not centred:
            return base, [ZERO] * n
        self.matrices = MatrixTest(system, rest, own, ties, hessian, self.rate)
        return base, tilt

    def _is_centred(self, rest: Rest, slope: Interval, hessian: np.ndarray) -> bool:
        sides = self.system.sides
        try:
            inverse = sides[:, None] * np.linalg.inv(sides[:, None] * hessian * sides) * sides
        except np.linalg.LinAlgError:
            inverse = np.nan * hessian
        self.offset = -inverse @ slope.middle
        rounding = _ROUNDINGS * self.system.grain * (np.abs(rest.point) + sides)
        unsure = np.abs(inverse) @ (slope.hi - slope.lo)
        return bool((np.abs(self.offset) <= _OFF_CENTRE * sides + rounding + unsure).all())

    def breach(self, points: np.ndarray) -> Breach | None:
        """The clearest among these points. V fails there as it was written, and W too."""
        points = points[self.system.holds(points).all(1)]
        found = self._checks.ranges(points)
        rise = np.where(found.lo[1] > 0, found.lo[3], 0)
        dip = np.where(self._anchored & (found.hi[0] < 0), -found.hi[2], 0)
        for amounts in (np.where(rise > 0, found.lo[4], 0), rise, dip):
            if (amounts > 0).any():
                i = np.argmax(np.where(amounts > 0, amounts, 0))
                return Breach(points[i], amounts is not dip, float(amounts[i]), amounts is rise)
        return None


def _may_jump(formulas: list[Formula], *more: str) -> bool:
    return any(formula.op in ("branch", *more) for formula in in_order(formulas))
