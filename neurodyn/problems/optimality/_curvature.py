"""The curvature at a KKT point, from the reduced Hessian."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import dot, eigh, largest, machine_eps, probe_direction, ratio, select
from .._flat import Flat, Vector, jacobian
from ._kkt import Report

# An inactive constraint's multiplier is of the order of the residual, so a real one is well over.
_PRESSED = 10
# A multiplier, or the gap to a constraint, may be off by this many times the residual.
_RESIDUALS = 100
# This many Newton steps lead to the root of x⁴'s slope, where the curvature is gone.
_AHEAD = 3
# A step of zero must still move x, by this many roundings, to show a curvature that is only noise.
_NUDGE = 8
# Over those steps a regular curvature hardly changes, and a vanishing one loses nearly all.
UNSTEADY = 0.5
# In roundings: an eigenvalue of CᵀC that stands for zero, and the error in one of the Hessian's.
_RANK, _EIGENVALUE_ULPS = 100, 10
# An operator whose least singular value is under this share of its largest may have other roots
# beside this one. The flow is then asked, so it does no harm to suspect too many.
_SINGULAR = 1e-3
# Shares of a length at which a level way is tried. The first with a clear slope decides.
_SHARES = (0, 1e-4, 1e-3, 1e-2, 1e-1)


class Shape(NamedTuple):
    """How the Lagrangian curves along the tangents."""

    rises: Array
    falls: Array
    """Along some way that no constraint bars."""
    falls_everywhere: Array
    flat: Array
    descent: Vector
    told: Array
    """False if it could not be found out."""


class _Modes(NamedTuple):
    """The reduced Hessian's eigenvalues and directions, rising. The tangents come first."""

    values: Vector
    directions: Array
    clear: Array
    """Which are tangents whose value is too far from zero for any error to explain."""
    tangents: Array


class _Face(NamedTuple):
    held: Array
    untried: Array
    """What bars the lowest mode's other sign, until that has been tried."""
    first: _Modes
    way: Vector
    done: Array


def active_rows(flat: Flat, report: Report) -> Array:
    """The equalities, and the inequalities and bounds whose multiplier outweighs their slack."""
    pressed = report.pulls > jnp.maximum(jnp.abs(report.gaps), _PRESSED * report.residual)
    always = jnp.arange(pressed.size) < flat.n_eq
    return pressed | always.at[flat.n_eq + flat.n_ineq + flat.fixed].set(True)


def ahead(flat: Flat, report: Report) -> tuple[Vector, Vector]:
    """x and the multipliers of the rows, a few Newton steps on."""
    x, weights = flat.x, report.multipliers.of_rows
    further = x + _AHEAD * report.step[0] + _NUDGE * machine_eps() * x * probe_direction(x.size)
    return further, weights + _AHEAD * report.step[1]


def prox_derivative(flat: Flat, report: Report) -> Any:
    """A kink that holds x by no more than the error can explain is taken not to hold it."""
    assert report.foot is not None
    return report.foot.derivative(flat, _RESIDUALS * jnp.maximum(report.error, machine_eps()))


def touching(report: Report, active: Array) -> Array:
    """The constraints that x is on, although they have no multiplier."""
    return ~active & (report.gaps > -_RESIDUALS * jnp.maximum(report.residual, machine_eps()))


