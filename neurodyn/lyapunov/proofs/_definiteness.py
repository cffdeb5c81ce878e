"""Verifying the conditions near the equilibrium y*, by the definiteness of two interval matrices.

W and Ẇ both vanish at y* (see `_conditions.py` for W), so their enclosures on a box that holds y*
always contain zero. With e = y − y*, the mean value theorem gives F = Je, ∇W = He and W = ½eᵀH′e.
Here J is a mean of the Jacobian, and H and H′ are means of V's Hessian, along the segment from y*
to y. So W > 0 and Ẇ + rate·W < 0 hold on a box, except at y*, if

    H′  and  −(HᵀJ + JᵀH + rate·H′)

are positive definite for all J, H and H′ in their enclosures over the hull of the box and y*. This
is Lyapunov's matrix inequality (Khalil, 2002, section 4.3), with interval matrices.

V − V* differs from W by gᵀe, where g = ∇V(y*). The matrices must be definite by a margin that
outweighs that term too, everywhere outside the inner box about y*.
"""

from collections.abc import Collection

import numpy as np

from ...compiler.intervals import (
    Differentiator,
    Enclosure,
    Formula,
    Interval,
    combine,
    number,
    positive_definite,
)
from ._equilibrium import VerifiedEquilibrium
from ._system import SymbolicSystem


