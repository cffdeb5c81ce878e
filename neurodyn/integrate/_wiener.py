"""A Wiener process that can be evaluated at any time, as a function of a key alone."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_2x32
from jaxtyping import Array

from .._types import Real
from ..numerics import float_type


class Wiener(diffrax.AbstractBrownianPath):
    """The Lévy–Ciesielski construction on [0, 1]: W(t) = ξ₀t + Σ ξₙₖ·Sₙₖ(t).

    The ξ are standard normal, and Sₙₖ is the Schauder function, a triangle of height 2^(−n/2)/2, on
    the k-th of 2ⁿ intervals. A step that is retried meets the same path. diffrax's
    `VirtualBrownianTree` is slower, as it takes one level at a time and checks t on the host.
    """

    bits: Array
    size: int = eqx.field(static=True)
    levels: int = eqx.field(static=True)
    t0: float = eqx.field(static=True, default=0.0)
    t1: float = eqx.field(static=True, default=1.0)
    levy_area: type = eqx.field(static=True, default=diffrax.BrownianIncrement)

    def evaluate(  # pyright: ignore[reportIncompatibleMethodOverride]
        self, t0: Real, t1: Real | None = None, left: bool = True, use_levy: bool = False
    ) -> Array:
        t0, t1 = (0.0, t0) if t1 is None else (t0, t1)
        ends = jnp.stack([t0, t1]).astype(float_type())[:, None]
        counts = 2 ** np.arange(self.levels)
        cells = jnp.minimum(jnp.floor(ends * counts), counts - 1)
        schauder = (0.5 - jnp.abs(ends * counts - cells - 0.5)) / np.sqrt(counts)
        # ξₙₖ has the index 2ⁿ + k.
        indices = jnp.append(counts.astype(np.uint32) + cells.astype(np.uint32), np.uint32(0))
        weights = jnp.append(schauder * np.array([[-1], [1]]), ends[1] - ends[0])
        return jnp.sum(_normals(self.bits, indices, self.size) * weights, 1)


def _normals(bits: Array, indices: Array, size: int) -> Array:
    """A column for each index, from one call of JAX's generator. A key for each is far slower."""
    counters = jnp.stack(jnp.meshgrid(indices, np.arange((size + 1) // 2, dtype=np.uint32)))
    words = threefry_2x32(bits, counters).reshape(-1, indices.size)[:size]
    # With the 23 bits that float32 holds, a key gives one path in both precisions.
    uniform = (words >> 9).astype(float_type()) * 2.0**-22 + (2.0**-23 - 1)
    return 2**0.5 * jax.lax.erf_inv(uniform)
