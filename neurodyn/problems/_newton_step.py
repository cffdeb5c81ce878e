"""One Newton step on the KKT conditions, which says how far the answer still is."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..numerics._arrays import by_precision, largest, ratio
from ..numerics._lapack import solve_once
from ..numerics._linalg import dot
from ._expansion import Expansion
from ._flat import Vector

# Stands for infinity in a scaled distance. Its square is finite in float32.
_FAR = 1e15
# Constraints may repeat, so each gives this much: under any usual `tol`, and well over rounding.
_GIVE = (1e-10, 1e-5)


class Step(NamedTuple):
    x: Vector
    weights: Vector
    left: tuple[Vector, Vector]
    """What the step leaves of ∇L and of the rows, beyond their linear parts."""
    kept: Array
    """That as a share of what there was, along the step. It is tiny beside a regular answer."""


def newton_step(e: Expansion, length: Vector, size: Vector, noise: Vector, tol: Array) -> Step:
    """An interior-point method's step, in which no constraint need be called active or not.

    `size` is a typical value for each entry of ∇L, and `noise` is its rounding. A ridge makes a
    slope that is only noise ask for no more than `tol`, however flat its direction.
    """
    n = length.size
    spans = dot(jnp.abs(e.C), length)
    unit = largest(e.C / size[None, :], 1)
    usable = (spans > 0) & (unit > 0)
    spans, unit = jnp.where(usable, spans, 1), jnp.where(usable, unit, 1)
    off = jnp.sign(e.c) * jnp.maximum(jnp.abs(e.c) - e.row_noise, 0)
    off = jnp.clip(off / spans, -_FAR, _FAR)
    loose = jnp.where(e.equal | (e.c > 0), 0, _looseness(-off, e.weights * unit))
    free = _looseness(e.slack(e.x) / length, jnp.abs(e.bound) / size)
    free = free.at[e.flat.fixed].set(0) if e.flat.fixed.size else free

    top = e.H * length[None, :] / size[:, None] + jnp.diag(noise / size / tol)
    top = jnp.concatenate([top, (e.C / size[None, :] / unit[:, None]).T], axis=1)
    bottom = (1 - loose)[:, None] * (e.C * length[None, :] / spans[:, None])
    bottom = jnp.concatenate([bottom, -jnp.diag(loose + by_precision(*_GIVE))], axis=1)
    pinned = jnp.eye(n, n + e.c.size, dtype=top.dtype) * (1 - free)[:, None]
    matrix = jnp.concatenate([free[:, None] * top + pinned, bottom])
    solution = solve_once(matrix, -jnp.concatenate([free * e.slope / size, (1 - loose) * off]))

    d, weights = solution[:n] * length, solution[n:] / unit
    slope, c = e.equations(e.x + d)
    left = slope - e.slope - dot(e.H, d), c - e.c - dot(e.C, d)
    tight = (1 - loose) * weights
    along = lambda slope, rows: dot(d, slope) + dot(tight, rows)
    return Step(d, weights, left, ratio(along(*left), along(e.residual, e.c)))


def _looseness(slack: Vector, pull: Vector) -> Vector:
    """1 for a constraint that holds nothing back, and 0 for one that x is pressed against."""
    slack = jnp.clip(slack, 0, _FAR)
    return jnp.where(pull > 0, ratio(slack, slack + pull), 1)
