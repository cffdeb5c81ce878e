"""Which kind of KKT point it is, from the reduced Hessian."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics._arrays import largest, machine_eps, probe_direction, ratio
from ..numerics._lapack import eigh
from ..numerics._linalg import dot
from ._flat import Flat, Vector, jacobian
from ._kkt import Report

KINDS = ("minimum", "saddle", "maximum", "degenerate", "unknown")
MINIMUM, SADDLE, MAXIMUM, DEGENERATE, UNKNOWN = range(5)

# An inactive constraint's multiplier is of the order of the residual, so a real one is well over.
_PRESSED = 10
# A multiplier, or the gap to a constraint, may be off by this many times the residual.
_RESIDUALS = 100
# This many Newton steps lead to the root of x⁴'s slope, where the curvature is gone.
_AHEAD = 3
# A step of zero must still move x, by this many roundings, to show a curvature that is only noise.
_NUDGE = 8
# Over those steps a regular curvature hardly changes, and a vanishing one loses nearly all.
_UNSTEADY = 0.5
# In roundings: an eigenvalue of CᵀC that stands for zero, and the error in one of the Hessian's.
_RANK, _EIGENVALUE_ULPS = 100, 10


class Curvature(NamedTuple):
    kind: Array
    flat: Array
    """Whether some tangent direction has no curvature, as along a curve of minimisers."""
    descent: Vector
    """A unit tangent along which the Lagrangian curves down, or zero."""


class _Modes(NamedTuple):
    """The reduced Hessian's eigenvalues and directions, rising. The tangents come first."""

    values: Vector
    directions: Array
    clear: Array
    """Which are tangents whose value is too far from zero for any error to explain."""
    tangents: Array


def active_rows(flat: Flat, report: Report) -> Array:
    """The equalities, and the inequalities and bounds whose multiplier outweighs their slack."""
    pressed = report.pulls > jnp.maximum(jnp.abs(report.gaps), _PRESSED * report.residual)
    always = jnp.arange(pressed.size) < flat.n_eq
    return pressed | always.at[flat.n_eq + flat.n_ineq + flat.fixed].set(True)


def _hessians(flat: Flat, report: Report) -> tuple[Array, Vector]:
    """The Hessians of L, of L a few Newton steps on, and of f, in the units that are returned."""
    x, weights = flat.x, report.multipliers.of_rows
    slope = jax.grad(lambda x, weights: flat.f(x) + dot(weights, flat.rows(x)))
    further = x + _AHEAD * report.step[0] + _NUDGE * machine_eps() * x * probe_direction(x.size)
    points = jnp.stack([x, further, x])
    multipliers = jnp.stack([weights, weights + _AHEAD * report.step[1], 0 * weights])
    hessians = jax.vmap(jax.jacfwd(slope))(points, multipliers)
    # A variable that no force acts on has shown no length, so its curvature gives it one.
    steepness = jnp.sqrt(jnp.abs(jnp.diag(hessians[0])))
    steepness = jnp.where(jnp.isfinite(steepness), steepness, 0)
    resting = (slope(x, weights) == 0) & (steepness > 0)
    unit = jnp.where(resting, largest(steepness * report.lengths) / steepness, report.lengths)
    unit = unit / largest(unit)
    return hessians * unit[None, :, None] * unit[None, None, :], unit


def curvature(flat: Flat, report: Report) -> Curvature:
    """Everything but `descent` is found in units that even out the variables."""
    hessians, unit = _hessians(flat, report)
    C = jacobian(flat.rows, flat.x)[1] * unit[None, :]
    C = ratio(C, largest(C, 1)[:, None])
    active = active_rows(flat, report)
    pinned = active[C.shape[0] :]
    hessian, later, own = jnp.where((pinned[:, None] | pinned[None, :])[None], 0, hessians)

    modes = _modes(hessian, own, *_tangents(C, active), report, unit)
    vanishing = _vanishing(flat, report, modes, later - hessian, unit)
    up, down = ((modes.clear & ~vanishing & (sign * modes.values > 0)).sum() for sign in (1, -1))
    lowest = jnp.where((down > 0) | vanishing.any(), modes.directions[:, 0], 0)
    blocked = _blocked(flat, report, C, active, lowest)

    pressed = active.sum() > flat.m
    kind = jnp.select(
        [up == modes.tangents, (down == 0) | blocked.all(), (down == modes.tangents) & ~pressed],
        [MINIMUM, DEGENERATE, MAXIMUM],
        SADDLE,
    )
    descent = jnp.where(blocked[0], -lowest, lowest) * unit
    descent = ratio(descent, largest(descent))
    return Curvature(kind, up + down < modes.tangents, ratio(descent, jnp.linalg.norm(descent)))


