"""The test that leaves no hole at the equilibrium, where W and its change are both zero.

With e = y − y*, the field is Je and ∇W is He, for means J and H of the Jacobian and of V's Hessian
along the way from y* to y. W is ½eᵀHe, for another such mean. So both conditions hold on a box if
H and −(HᵀJ + ½·rate·H) are positive definite for every J and H over the hull of the box and y*.

V differs from W by gᵀe, where g = ∇V(y*). The matrices must be definite by enough to outweigh that
term too, everywhere but in a tiny box about y*.
"""

from collections.abc import Collection

import numpy as np

from ...compiler.intervals import (
    Calculus,
    Enclosure,
    Formula,
    Interval,
    combine,
    number,
    positive_definite,
)
from ._rest import Rest
from ._system import MOST_BLUR, System

# The matrices of this many boxes are held at once.
_AT_ONCE = 512
# The tiny box is this many times as wide as g needs, so that g leaves most of the margin.
_ROOM = 4


class MatrixTest:
    """It works along axes in which the second matrix is about the identity at y*.

    Args:
        energy: V, and then its gradient.
        ties: The branches in those that pass through y*, and do not change them there.
        slope: g, or None if it is exactly zero.
        rounding: How far rounding may have put V's minimum from y*.

    Attributes:
        ways: Rows that point from y* to where the conditions are most likely to fail.
        spokes: As rows, the axes of one of V's level sets near y*.
        reach: The proportions of V's level sets near y*.
        blur: The reach of the tiny box from y*, or None if it would have to be large.
        convex, falling: Whether the first matrix, and the second, seem definite at y*.
    """

    def __init__(
        self,
        system: System,
        rest: Rest,
        energy: list[Formula],
        ties: Collection[Formula],
        hessian: np.ndarray,
        slope: Interval | None,
        rate: float,
        rounding: np.ndarray,
    ) -> None:
        self._rest, self._rate, n = rest, rate, len(hessian)
        flow, bend = Calculus(rest.ties), Calculus(ties)
        jacobian = Enclosure(flow.jacobian(system.field, system.variables)).ranges(rest.point[None])
        jacobian = np.nan_to_num(jacobian.middle).reshape(n, n)
        axes = self._axes(system.sides, hessian, -hessian @ jacobian - rate / 2 * hessian)
        self._slope, self._along, self._radius, self.blur = slope, axes, 1.0, np.zeros(n)
        if slope is not None:
            reach = self._fit_blur(rounding, slope.size, hessian, jacobian)
            self.blur = reach if (reach <= MOST_BLUR * system.sides).all() else None
        moves = [dict(zip(system.variables, map(number, axis), strict=True)) for axis in axes]
        J = [flow.along(system.field, move) for move in moves]
        H = [bend.along(energy[1:], move) for move in moves]
        # H's usual value joins J in a formula, where whatever cancels between them does so exactly.
        usual, pairs = axes @ hessian, [(k, l) for k in range(n) for l in range(n)]
        matrices = [
            *(combine([*usual[k], *usual[l]], J[l] + J[k]) for k, l in pairs),
            *(combine([*axes[k], *axes[l]], H[l] + H[k]) for k, l in pairs),
            *(H[k][i] - float(usual[k, i]) for k, i in pairs),
            *(J[l][i] for i, l in pairs),
        ]
        self.bounds = Enclosure(matrices + system.field + energy)

    def _axes(self, sides: np.ndarray, hessian: np.ndarray, fall: np.ndarray) -> np.ndarray:
        """As rows. A test that passes shows that they are independent."""
        scaled = lambda matrix: sides[:, None] * (matrix + matrix.T) / 2 * sides
        (bends, flat), (speeds, slow) = (np.linalg.eigh(scaled(m)) for m in (hessian, fall))
        self.convex, self.falling = bends[0] > 0, speeds[0] > 0
        reach = np.sqrt((flat**2 / bends).sum(1)) if self.convex else np.ones_like(bends)
        self.reach = reach / reach.max() * sides
        self.spokes = (flat / np.sqrt(bends)).T * sides if self.convex else np.diag(sides)
        self.ways = np.stack([flat[:, 0], slow[:, 0]]) * sides
        return (slow / np.sqrt(speeds)).T * sides if self.falling else np.diag(sides)

    def _fit_blur(
        self, rounding: np.ndarray, slope: np.ndarray, hessian: np.ndarray, jacobian: np.ndarray
    ) -> np.ndarray:
        """The reach of a box that holds all that is within `_radius` of y* along each axis."""
        axes = self._along
        lengths = np.abs(axes).sum(0)
        if self.convex and self.falling:
            lean = (np.abs(axes) @ slope).sum()
            flattest = np.linalg.eigvalsh(axes @ hessian @ axes.T)[0]
            pull = (slope @ np.abs(jacobian @ axes.T)).sum() + self._rate * lean
            needed = max(pull, 2 * lean / flattest)
        else:
            # The test cannot pass, and the box only keeps rounding from being a counterexample.
            needed = np.max(rounding / lengths)
        self._radius = _ROOM * needed
        return 1.01 * self._radius * lengths + self._rest.bounds.hi - self._rest.bounds.lo

    def hull(self, lo: np.ndarray, hi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.minimum(lo, self._rest.bounds.lo), np.maximum(hi, self._rest.bounds.hi)

    def passes(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        parts = (slice(first, first + _AT_ONCE) for first in range(0, len(lo), _AT_ONCE))
        return np.concatenate([np.zeros(0, bool), *(self._passes(lo[i], hi[i]) for i in parts)])

    def _passes(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        found, (count, n) = self.bounds.ranges(*self.hull(lo, hi)), lo.shape
        # The first two are twice their symmetric parts.
        usual, bend, stray, J = (found[: 4 * n * n].reshape(4, n, n, count)[i] for i in range(4))
        rest = stray @ J
        change = usual + rest + Interval(rest.lo.swapaxes(0, 1), rest.hi.swapaxes(0, 1))
        change += bend * self._rate * 0.5
        if self._slope is not None:
            # Beyond the radius, |aᵀz| ≤ ‖a‖₁‖z‖²/radius. The matrices are doubled.
            scale, unit = Interval(self._radius).reciprocal() * 2, np.eye(n)[..., None]
            total = lambda row: (Interval(np.ones((1, n))) @ Interval(row.size))[0] * scale * unit
            lean = Interval(self._along) @ self._slope[:, None]
            change += total((self._slope[None, :, None] @ J)[0] + lean * self._rate)
            bend -= total(lean) * 2
        return found.known.all(0) & positive_definite(bend) & positive_definite(-change)
