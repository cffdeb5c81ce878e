"""Candidates that are sums of squares of polynomials, about an equilibrium."""

import contextlib
import itertools
import warnings
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ...numerics import dot, float_type

_NEUTRAL = 1e-13


def monomials(z: Any, degree: int) -> Array:
    """Those of degree 1 to `degree` in the entries of z, in order of degree."""
    found: dict[tuple, Array] = {(i,): entry for i, entry in enumerate(z)}
    for own in range(2, degree + 1):
        for powers in itertools.combinations_with_replacement(range(len(z)), own):
            found[powers] = found[powers[: own // 2]] * found[powers[own // 2 :]]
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

    def __call__(self, t: Any, state: PyTree) -> Array:
        # Fresh copies, since JAX would remember these arrays in its present precision.
        axes, weights = jnp.asarray(self.axes.copy()), jnp.asarray(self.weights.copy())
        # In two parts, the centre keeps its digits in float32 too.
        centre = self.centre.astype(float_type())
        away = ravel_pytree(state)[0] - centre - (self.centre - centre).astype(float_type())
        return jnp.sum(dot(weights, monomials(dot(axes, away), self.degree)) ** 2)

    def __repr__(self) -> str:
        return "a quadratic" if self.degree == 1 else f"a polynomial of degree {2 * self.degree}"


def decay_rates(jacobian: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """From the slowest up. One that rounding could explain is zero."""
    modes = np.linalg.eigvals(jacobian * sides / sides[:, None])
    return np.sort(
        np.where(np.abs(np.real(modes)) > _NEUTRAL * np.abs(modes).max(), -np.real(modes), 0)
    )


def quadratic(
    centre: np.ndarray, jacobian: np.ndarray, sides: np.ndarray, rate: float
) -> SumOfSquares:
    """By Lyapunov's equation, in the box's units. Near the centre it has `rate`, if any can."""
    n, slowest = len(sides), decay_rates(jacobian, sides)[0]
    factor = np.eye(n)
    if slowest > 0:
        shift = rate / 2 if rate / 2 < slowest else 0
        flow = (jacobian * sides / sides[:, None] + shift * np.eye(n)) / (slowest - shift)
        # An eigenvalue that is zero but for rounding leaves no definite solution.
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            # With |J| on the right, a stiff flow does not get a needlessly thin V.
            speeds = scipy.linalg.polar(flow)[1]
            solution = scipy.linalg.solve_continuous_lyapunov(flow.T, -speeds)
            factor = scipy.linalg.cholesky(solution / np.trace(solution) * n)
    return SumOfSquares(centre, factor / sides, np.eye(n), 1)
