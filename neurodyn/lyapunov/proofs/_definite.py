"""The test that leaves no hole at the equilibrium, where W and its change are both zero.

With e = y − y*, the field is Je and ∇W is He, for means J and H of the Jacobian and of V's Hessian
along the way from y* to y. W is ½eᵀHe, for another such mean. So both conditions hold on a box if
H and −(HᵀJ + ½·rate·H) are positive definite for every J and H over the hull of the box and y*.
"""

from collections.abc import Collection

import numpy as np

from ...compiler.intervals._calculus import Calculus
from ...compiler.intervals._enclosure import Enclosure
from ...compiler.intervals._formula import Formula, combine, number
from ...compiler.intervals._interval import Interval, positive_definite
from ._rest import Rest
from ._system import System

# The matrices of this many boxes are held at once.
_AT_ONCE = 512


class MatrixTest:
    """It works along axes in which the second matrix is about the identity at y*.

    Args:
        energy: V, and then its gradient.
        ties: The branches in those that pass through y*, and do not change them there.

    Attributes:
        ways: Rows that point from y* to where the conditions are most likely to fail.
        reach: The proportions of V's level sets near y*.
        convex, falling: Whether the first matrix, and the second, seem definite at y*.
    """

    def __init__(
        self,
        system: System,
        rest: Rest,
        energy: list[Formula],
        ties: Collection[Formula],
        hessian: np.ndarray,
        rate: float,
    ) -> None:
        self._rest, self._rate, n = rest, rate, len(hessian)
        flow, slope = Calculus(rest.ties), Calculus(ties)
        rows = flow.jacobian(system.field, system.variables)
        jacobian = Enclosure([entry for row in rows for entry in row]).ranges(rest.point[None])
        fall = -hessian @ np.nan_to_num(jacobian.middle).reshape(n, n) - rate / 2 * hessian
        axes = self._axes(system.sides, hessian, fall)
        moves = [dict(zip(system.variables, map(number, axis), strict=True)) for axis in axes]
        J = [flow.along(system.field, move) for move in moves]
        H = [slope.along(energy[1:], move) for move in moves]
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
        self.ways = np.stack([flat[:, 0], slow[:, 0]]) * sides
        return (slow / np.sqrt(speeds)).T * sides if self.falling else np.diag(sides)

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
        return found.known.all(0) & positive_definite(bend) & positive_definite(-change)
