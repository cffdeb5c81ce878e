"""A Wiener process that can be evaluated at any time, as a function of a key alone."""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_2x32
from jaxtyping import Array

from .._types import Real
from ..numerics import float_type

# The levels that `Wiener.knots` sums, and the cells between those knots.
_COARSE = 4
CELLS = 2**_COARSE
# The levels that are drawn once for a cell. One more would need more draws than a cell has steps.
_PER_CELL = 4
# A small state takes the finer levels in groups, whose draws a kernel makes side by side.
_DRAWS_AT_ONCE = 8
# The most levels in such a group. Most steps need no more.
_LEVELS_AT_ONCE = 4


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
        schauder = _triangle(ends * counts - cells) / np.sqrt(counts)
        indices = jnp.append(counts.astype(np.uint32) + cells.astype(np.uint32), np.uint32(0))
        weights = jnp.append(schauder * np.array([[-1], [1]]), ends[1] - ends[0])
        return jnp.sum(_normals(self.bits, indices, self.size).T * weights, 1)

    def knots(self) -> Array:
        """A row for W at each multiple of 1/`CELLS`."""
        ts = np.linspace(0, 1, CELLS + 1)
        supports = [(2**n, k) for n in range(_COARSE) for k in range(2**n)]
        basis = [ts, *(np.maximum(_triangle(ts * m - k), 0) / m**0.5 for m, k in supports)]
        normals = _normals(self.bits, np.arange(CELLS, dtype=np.uint32), self.size)
        return jnp.asarray(np.transpose(basis), float_type()) @ normals

    def on_cell(self, knots: Array, cell: Array) -> Callable[[Array], Array]:
        """W(t) between two knots, with far fewer draws for each call than `evaluate` makes.

        The next few levels are drawn once for the cell. Of the others, a call draws only those that
        do not vanish: if t is a multiple of 2⁻ⁿ, as the end of a step is, all do from level n on.
        """
        left, right = jax.lax.dynamic_slice_in_dim(knots, cell, 2)
        counts = [2**n for n in range(_PER_CELL)]
        indices = [(CELLS + cell) * m + np.arange(m, dtype=np.uint32) for m in counts]
        normals = _normals(self.bits, jnp.concatenate(indices), self.size)

        def at(t: Array) -> Array:
            # Rounding may put t just outside the cell.
            position = jnp.clip(t * CELLS - cell, 0, 1)
            w = left + position * (right - left)
            tree = [list(normals[m - 1 : 2 * m - 1]) for m in counts]
            for m in counts:
                (normal,), *deeper = tree
                w += _triangle(position) / (CELLS * m) ** 0.5 * normal
                # Descend to the half that holds t. Selections cost a kernel less than a gather.
                later = position >= 0.5
                position = 2 * position - later
                halves = (zip(row[len(row) // 2 :], row, strict=False) for row in deeper)
                tree = [[jax.lax.select(later, *pair) for pair in row] for row in halves]
            return self._refined(t, _COARSE + _PER_CELL, w)

        return at

    def _refined(self, t: Array, first_level: int, w: Array) -> Array:
        """W(t), from the sum w of the levels before the first."""
        finest = np.uint32(2**self.levels) + (t * 2**self.levels).astype(np.uint32)
        group = min(max(_DRAWS_AT_ONCE // self.size, 1), _LEVELS_AT_ONCE)
        offsets, fraction = np.arange(group, dtype=np.int32), lambda x: x - jnp.floor(x)

        def add_levels(now: _Refinement) -> _Refinement:
            finer = self.levels - now.level - offsets
            normals = _normals(
                self.bits, finest >> jnp.maximum(finer, 0).astype(np.uint32), self.size
            )
            heights = jnp.where(finer > 0, now.height * (0.5 ** (offsets / 2)).astype(t.dtype), 0)
            weights = heights * _triangle(fraction(now.position * (2**offsets).astype(t.dtype)))
            return _Refinement(
                level=now.level + group,
                position=fraction(now.position * 2**group),
                height=now.height * 0.5 ** (group / 2),
                w=now.w + jnp.sum(weights[:, None] * normals, 0),
            )

        height = jnp.asarray(0.5 ** (first_level / 2), t.dtype)
        first = _Refinement(jnp.int32(first_level), fraction(t * 2**first_level), height, w)
        going = lambda now: (now.position > 0) & (now.level < self.levels)
        return jax.lax.while_loop(going, add_levels, first).w


class _Refinement(NamedTuple):
    level: Array
    """The next level n."""
    position: Array
    """Of t in its interval at that level, from 0 to 1."""
    height: Array
    """2^(−n/2)."""
    w: Array
    """The sum of the levels before it."""


def _triangle(position: Array | np.ndarray) -> Array | np.ndarray:
    return 0.5 - abs(position - 0.5)


def _normals(bits: Array, indices: Array | np.ndarray, size: int) -> Array:
    """A row for each index, from one call of JAX's generator. A key for each is far slower.

    ξ₀ has the index 0, and ξₙₖ has 2ⁿ + k.
    """
    counters = jnp.stack(jnp.meshgrid(indices, np.arange((size + 1) // 2, dtype=np.uint32)))
    words = threefry_2x32(bits, counters).reshape(-1, indices.size)[:size]
    # With the 23 bits that float32 holds, a key gives one path in both precisions.
    uniform = (words >> 9).astype(float_type()) * 2.0**-22 + (2.0**-23 - 1)
    return 2**0.5 * jax.lax.erf_inv(uniform).T