def _tangents(C: Array, active: Array) -> tuple[Array, Array]:
    """Columns that span the moves which keep every active constraint, and which ones are real.

    Shapes must not depend on the active set, so the normals are made zero and not removed.
    """
    held, pinned = jnp.where(active[: len(C), None], C, 0), active[len(C) :]
    normal, basis = eigh(dot(held.T, held) + jnp.diag(pinned.astype(C.dtype)))
    tangent = normal < _RANK * machine_eps() * jnp.maximum(normal[-1], 1)
    return jnp.where(tangent[None, :] & ~pinned[:, None], basis, 0), tangent


def _modes(
    hessian: Array, own: Array, basis: Array, tangent: Array, report: Report, unit: Vector
) -> _Modes:
    """`hessian` is that of the Lagrangian, and `own` that of f alone."""
    n, reduced = len(hessian), dot(basis.T, dot(hessian, basis))
    # f's curvature and the constraints' cancel only as well as the multipliers are known.
    cancelled = largest(hessian - own)
    size = jnp.maximum(largest(reduced), cancelled)
    # No eigenvalue exceeds n times the largest entry, so this sorts the normals last.
    ceiling = 2 * n * jnp.where(size > 0, size, 1)
    values, vectors = eigh(reduced + jnp.diag(jnp.where(tangent, 0, ceiling)))
    typical = report.scale / largest(report.lengths / unit) ** 2
    rounding = _EIGENVALUE_ULPS * machine_eps() * n * (size + typical)
    zero, count = _RESIDUALS * report.residual * cancelled + rounding, tangent.sum()
    clear = (jnp.arange(n) < count) & (jnp.abs(values) > zero)
    return _Modes(values, dot(basis, vectors), clear, count)


def _vanishing(flat: Flat, report: Report, modes: _Modes, drift: Array, unit: Vector) -> Array:
    """Which curvatures are on their way to zero. `drift` is the change in the Hessian further on.

    Near x³, x⁴ or a curve of minimisers the curvature is not zero, but it changes within a few
    Newton steps.
    """
    values, directions = modes.values, modes.directions
    change = jnp.abs(jnp.sum(directions * dot(drift, directions), 0))
    flattest = jnp.argmin(jnp.where(modes.clear, jnp.abs(values), jnp.inf))
    along = _change_along(flat, report, directions[:, flattest] * unit, values[flattest])
    change = jnp.where(jnp.arange(values.size) == flattest, jnp.fmax(change, along), change)
    return modes.clear & (change > _UNSTEADY * jnp.abs(values))


def _change_along(flat: Flat, report: Report, v: Vector, curvature: Array) -> Array:
    """The change in one direction alone, where a ridge may have shortened the report's step."""
    weights = report.multipliers.of_rows
    slope = jax.grad(lambda x: flat.f(x) + dot(weights, flat.rows(x)))
    further = flat.x - _AHEAD * ratio(dot(v, slope(flat.x)), curvature) * v
    return jnp.abs(dot(v, jax.jvp(slope, (further,), (v,))[1]) - curvature)


def _blocked(flat: Flat, report: Report, C: Array, active: Array, way: Vector) -> Array:
    """Whether a constraint that touches with no multiplier bars this way, and its opposite."""
    x, (lower, upper), eps = flat.x, flat.bounds(), machine_eps()
    touching = ~active & (report.gaps > -_RESIDUALS * jnp.maximum(report.residual, eps))
    outward = jnp.concatenate([dot(C, way), jnp.where(x - lower < upper - x, -1, 1) * way])
    # The way is an eigenvector, which may have only half the digits.
    return jnp.stack([(touching & (sign * outward > eps**0.5)).any() for sign in (1, -1)])
