"""Candidates that are sums of squares of polynomials, and the quadratic of a linearisation."""

import contextlib
import itertools
import warnings
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..._types import Real
from ...numerics import dot, float_type

# A real part under this fraction of the spectral radius may be rounding error, and counts as zero.
_NEGLIGIBLE = 1e-13


def monomials(z: Array, degree: int) -> Array:
    """The monomials of degree 1 to `degree` in the entries of z, in order of degree."""
    found: dict[tuple[int, ...], Array] = {(i,): entry for i, entry in enumerate(z)}
    for order in range(2, degree + 1):
        for powers in itertools.combinations_with_replacement(range(len(z)), order):
            found[powers] = found[powers[: order // 2]] * found[powers[order // 2 :]]
    return jnp.stack(list(found.values()))


@dataclass(frozen=True, eq=False)
class SumOfSquares:
    """V = ‖weights·m(z)‖², where z = axes·(state − centre) and m holds the monomials of z.

    They run from degree 1 to `degree`, as in z₁, z₂, z₁², z₁z₂, z₂², z₁³.
    """

    centre: np.ndarray
    axes: np.ndarray
    weights: np.ndarray
    degree: int

    def __call__(self, t: Real, state: PyTree) -> Array:
        # Fresh copies, since JAX would remember these arrays in its present precision.
        axes, weights = jnp.asarray(self.axes.copy()), jnp.asarray(self.weights.copy())
        # The centre is split into a sum of two floats, to keep its digits in float32.
        centre = self.centre.astype(float_type())
        error = ravel_pytree(state)[0] - centre - (self.centre - centre).astype(float_type())
        return jnp.sum(dot(weights, monomials(dot(axes, error), self.degree)) ** 2)

    def __repr__(self) -> str:
        return "a quadratic" if self.degree == 1 else f"a polynomial of degree {2 * self.degree}"


def decay_rates(jacobian: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """−Re λ for the Jacobian's eigenvalues λ, in increasing order."""
    modes = np.linalg.eigvals(jacobian * sides / sides[:, None])
    return np.sort(
        np.where(np.abs(np.real(modes)) > _NEGLIGIBLE * np.abs(modes).max(), -np.real(modes), 0)
    )


def quadratic(
    centre: np.ndarray, jacobian: np.ndarray, sides: np.ndarray, rate: float
) -> SumOfSquares:
    """V = eᵀPe, from the Lyapunov equation AᵀP + PA = −Q (Khalil, 2002, section 4.3).

    Here e = (y − centre)/sides, and A = J + (rate/2)·I for the Jacobian J in those units. The shift
    gives V that rate near the centre, and is left out if no quadratic can have it. We take
    Q = (AᵀA)^½, which keeps P well conditioned for a stiff flow. If J is not Hurwitz, P = I.
    """
    n, slowest = len(sides), decay_rates(jacobian, sides)[0]
    factor = np.eye(n)
    if slowest > 0:
        shift = rate / 2 if rate / 2 < slowest else 0
        A = (jacobian * sides / sides[:, None] + shift * np.eye(n)) / (slowest - shift)
        # An eigenvalue that is zero but for rounding leaves no definite solution.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            Q = scipy.linalg.polar(A)[1]
            P = scipy.linalg.solve_continuous_lyapunov(A.T, -Q)
            factor = scipy.linalg.cholesky(P / np.trace(P) * n)
    return SumOfSquares(centre=centre, axes=factor / sides, weights=np.eye(n), degree=1)