class DefinitenessTest:
    """The test, preconditioned: e = Aᵀz, with A such that the second matrix is about I at y*.

    A needs no verification, since a test that passes shows that it is nonsingular.

    Args:
        energy: V, followed by its gradient.
        ties: The branches in those whose test is zero at y*, and whose sides agree there.
        hessian: An approximation H₀ to V's Hessian at y*.
        gradient: An enclosure of g, or None if g is exactly zero.
        rounding: How far rounding may have put V's minimiser from y*.

    Attributes:
        convex: Whether the first matrix is numerically definite at y*.
        decreasing: The same for the second.
        weakest_directions: As rows, the eigenvectors of the two matrices' least eigenvalues.
        principal_axes: As rows, the axes of an ellipsoid that approximates a level set of V.
        aspect: The proportions of that ellipsoid's bounding box.
        inner_radius: The half-widths of the inner box, or None if it would be too large.
        bounds: The enclosure of the matrices, followed by F, V and ∇V, which must be defined.
    """

    batch_size = 512
    """The number of boxes whose matrices are in memory at once."""
    inner_factor = 4
    """The inner box is this many times as wide as g requires, so g uses little of the margin."""
    max_inner_radius = 1e-3
    """The largest inner box that is accepted, as a fraction of each side of the user's box."""

    def __init__(
        self,
        system: SymbolicSystem,
        equilibrium: VerifiedEquilibrium,
        energy: list[Formula],
        ties: Collection[Formula],
        hessian: np.ndarray,
        gradient: Interval | None,
        rate: float,
        rounding: np.ndarray,
    ) -> None:
        self._equilibrium, self._rate, n = equilibrium, rate, len(hessian)
        of_field, of_energy = Differentiator(equilibrium.ties), Differentiator(ties)
        jacobian = Enclosure(of_field.jacobian(system.field, system.variables))
        jacobian = np.nan_to_num(jacobian.ranges(equilibrium.point[None]).middle).reshape(n, n)
        axes = self._precondition(system.sides, hessian, -hessian @ jacobian - rate / 2 * hessian)
        self._gradient, self._axes, self._radius = gradient, axes, 1.0
        self.inner_radius: np.ndarray | None = np.zeros(n)
        if gradient is not None:
            radius = self._fit_inner_box(rounding, gradient.size, hessian, jacobian)
            small = (radius <= self.max_inner_radius * system.sides).all()
            self.inner_radius = radius if small else None
        moves = [dict(zip(system.variables, map(number, axis), strict=True)) for axis in axes]
        J = [of_field.along(system.field, move) for move in moves]
        H = [of_energy.along(energy[1:], move) for move in moves]
        # HᵀJ = H₀ᵀJ + (H − H₀)ᵀJ. The first term is one formula, so its cancellations are exact.
        H0, pairs = axes @ hessian, [(k, l) for k in range(n) for l in range(n)]
        matrices = [
            *(combine([*H0[k], *H0[l]], J[l] + J[k]) for k, l in pairs),  # A(H₀J + JᵀH₀)Aᵀ
            *(combine([*axes[k], *axes[l]], H[l] + H[k]) for k, l in pairs),  # A(H + Hᵀ)Aᵀ
            *(H[k][i] - float(H0[k, i]) for k, i in pairs),  # A(H − H₀)ᵀ
            *(J[l][i] for i, l in pairs),  # JAᵀ
        ]
        self.bounds = Enclosure(matrices + system.field + energy)

    def _precondition(
        self, sides: np.ndarray, hessian: np.ndarray, decrease: np.ndarray
    ) -> np.ndarray:
        """A, from the eigenvectors of the second matrix at y*. It also sets the geometry of V."""
        scaled = lambda matrix: sides[:, None] * (matrix + matrix.T) / 2 * sides
        (curvatures, U), (rates, Q) = (np.linalg.eigh(scaled(m)) for m in (hessian, decrease))
        self.convex, self.decreasing = curvatures[0] > 0, rates[0] > 0
        extent = np.sqrt((U**2 / curvatures).sum(1)) if self.convex else np.ones_like(curvatures)
        self.aspect = extent / extent.max() * sides
        self.principal_axes = (U / np.sqrt(curvatures)).T * sides if self.convex else np.diag(sides)
        self.weakest_directions = np.stack([U[:, 0], Q[:, 0]]) * sides
        return (Q / np.sqrt(rates)).T * sides if self.decreasing else np.diag(sides)

    def _fit_inner_box(
        self, rounding: np.ndarray, gradient: np.ndarray, hessian: np.ndarray, jacobian: np.ndarray
    ) -> np.ndarray:
        """Choose the radius ρ, and return the half-widths of a box that holds all ‖z‖∞ ≤ ρ."""
        axes, bounds = self._axes, self._equilibrium.bounds
        lengths = np.abs(axes).sum(0)
        if self.convex and self.decreasing:
            # The 1-norms of the terms that g adds to W, and to Ẇ + rate·W.
            in_value = (np.abs(axes) @ gradient).sum()
            in_derivative = (gradient @ np.abs(jacobian @ axes.T)).sum() + self._rate * in_value
            least_curvature = np.linalg.eigvalsh(axes @ hessian @ axes.T)[0]
            needed = max(in_derivative, 2 * in_value / least_curvature)
        else:
            # The test cannot pass, and the box only keeps rounding from being a counterexample.
            needed = np.max(rounding / lengths)
        self._radius = self.inner_factor * needed
        return 1.01 * self._radius * lengths + bounds.hi - bounds.lo

    def passes(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """Whether both conditions are verified, on each of the boxes [lo, hi]."""
        size = self.batch_size
        parts = (slice(first, first + size) for first in range(0, len(lo), size))
        return np.concatenate([np.zeros(0, bool), *(self._passes(lo[i], hi[i]) for i in parts)])

    def _passes(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        (count, n), bounds = lo.shape, self._equilibrium.bounds
        found = self.bounds.ranges(np.minimum(lo, bounds.lo), np.maximum(hi, bounds.hi))
        matrices = found[: 4 * n * n].reshape(4, n, n, count)
        nominal, curvature, deviation, J = (matrices[i] for i in range(4))
        cross = deviation @ J
        derivative = nominal + cross + Interval(cross.lo.swapaxes(0, 1), cross.hi.swapaxes(0, 1))
        derivative += curvature * self._rate * 0.5
        if self._gradient is not None:
            # For ‖z‖∞ ≥ ρ, a linear term obeys |aᵀz| ≤ ‖a‖₁‖z‖²/ρ. The quadratic forms of
            # `derivative` and `curvature` are 2(Ẇ + rate·W) and 4W, hence the factors of 2.
            scale, unit = Interval(self._radius).reciprocal() * 2, np.eye(n)[..., None]
            margin = lambda a: (Interval(np.ones((1, n))) @ Interval(a.size))[0] * scale * unit
            linear = Interval(self._axes) @ self._gradient[:, None]
            derivative += margin((self._gradient[None, :, None] @ J)[0] + linear * self._rate)
            curvature -= margin(linear) * 2
        return found.known.all(0) & positive_definite(curvature) & positive_definite(-derivative)
