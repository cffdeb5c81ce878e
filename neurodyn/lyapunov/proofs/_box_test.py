"""The bounding step of the branch and bound: on which boxes do both conditions hold?

A box passes if its enclosures give W > 0 and Ẇ + rate·W < 0, or if it passes the local test. Where
the local test is tried affects only the speed, and is decided by a heuristic of our own.
"""

import numpy as np

from ...compiler.intervals import AffineForm
from ._boxes import LEAST_BATCH, Boxes
from ._conditions import LyapunovConditions
from ._radial import VerifiedBox


class BoxTest:
    """Tests batches of boxes, and backs off from the costly definiteness test where it fails."""

    max_distance = 16
    """The definiteness test is tried on boxes within this many of their own widths of y*."""
    least_pass_rate = 0.3
    """It is tried on a sample first, and on the others if more than this fraction passes."""
    longest_pause = 31
    """Otherwise it is skipped for a number of batches that doubles each time, up to this."""

    def __init__(self, conditions: LyapunovConditions) -> None:
        self._conditions, self._wait, self._pause = conditions, 0, 0

    def verified(
        self,
        boxes: Boxes,
        value: AffineForm,
        decrease: AffineForm,
        wanted: np.ndarray | bool = True,
    ) -> np.ndarray:
        """Whether each box passes, given the affine forms of W and of Ẇ + rate·W on it.

        Only the `wanted` boxes are given the definiteness test.
        """
        test, equilibrium = self._conditions.local_test, self._conditions.equilibrium
        passed = (value.lo > 0) & (decrease.hi < 0)
        if test is None or equilibrium is None:
            return passed
        if isinstance(test, VerifiedBox):
            return passed | test.passes(boxes.lo, boxes.hi)
        gaps = np.maximum(boxes.lo - equilibrium.point, equilibrium.point - boxes.hi)
        distance, left = (gaps / (boxes.hi - boxes.lo)).max(1), ~passed & wanted
        # No other test can verify the boxes next to the equilibrium.
        adjacent = np.flatnonzero(left & (distance < 0.5))
        near = np.flatnonzero(
            left & (distance >= 0.5) & (distance <= self.max_distance) & (self._wait <= 0)
        )
        sample, self._wait = near[:: len(near) // LEAST_BATCH + 1], self._wait - 1
        rows = np.r_[adjacent, sample]
        passed[rows] = test.passes(boxes.lo[rows], boxes.hi[rows])
        if len(sample) and passed[sample].mean() > self.least_pass_rate:
            rows, self._pause = np.setdiff1d(near, sample), 0
            passed[rows] = test.passes(boxes.lo[rows], boxes.hi[rows])
        elif len(sample):
            self._wait = self._pause = min(2 * self._pause + 1, self.longest_pause)
        return passed
