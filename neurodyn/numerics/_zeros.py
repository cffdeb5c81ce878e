"""The zeros of a vector field: found by a damped Gauss–Newton method, verified and classified.

Points are in the coordinates of a unit box, and each component of the field is divided by its
typical size there. So nothing depends on units or on the origin.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

KINDS = ("stable", "saddle", "unstable", "neutral")
STABLE, SADDLE, UNSTABLE, NEUTRAL = KINDS


@dataclasses.dataclass(frozen=True, eq=False)
class Zeros:
    """The search in one field. Its methods take and return one row for each point."""

    field: Callable[[np.ndarray], np.ndarray]
    """In the box's coordinates, so that it is still a flow with the same stability."""
    slopes: Callable[[np.ndarray, np.ndarray], np.ndarray]
    """`slopes(points, directions)` is the Jacobian at each point, times each direction."""
    sizes: np.ndarray
    """The typical size of each component of the field."""
    grain: float
    """The rounding error of a point."""

    max_iterations: int = 50
    min_step: float = 1e-13
    """A point that moves less than this has converged."""
    step_lengths: tuple[float, ...] = (1, 2, 3, 0.5, 0.2, 0.03, 0.002)
    """Multiples of Newton's step to try. Long ones suit a multiple root, and short ones a kink."""
    rank_tolerances: tuple[float, float] = (1e-6, 1e-13)
    """Cut-offs of the pseudo-inverse: one for a curve of zeros, and one for a stiff field."""
    probe_radius: float = 1e-3
    """A zero is verified by comparing ‖field‖ there with ‖field‖ at this distance."""
    zero_ratio: float = 1e-7
    """The largest ratio of those two at a zero. A field that is merely small has a ratio near 1."""
    zero_ratio_with_rounding: float = 1e-2
    """The largest ratio that rounding can excuse."""
    roundings: float = 30
    """The uncertainty of a point, in multiples of `grain`."""
    max_newton_step: float = 1e-5
    """The longest Newton step from a verified zero."""
    eigenvalue_tolerance: float = 1e-12
    """A real part under this fraction of the spectral radius has no known sign."""
    min_radius: float = 1e-9
    """Jacobians are compared at least this far to each side of a zero."""
    isolation_radius: float = 0.01
    """A zero is not isolated if there is another about this far along a null direction."""

    @functools.cached_property
    def identity(self) -> np.ndarray:
        """The identity: a basis of all directions."""
        return np.eye(len(self.sizes))

    @functools.cached_property
    def directions(self) -> np.ndarray:
        """Four random unit directions, and their opposites."""
        directions = np.random.default_rng(0).normal(size=(4, len(self.sizes)))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        return np.r_[directions, -directions]

    def speed(self, points: np.ndarray) -> np.ndarray:
        """The norm of the scaled field, which is infinite where the field has no value."""
        speed = np.hypot.reduce(self.field(points) / self.sizes, axis=-1)
        return np.where(np.isfinite(speed), speed, np.inf)

    def _jacobian(self, points: np.ndarray, free: np.ndarray) -> np.ndarray:
        return self.slopes(points, free) / self.sizes[:, None]

    def _newton_step_length(self, points: np.ndarray) -> np.ndarray:
        inverse = np.linalg.pinv(self._jacobian(points, self.identity), self.rank_tolerances[-1])
        return np.abs(inverse @ (self.field(points) / self.sizes)[..., None]).max((1, 2))

    def settled(self, points: np.ndarray, free: np.ndarray, longest: float = 0.25) -> np.ndarray:
        """Where Gauss–Newton ends from each point, in steps of up to `longest` along `free`."""
        descend = lambda points, natural: self._descend(points, free, longest, natural)
        points = descend(points, natural=False)
        # A test of the residual creeps along a steep, curved valley.
        stuck = ~self.verified(points)
        points[stuck] = descend(descend(points[stuck], natural=True), natural=False)
        return points

    def _descend(
        self, points: np.ndarray, free: np.ndarray, longest: float, natural: bool
    ) -> np.ndarray:
        """Each step lowers ‖F‖; or if `natural`, ‖J⁺F‖, as in Deuflhard's monotonicity test."""
        points, moving = points.copy(), np.flatnonzero(np.isfinite(self.speed(points)))
        lengths = np.array(self.step_lengths)
        for _ in range(self.max_iterations):
            if not moving.size:
                break
            here, jacobians = points[moving], self._jacobian(points[moving], free)
            inverses = np.stack([np.linalg.pinv(jacobians, cut) for cut in self.rank_tolerances], 1)
            steps = (inverses @ (self.field(here) / self.sizes)[:, None, :, None])[..., 0] @ free
            steps /= np.maximum(np.abs(steps).max(-1, keepdims=True) / longest, 1)
            moves = (lengths[:, None] * steps[:, :, None]).reshape(
                len(here), -1, len(self.identity)
            )
            trials = np.concatenate([here[:, None], here[:, None] - moves], 1)
            values = self.field(trials) / self.sizes
            merits = np.hypot.reduce(values @ inverses[:, -1].mT if natural else values, axis=-1)
            best = np.where(np.isnan(merits), np.inf, merits).argmin(1)
            points[moving] = trials[np.arange(len(here)), best]
            there = points[moving]
            near_box = (np.abs(there) < 3).all(1)
            moving = moving[(np.abs(there - here).max(1) > self.min_step) & near_box]
        return points

    def verified(self, points: np.ndarray) -> np.ndarray:
        """Whether the field vanishes at each point, unlike at a pole, a jump or a slow spot."""
        around = lambda radius: self.speed(points[:, None] + radius * self.directions)
        finite = lambda speeds: np.where(np.isfinite(speeds), speeds, 0).max(1)
        speed, near = self.speed(points), finite(around(self.probe_radius))
        rounding = finite(np.abs(around(self.roundings * self.grain) - speed[:, None]))
        limit = np.minimum(self.zero_ratio * near + rounding, self.zero_ratio_with_rounding * near)
        small = speed <= limit
        small[small] = self._newton_step_length(points[small]) <= self.max_newton_step
        return small

    def kinds(self, points: np.ndarray) -> np.ndarray:
        """One of `KINDS`, by the Jacobian's eigenvalues. It is neutral if they do not decide."""
        grows, decays = self._modes(points)
        cases = [decays == len(self.sizes), (grows > 0) & (decays > 0), grows > 0]
        return np.select(cases, [STABLE, SADDLE, UNSTABLE], NEUTRAL)

    def kinds_across(self, points: np.ndarray) -> np.ndarray:
        """The same for points of a curve of zeros, leaving out the direction along it."""
        grows, decays = self._modes(points)
        return np.select([grows > 0, decays == len(self.sizes) - 1], [UNSTABLE, STABLE], NEUTRAL)

    def _modes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How many eigenvalues surely have a positive real part, and how many a negative one."""
        # The true zero may lie anywhere within this radius.
        least = max(self.min_radius, self.roundings * self.grain)
        radius = np.maximum(10 * self._newton_step_length(points), least)
        ring = radius[:, None, None] * self.directions
        eigenvalues = lambda times: np.linalg.eigvals(
            self.slopes(points[:, None] + times * ring, self.identity)
        )
        near, far = eigenvalues(1), np.sort(eigenvalues(4).real)
        floor = self.eigenvalue_tolerance * np.abs(near).max(-1, keepdims=True)
        near = np.sort(near.real)
        # An eigenvalue that grows with the radius comes from a term of higher order.
        steady = (np.abs(far - near) < np.abs(near) / 2).mean(1) > 0.5
        return (steady & (near > floor).all(1)).sum(1), (steady & (near < -floor).all(1)).sum(1)

    def isolated(self, points: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Whether no curve or region of zeros passes through each, within the span of `free`."""
        _, values, vt = np.linalg.svd(self._jacobian(points, free), full_matrices=False)
        singular = np.flatnonzero(values[:, -1] <= self.probe_radius * values[:, 0])
        alone = np.ones(len(points), bool)
        for offset in (self.isolation_radius, -self.isolation_radius):
            ends = self.settled(points[singular] + offset * vt[singular, -1] @ free, free)
            apart = np.linalg.norm(ends - points[singular], axis=1) / self.isolation_radius
            alone[singular[self.verified(ends) & (apart > 0.5) & (apart < 1.5)]] = False
        return alone
