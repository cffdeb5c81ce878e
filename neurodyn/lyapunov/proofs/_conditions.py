"""What must hold at each state: V is above its value at the equilibrium, and falls fast enough.

An equilibrium y* is known only to rounding, so no V that is written in floats is least exactly
there. The conditions are on W(y) = V(y) − V(y*) − ∇V(y*)ᵀ(y − y*), which is. They are on V − V(y*)
as well, outside a tiny box about y*. Only rounding may make that box, and never the size of the
user's. A V that is further off centre gets no such term, and is refuted.
"""

from typing import NamedTuple

import numpy as np

from ...compiler.intervals import (
    ZERO,
    Calculus,
    Enclosure,
    Formula,
    Interval,
    between,
    in_order,
    inner,
)
from ...numerics import float_type
from ._budget import Budget
from ._change import rate_of_change
from ._definite import MatrixTest
from ._radial import MOST_PARTS, Settled, settle_around
from ._rest import Rest, at_exactly
from ._system import MOST_BLUR, System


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
        bounds: On W, and on Ẇ + rate·W. They hold with V − V(y*) for W too.
        blur: The reach of the tiny box.
        base: V(y*).
        lean: The most by which the last term of W changes it, within the box.
        offset: How far V's minimum seems to be from y*. NaN if that cannot be told.
        too_stiff: Whether that is only rounding, and yet the tiny box would have to be large.
        matrices: The usual test at y* itself, or None if V is not smooth and level there.
        core: The test that does reach y*, once `close` has found one.
    """

    def __init__(
        self, system: System, energy: Formula, rest: Rest | None, rate: float, anchored: bool = True
    ) -> None:
        self._anchored = anchored
        self.system, self.energy, self.rest, self.rate = system, energy, rest, rate
        self.base, self.lean, self.matrices = Interval(0.0), 0.0, None
        self.too_stiff = False
        self.core: MatrixTest | Settled | None = None
        self.offset = self.blur = np.zeros_like(system.sides)
        base, tilt, away = ZERO, [ZERO] * len(system.sides), system.variables
        if rest is not None:
            base, tilt = self._centre(rest)
            away = [y - own for y, own in zip(system.variables, rest.entries, strict=True)]
        field = system.field
        change = rate_of_change(energy, field, system.variables)
        self._change, self._tilted = change, any(entry is not ZERO for entry in tilt)
        height = energy - base - inner(tilt, away)
        self.bounds = Enclosure([height, change - inner(tilt, field) + rate * height])
        self._checks = Enclosure([energy - base, change + rate * (energy - base), change])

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
        """V(y*); and, if ∇V(y*) is only rounding, all that lies between it and zero."""
        system, n = self.system, len(rest.point)
        gradient = Calculus().jacobian([self.energy], system.variables)
        own, none = [self.energy, *gradient], [ZERO] * n
        bounds = Enclosure(own).ranges(rest.bounds.lo[None], rest.bounds.hi[None])[:, 0]
        values, ties = at_exactly(own, system.variables, rest.entries) if rest.exact else (own, ())
        ties = ties if all(value.op == "number" for value in values[1:]) else ()
        self.base, base = bounds[0], values[0] if values[0].op == "number" else between(bounds[0])
        slope = None if values[1:] == none else bounds[1:]
        hessian = Enclosure(Calculus(ties).jacobian(gradient, system.variables)).ranges(
            rest.point[None]
        )
        hessian = hessian.middle.reshape(n, n)
        # No V can be centred more closely than the floats are spaced, or than y* is known.
        rounding = np.spacing(np.abs(rest.point).astype(float_type())) + (
            rest.bounds.hi - rest.bounds.lo
        )
        if slope is not None:
            inverse = _inverse(hessian, system.sides)
            at_point = Enclosure(gradient).ranges(rest.point[None])[:, 0]
            self.offset = -inverse @ at_point.middle
            rounding += np.abs(inverse) @ (at_point.hi - at_point.lo)
        if not ((np.abs(self.offset) <= rounding).all() and np.isfinite(hessian).all()):
            return base, none
        matrices = MatrixTest(system, rest, own, ties, hessian, slope, self.rate, rounding)
        if matrices.blur is None:
            self.too_stiff, self.blur = True, MOST_BLUR * system.sides
            return base, none
        self.matrices, self.blur = matrices, matrices.blur
        if slope is None:
            return base, none
        reach = (Interval(system.lower, system.upper) - rest.bounds)[:, None]
        self.lean = float((slope[None] @ reach).size[0, 0])
        tilt = Interval(np.minimum(slope.lo, 0), np.maximum(slope.hi, 0))
        return base, [between(tilt[i]) for i in range(n)]

    def at(self, points: np.ndarray) -> tuple[np.ndarray, Interval]:
        """Those at which V itself must hold, and there V − V*, its change with the rate, and V̇."""
        wanted = self.system.holds(points).all(1)
        if self.rest is not None:
            wanted &= (np.abs(points - self.rest.point) > self.blur).any(1)
        return points[wanted], self._checks.ranges(points[wanted])

    def breach(self, points: np.ndarray) -> Breach | None:
        """The clearest among these points."""
        points, found = self.at(points)
        rise, slow, dip = found.lo[2], found.lo[1], -found.hi[0]
        for amounts in (rise, slow, dip) if self._anchored else (rise,):
            if (amounts > 0).any():
                i = np.nanargmax(amounts)
                return Breach(points[i], amounts is not dip, float(amounts[i]), amounts is slow)
        return None


def _inverse(hessian: np.ndarray, sides: np.ndarray) -> np.ndarray:
    try:
        return sides[:, None] * np.linalg.inv(sides[:, None] * hessian * sides) * sides
    except np.linalg.LinAlgError:
        return np.nan * hessian
