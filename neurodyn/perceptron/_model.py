"""The model."""

from typing import Protocol

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._types import Numbers
from ..numerics import dot, floats


class _HasArray(Protocol):
    def __array__(self) -> np.ndarray: ...


Table = Numbers | _HasArray
"""Samples as nested lists, an array, or one of pandas's tables."""


class Perceptron(eqx.Module):
    """One hidden layer of saturating neurons: y = θ + Σ clip(zᵢᵀx + qᵢ, −ζᵢ, ζᵢ).

    In these parameters the model is piecewise linear. `weights` gives the ordinary ones.

    Args:
        theta: θ.
        q: One offset for each neuron.
        Z: One row zᵢ for each neuron; with one input, a list.
        zeta: One level ζᵢ ≥ 0 for each neuron.
    """

    theta: Float[Array, ""]
    q: Float[Array, " neurons"]
    Z: Float[Array, "neurons inputs"]
    zeta: Float[Array, " neurons"]

    def __init__(self, theta: Numbers, q: Numbers, Z: Numbers, zeta: Numbers) -> None:
        self.theta = floats(theta, "theta").reshape(())
        self.q, self.zeta, Z = floats(q, "q").ravel(), floats(zeta, "zeta").ravel(), floats(Z, "Z")
        self.Z = Z if Z.ndim == 2 else Z.reshape(-1, 1)
        if not self.q.size == self.zeta.size == len(self.Z):
            raise ValueError(
                f"q, Z and zeta have {self.q.size}, {len(self.Z)} and {self.zeta.size} neurons."
            )

    def __call__(self, inputs: Table) -> Array:
        """The output for one sample, or for each row of a batch."""
        x, width = floats(inputs, "inputs"), self.Z.shape[1]
        x = x[..., None] if width == 1 and x.ndim < 2 else x
        if x.ndim not in (1, 2) or x.shape[-1] != width:
            raise ValueError(f"The model takes {width} inputs, but they have shape {x.shape}.")
        level = lambda vector: vector.reshape((1,) * (x.ndim - 1) + (-1,))
        hidden = jnp.clip(dot(x, self.Z.T) + level(self.q), -level(self.zeta), level(self.zeta))
        return self.theta + jnp.sum(hidden, axis=-1)

    def weights(self) -> tuple[Array, Array, Array]:
        """(ω, w, r) in y = θ + Σ ωᵢ clip(wᵢᵀx + rᵢ, −1, 1)."""
        level = jnp.where(self.zeta > 0, self.zeta, 1)
        return self.zeta, self.Z / level[:, None], self.q / level
