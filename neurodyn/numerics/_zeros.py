"""The zeros of a field, found by Newton's method from many seeds, then verified and classified.

Points are measured in sides of a box, and each entry of the field against its usual size there, so
nothing depends on units or on the origin.
"""

from collections.abc import Callable

import numpy as np

STABLE, SADDLE, UNSTABLE, NEUTRAL = KINDS = ("stable", "saddle", "unstable", "neutral")

_ITERATIONS, _LONGEST_STEP, _ARRIVED = 50, 0.25, 1e-13
# Multiples of Newton's step to try: the long ones suit a multiple root, and the short ones a kink.
_LENGTHS = np.array([1, 2, 3, 0.5, 0.2, 0.03, 0.002])
# Singular values under these shares are dropped: for a curve of zeros, and for a stiff field.
_RANKS = (1e-6, 1e-13)
# At a zero the field is this share of what it is `_NEAR` it. One that is merely small is not.
_NEAR, _DROP = 1e-3, 1e-7
# Rounding may excuse more than that, but never more than this share.
_ROUNDINGS, _LEAST_DROP = 30, 1e-2
# Nor may Newton's step from a zero be longer than this.
_LAST_STEP = 1e-5
# A real part under this share of the largest eigenvalue has no sign that can be trusted.
_FLAT = 1e-12
# Slopes are compared at least this far to each side of a zero.
_ASIDE = 1e-9
# A zero is not isolated if there is another about this far along a direction of no slope.
_STRIDE = 0.01


class Zeros:
    """The search in one field, which maps rows of points to rows of values.

    Args:
        field: In the box's coordinates, so that it is still a flow with the same stability.
        slopes: Its Jacobian at rows of points, along each row of its second argument.
        sizes: The usual size of each of its entries.
        grain: The rounding of a point.
    """

    def __init__(self, field: Callable, slopes: Callable, sizes: np.ndarray, grain: float) -> None:
        self.field, self.slopes, self.sizes, self.grain = field, slopes, sizes, grain
        self.every = np.eye(len(sizes))
        ways = np.random.default_rng(0).normal(size=(4, len(sizes)))
        ways /= np.linalg.norm(ways, axis=1, keepdims=True)
        self.ways = np.r_[ways, -ways]

    def speed(self, points: np.ndarray) -> np.ndarray:
        """Infinite where the field has no value."""
        speed = np.hypot.reduce(self.field(points) / self.sizes, axis=-1)
        return np.where(np.isfinite(speed), speed, np.inf)

    def _scaled(self, points: np.ndarray, free: np.ndarray) -> np.ndarray:
        return self.slopes(points, free) / self.sizes[:, None]

    def _last_step(self, points: np.ndarray) -> np.ndarray:
        inverse = np.linalg.pinv(self._scaled(points, self.every), _RANKS[-1])
        return np.abs(inverse @ (self.field(points) / self.sizes)[..., None]).max((1, 2))

    def settled(
        self, points: np.ndarray, free: np.ndarray, longest: float = _LONGEST_STEP
    ) -> np.ndarray:
        """Where Gauss and Newton's method ends from each point, moving along the rows of `free`."""
        descend = lambda points, natural: self._descend(points, free, longest, natural)
        points = descend(points, natural=False)
        # It creeps along a steep, curved valley, unless progress is judged as Deuflhard does.
        stuck = ~self.verified(points)
        points[stuck] = descend(descend(points[stuck], natural=True), natural=False)
        return points

    def _descend(
        self, points: np.ndarray, free: np.ndarray, longest: float, natural: bool
    ) -> np.ndarray:
        """Each step lowers the speed; or, if `natural`, the length of Newton's correction."""
        points, moving = points.copy(), np.flatnonzero(np.isfinite(self.speed(points)))
        for _ in range(_ITERATIONS):
            if not moving.size:
                break
            here, slopes = points[moving], self._scaled(points[moving], free)
            inverses = np.stack([np.linalg.pinv(slopes, rank) for rank in _RANKS], 1)
            steps = (inverses @ (self.field(here) / self.sizes)[:, None, :, None])[..., 0] @ free
            steps /= np.maximum(np.abs(steps).max(-1, keepdims=True) / longest, 1)
            moves = (_LENGTHS[:, None] * steps[:, :, None]).reshape(len(here), -1, len(self.every))
            trials = np.concatenate([here[:, None], here[:, None] - moves], 1)
            values = self.field(trials) / self.sizes
            merits = np.hypot.reduce(values @ inverses[:, -1].mT if natural else values, axis=-1)
            best = np.where(np.isnan(merits), np.inf, merits).argmin(1)
            points[moving] = trials[np.arange(len(here)), best]
            there = points[moving]
            moving = moving[(np.abs(there - here).max(1) > _ARRIVED) & (np.abs(there) < 3).all(1)]
        return points

    def verified(self, points: np.ndarray) -> np.ndarray:
        """Whether the field vanishes at each. At a pole, a jump or a slow spot it does not."""
        around = lambda radius: self.speed(points[:, None] + radius * self.ways)
        finite = lambda speeds: np.where(np.isfinite(speeds), speeds, 0).max(1)
        speed, near = self.speed(points), finite(around(_NEAR))
        rounding = finite(np.abs(around(_ROUNDINGS * self.grain) - speed[:, None]))
        small = speed <= np.minimum(_DROP * near + rounding, _LEAST_DROP * near)
        small[small] = self._last_step(points[small]) <= _LAST_STEP
        return small

    def kinds(self, points: np.ndarray) -> np.ndarray:
        """One of `KINDS`, by the eigenvalues. It is neutral if they do not decide."""
        grows, decays = self._modes(points)
        return np.select(
            [decays == len(self.sizes), (grows > 0) & (decays > 0), grows > 0], KINDS[:3], NEUTRAL
        )

    def kinds_across(self, points: np.ndarray) -> np.ndarray:
        """The same for points of a curve of zeros, leaving out the direction along it."""
        grows, decays = self._modes(points)
        return np.select([grows > 0, decays == len(self.sizes) - 1], [UNSTABLE, STABLE], NEUTRAL)

    def _modes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many modes surely grow, and how many surely decay."""
        # The zero may lie anywhere within this radius.
        radius = np.maximum(10 * self._last_step(points), max(_ASIDE, _ROUNDINGS * self.grain))
        ring = radius[:, None, None] * self.ways
        roots = lambda times: np.linalg.eigvals(
            self.slopes(points[:, None] + times * ring, self.every)
        )
        near, far = roots(1), np.sort(roots(4).real)
        floor, near = _FLAT * np.abs(near).max(-1, keepdims=True), np.sort(near.real)
        # A slope that grows with the distance is of higher order. A kink has one on each side.
        steady = (np.abs(far - near) < np.abs(near) / 2).mean(1) > 0.5
        return (steady & (near > floor).all(1)).sum(1), (steady & (near < -floor).all(1)).sum(1)

    def isolated(self, points: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Whether no curve or region of zeros passes through each, within the span of `free`."""
        _, strengths, ways = np.linalg.svd(self._scaled(points, free), full_matrices=False)
        level = np.flatnonzero(strengths[:, -1] <= _NEAR * strengths[:, 0])
        alone = np.ones(len(points), bool)
        for stride in (_STRIDE, -_STRIDE):
            ends = self.settled(points[level] + stride * ways[level, -1] @ free, free)
            apart = np.linalg.norm(ends - points[level], axis=1) / _STRIDE
            alone[level[self.verified(ends) & (apart > 0.5) & (apart < 1.5)]] = False
        return alone