class Reduced:
    """The dense picture of a point, in units that even out the variables."""

    def __init__(self, flat: Flat, report: Report) -> None:
        self.flat, self.report = flat, report
        self.slope = jax.grad(lambda x, weights: flat.f(x) + dot(weights, flat.rows(x)))
        hessians, unit = self._hessians()
        C = jacobian(flat.rows, flat.x)[1] * unit[None, :]
        self.unit, self.C = unit, ratio(C, largest(C, 1)[:, None])
        self.active = active_rows(flat, report)
        self.normals = jnp.where(self.active[: len(C), None], self.C, 0)
        self.pinned = self.active[len(C) :]
        if report.foot is not None:
            hessians += self._regularizer(report.foot.step)[None]
        self.hessians = jnp.where((self.pinned[:, None] | self.pinned[None, :])[None], 0, hessians)

    def _hessians(self) -> tuple[Array, Vector]:
        """Those of L, of L a few Newton steps on, and of f, in the units that are returned."""
        x, weights, lengths = self.flat.x, self.report.multipliers.of_rows, self.report.lengths
        further, later = ahead(self.flat, self.report)
        points, multipliers = jnp.stack([x, further, x]), jnp.stack([weights, later, 0 * weights])
        hessians = jax.vmap(jax.jacfwd(self.slope))(points, multipliers)
        # A variable that no force acts on has shown no length, so its curvature gives it one.
        steepness = jnp.sqrt(jnp.abs(jnp.diag(hessians[0])))
        steepness = jnp.where(jnp.isfinite(steepness), steepness, 0)
        resting = (self.slope(x, weights) == 0) & (steepness > 0)
        unit = jnp.where(resting, largest(steepness * lengths) / steepness, lengths)
        unit = unit / largest(unit)
        return hessians * unit[None, :, None] * unit[None, None, :], unit

    def _regularizer(self, step: Vector) -> Array:
        """Its curvature, (D⁻¹ − I)/step for prox's derivative D. Where D is 0, x is held."""
        derivative, unit = prox_derivative(self.flat, self.report), self.unit
        bend = lambda d: jnp.where(d > _RANK * machine_eps(), 1 / d - 1, 0)
        if getattr(self.flat.problem.regularizer, "separable", False):
            values = derivative(jnp.ones_like(unit))
            self.pinned |= values == 0
            return jnp.diag(bend(values) / step * unit**2)
        values, vectors = eigh(jax.vmap(derivative)(jnp.eye(unit.size, dtype=unit.dtype)))
        ways = vectors.T * unit[None, :]
        holding = jnp.where((values > _RANK * machine_eps())[:, None], 0, ways)
        self.normals = jnp.concatenate([self.normals, ratio(holding, largest(holding, 1)[:, None])])
        return dot(ways.T, bend(values)[:, None] * ways) / step[0]

    def shape(self, own: Any = slice(None)) -> Shape:
        """For moves of these variables alone."""
        hessian, later, plain = self.hessians[:, own][:, :, own]
        pinned, normals = self.pinned[own], self.normals[:, own]
        whole = lambda v: jnp.zeros_like(self.unit).at[own].set(v)
        whole = (lambda v: v) if isinstance(own, slice) else whole

        def on_face(held: Array) -> _Modes:
            rows = jnp.where(held[: len(self.C), None], self.C[:, own], 0)
            tangents = _tangents(
                jnp.concatenate([normals, rows]), pinned | held[len(self.C) :][own]
            )
            return _modes(hessian, plain, *tangents, self.report, self.unit)

        modes, way_down = self._search_faces(on_face, whole)
        vanishing = self._vanishing(modes, later - hessian, whole)
        signs = (modes.clear & ~vanishing & (sign * modes.values > 0) for sign in (1, -1))
        up, down = (each.sum() for each in signs)
        lowest = whole(jnp.where((down > 0) | vanishing.any(), modes.directions[:, 0], 0))
        lowest = jnp.where(self._outward(lowest)[0].any(), -lowest, lowest)
        falling = (down > 0) & (largest(way_down) > 0)

        fixed = jnp.zeros_like(self.pinned).at[self.flat.fixed].set(True)[own]
        pressed = (pinned & ~fixed).any() | (normals[self.flat.n_eq :] != 0).any()
        descent = jnp.where(falling, way_down, lowest) * self.unit
        falls = falling, (down == modes.tangents) & ~pressed
        flat = up + down < modes.tangents
        shape = Shape(up == modes.tangents, *falls, flat, descent, jnp.array(True))
        problem = self.flat.problem
        if problem.has_objective and problem.regularizer is None:
            return shape  # `solve` kicks at such a point, and compares the values of f.
        level = (jnp.arange(vanishing.size) < modes.tangents) & ~(modes.clear & ~vanishing)
        ways = jax.vmap(whole)(modes.directions.T)
        sides = jnp.stack([jax.vmap(self._falls_away)(sign * ways) & level for sign in (1, -1)])
        way = jnp.concatenate([ways, -ways])[sides.argmax()] * self.unit
        peak = sides.all(0).any() & (modes.tangents == 1) & ~pressed
        found = shape._replace(falls=sides.any(), falls_everywhere=peak, descent=way)
        return select(sides.any() & ~shape.falls, found, shape)

    def _falls_away(self, way: Vector) -> Array:
        """Whether the slope turns downhill along a tangent with no curvature, as for x³ or −x⁴."""
        flat, report, (lower, upper) = self.flat, self.report, self.flat.bounds()
        way = way * self.unit
        way = ratio(way, largest(way / report.lengths))
        rows, C = jacobian(flat.rows, flat.x)
        rounding = _RANK * machine_eps() * dot(jnp.abs(C), jnp.abs(flat.x) + jnp.abs(way))

        def along(share: Array) -> tuple[Array, Array, Array]:
            x = flat.x + share * way
            slope = self.slope(x, report.multipliers.of_rows) + jax.grad(flat.r)(x)
            c, held = flat.rows(x), self.active[: rows.size]
            kept = jnp.where(held, jnp.abs(c - rows) <= rounding, c <= jnp.maximum(rows, 0)).all()
            within = (((x >= lower) & (x <= upper)) | (way == 0)).all() & jnp.isfinite(flat.r(x))
            return dot(way, slope), dot(jnp.abs(way), jnp.abs(slope)), kept & within

        slopes, terms, feasible = jax.vmap(along)(jnp.array(_SHARES, way.dtype))
        noise = 10 * jnp.abs(slopes[0]) + machine_eps() ** 0.75 * (terms + report.scale)
        clear = feasible & (jnp.abs(slopes) > noise)
        return clear.any() & (slopes[clear.argmax()] < 0)

    def is_singular(self) -> Array:
        """Whether the operator may be level along some tangent."""
        basis, tangent = _tangents(self.normals, self.pinned)
        reduced = dot(basis.T, dot(self.hessians[0], basis))
        reduced = ratio(reduced, largest(self.hessians[0]))
        squares = eigh(dot(reduced.T, reduced) + jnp.diag(jnp.where(tangent, 0, 1.0)))[0]
        return ~(squares[0] > _SINGULAR**2)

    def _vanishing(self, modes: _Modes, drift: Array, whole: Any) -> Array:
        """Which curvatures are on their way to zero. `drift` is the Hessian's change further on.

        Near x³, x⁴ or a curve of minimisers the curvature is not zero, but it changes within a few
        Newton steps.
        """
        values, directions = modes.values, modes.directions
        change = jnp.abs(jnp.sum(directions * dot(drift, directions), 0))
        flattest = jnp.argmin(jnp.where(modes.clear, jnp.abs(values), jnp.inf))
        along = self._change_along(whole(directions[:, flattest]) * self.unit, values[flattest])
        change = jnp.where(jnp.arange(values.size) == flattest, jnp.fmax(change, along), change)
        return modes.clear & (change > UNSTEADY * jnp.abs(values))

    def _change_along(self, v: Vector, curvature: Array) -> Array:
        """The change in one direction alone, where a ridge may have shortened the report's step."""
        x, foot = self.flat.x, self.report.foot
        slope = lambda x: self.slope(x, self.report.multipliers.of_rows)
        bend = lambda x: dot(v, jax.jvp(slope, (x,), (v,))[1])
        force = slope(x) if foot is None else slope(x) + foot.subgradient
        further = x - _AHEAD * ratio(dot(v, force), curvature) * v
        return jnp.abs(bend(further) - (curvature if foot is None else bend(x)))

    def _outward(self, way: Vector) -> Array:
        """How fast this way, and its opposite, violate each constraint that only touches x."""
        x, (lower, upper) = self.flat.x, self.flat.bounds()
        rates = jnp.concatenate([dot(self.C, way), jnp.where(x - lower < upper - x, -1, 1) * way])
        rates = jnp.stack([rates, -rates])
        # The way is an eigenvector, which may have only half the digits.
        return jnp.where(
            touching(self.report, self.active) & (rates > machine_eps() ** 0.5), rates, 0
        )

    def _search_faces(self, on_face: Callable, whole: Callable) -> tuple[_Modes, Vector]:
        """The modes with no more constraints held, and a feasible way down, or zero.

        Constraints that touch with no multiplier leave a cone of moves. If they bar the lowest
        mode, the worst of them are held and the remaining face is tried, for each of its signs.
        The search is greedy, since the test of copositivity is NP-hard (Murty and Kabadi).
        """
        none = jnp.zeros_like(self.active)
        if self.flat.n_ineq == 0 and self.flat.problem.bounds is None:
            modes = on_face(none)
            return modes, whole(modes.directions[:, 0])

        def visit(face: _Face) -> _Face:
            modes, fresh = on_face(face.held), ~face.held.any()
            way, negative = whole(modes.directions[:, 0]), modes.clear[0] & (modes.values[0] < 0)
            rates = self._outward(way)
            barring = (rates > 0) & (rates >= rates.max(1, keepdims=True) / 2)
            back = rates[1].sum() < rates[0].sum()
            bars, others = select(back, (barring[1], barring[0]), (barring[0], barring[1]))
            found = negative & ~bars.any()
            held = jnp.where(negative, face.held | bars, face.untried)
            untried = negative & jnp.where(fresh, others, face.untried)
            done = found | (held == face.held).all() | ~held.any()
            way = jnp.where(found, jnp.where(back, -way, way), 0)
            return _Face(held, untried, select(fresh, modes, face.first), way, done)

        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(on_face, none))
        first = _Face(none, none, blank, jnp.zeros_like(self.unit), jnp.array(False))
        last = jax.lax.while_loop(lambda face: ~face.done, visit, first)
        return last.first, last.way


def _tangents(held: Array, pinned: Array) -> tuple[Array, Array]:
    """Columns that span the moves which keep every active constraint, and which ones are real.

    Shapes must not depend on the active set, so the normals are made zero and not removed.
    """
    normal, basis = eigh(dot(held.T, held) + jnp.diag(pinned.astype(held.dtype)))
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
