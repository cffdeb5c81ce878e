"""The second-order conditions at a KKT point, from the eigenvalues of the reduced Hessian.

The reduced Hessian is ZᵀHZ, where H is the Hessian of the Lagrangian, and the columns of Z span the
null space of the strongly active constraints' gradients (Nocedal and Wright 2006, section 12.5).
x is not exact, so an eigenvalue counts as zero if it is within its error, or if it changes quickly
along the Newton step. Weakly active constraints restrict the directions of descent to a cone.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...numerics import dot, eigh, largest, machine_eps, ratio, select
from .._flat import Flat, Vector, jacobian
from ._report import Report
from ._second_order import InexactPoint, SecondOrder, Variables

Embedding = Callable[[Vector], Vector]
"""Pads a vector over some of the variables with zeros for the others."""


class _Spectrum(NamedTuple):
    """The reduced Hessian's eigenvalues and eigenvectors, ascending, padded to one a variable."""

    values: Vector
    directions: Array
    nonzero: Array
    """Which are not padding, and are further from zero than their error."""
    dimension: Array
    """That of the tangent space. The padding comes after this many."""


class _FaceSearch(NamedTuple):
    face: Array
    """The weakly active constraints that are to be held as equalities next."""
    untried: Array
    """Those that block the opposite sign of the first eigenvector, until that has been tried."""
    first: _Spectrum
    descent: Vector
    done: Array


class ReducedHessian:
    """The Hessians and the active constraints' gradients, in variables divided by `unit`."""

    rank_ulps: ClassVar[int] = 100
    """An eigenvalue of CᵀC, or of the proximal map's Jacobian, is zero below this many ulps."""
    eigenvalue_ulps: ClassVar[int] = 10
    """The rounding error of an eigenvalue of the Hessian, in ulps for each variable."""
    singular_ratio: ClassVar[float] = 1e-3
    """An operator's root may not be isolated if its Jacobian has a singular value below this
    fraction of its largest entry. A study then checks by simulation, so a false alarm is harmless.
    """
    trial_fractions: ClassVar[tuple[float, ...]] = (0, 1e-4, 1e-3, 1e-2, 1e-1)
    """The fractions of a length at which a direction with no curvature is sampled."""

    def __init__(self, flat: Flat, report: Report) -> None:
        self.flat, self.report, self.point = flat, report, InexactPoint(flat, report)
        self.gradient = jax.grad(lambda x, w: flat.f(x) + dot(w, flat.rows(x)))
        hessians, unit = self._hessians()
        C = jacobian(flat.rows, flat.x)[1] * unit[None, :]
        self.unit, self.C = unit, ratio(C, largest(C, 1)[:, None])
        self.active = self.point.active()
        self.normals = jnp.where(self.active[: len(C), None], self.C, 0)
        self.pinned = self.active[len(C) :]
        if report.prox_point is not None:
            hessians += self._add_regularizer(report.prox_point.step)[None]
        self.hessians = jnp.where((self.pinned[:, None] | self.pinned[None, :])[None], 0, hessians)

    def _hessians(self) -> tuple[Array, Vector]:
        """Those of L, of L a few Newton steps ahead, and of f, all scaled; and the units."""
        x, w, lengths = self.flat.x, self.report.multipliers.of_rows, self.report.lengths
        x_ahead, w_ahead = self.point.ahead()
        points, multipliers = jnp.stack([x, x_ahead, x]), jnp.stack([w, w_ahead, 0 * w])
        hessians = jax.vmap(jax.jacfwd(self.gradient))(points, multipliers)
        # A variable whose gradient is exactly zero has shown no length, so its curvature gives one.
        roots = jnp.sqrt(jnp.abs(jnp.diag(hessians[0])))
        roots = jnp.where(jnp.isfinite(roots), roots, 0)
        at_rest = (self.gradient(x, w) == 0) & (roots > 0)
        unit = jnp.where(at_rest, largest(roots * lengths) / roots, lengths)
        unit = unit / largest(unit)
        return hessians * unit[None, :, None] * unit[None, None, :], unit

    def _add_regularizer(self, step: Vector) -> Array:
        """The regulariser's Hessian, (D⁻¹ − I)/step, where D is the proximal map's Jacobian.

        The null space of D, across the kinks, is added to the active constraints.
        """
        derivative, unit = self.point.prox_derivative(), self.unit
        zero = self.rank_ulps * machine_eps()
        curvature = lambda d: jnp.where(d > zero, 1 / d - 1, 0)
        if getattr(self.flat.problem.regularizer, "separable", False):
            values = derivative(jnp.ones_like(unit))
            self.pinned |= values == 0
            return jnp.diag(curvature(values) / step * unit**2)
        values, vectors = eigh(jax.vmap(derivative)(jnp.eye(unit.size, dtype=unit.dtype)))
        directions = vectors.T * unit[None, :]
        normals = jnp.where((values > zero)[:, None], 0, directions)
        self.normals = jnp.concatenate([self.normals, ratio(normals, largest(normals, 1)[:, None])])
        return dot(directions.T, curvature(values)[:, None] * directions) / step[0]

    def second_order(self, free: Variables = slice(None)) -> SecondOrder:
        """For moves of these variables alone."""
        hessian, hessian_ahead, hessian_of_f = self.hessians[:, free][:, :, free]
        pinned, normals, n_rows = self.pinned[free], self.normals[:, free], len(self.C)

        def embed(v: Vector) -> Vector:
            return v if isinstance(free, slice) else jnp.zeros_like(self.unit).at[free].set(v)

        def on_face(face: Array) -> _Spectrum:
            rows = jnp.where(face[:n_rows, None], self.C[:, free], 0)
            basis = self._null_space(jnp.concatenate([normals, rows]), pinned | face[n_rows:][free])
            return self._spectrum(hessian, hessian_of_f, *basis)

        spectrum, feasible_descent = self._search_faces(on_face, embed)
        vanishing = self._vanishing(spectrum, hessian_ahead - hessian, embed)
        signed = spectrum.nonzero & ~vanishing
        positive, negative = ((signed & (sign * spectrum.values > 0)).sum() for sign in (1, -1))
        lowest = embed(jnp.where((negative > 0) | vanishing.any(), spectrum.directions[:, 0], 0))
        lowest = jnp.where(self._violation_rates(lowest)[0].any(), -lowest, lowest)
        has_descent = (negative > 0) & (largest(feasible_descent) > 0)

        # f rises on leaving a strongly active inequality, so then x is no maximum.
        fixed = jnp.zeros_like(self.pinned).at[self.flat.fixed].set(True)[free]
        on_inequality = (pinned & ~fixed).any() | (normals[self.flat.n_eq :] != 0).any()
        result = SecondOrder(
            positive_definite=positive == spectrum.dimension,
            has_descent=has_descent,
            negative_definite=(negative == spectrum.dimension) & ~on_inequality,
            singular=positive + negative < spectrum.dimension,
            descent=jnp.where(has_descent, feasible_descent, lowest) * self.unit,
            known=jnp.array(True),
        )
        problem = self.flat.problem
        if problem.has_objective and problem.regularizer is None:
            return result  # `solve` perturbs a degenerate point, and compares the values of f.

        # Along a direction with no curvature, higher derivatives may still give descent.
        zero = (jnp.arange(signed.size) < spectrum.dimension) & ~signed
        directions = jax.vmap(embed)(spectrum.directions.T)
        falls = jnp.stack([jax.vmap(self._falls)(sign * directions) & zero for sign in (1, -1)])
        higher_order = result._replace(
            has_descent=falls.any(),
            negative_definite=falls.all(0).any() & (spectrum.dimension == 1) & ~on_inequality,
            descent=jnp.concatenate([directions, -directions])[falls.argmax()] * self.unit,
        )
        return select(falls.any() & ~has_descent, higher_order, result)

    def is_singular(self) -> Array:
        """Whether an operator's Jacobian may be singular on the tangent space."""
        basis, tangent = self._null_space(self.normals, self.pinned)
        reduced = dot(basis.T, dot(self.hessians[0], basis))
        reduced = ratio(reduced, largest(self.hessians[0]))
        squares = eigh(dot(reduced.T, reduced) + jnp.diag(jnp.where(tangent, 0, 1.0)))[0]
        return ~(squares[0] > self.singular_ratio**2)

    def _falls(self, direction: Vector) -> Array:
        """Whether the first clear slope along a direction is negative, as for x³ or −x⁴."""
        flat, report, (lower, upper) = self.flat, self.report, self.flat.bounds()
        direction = direction * self.unit
        direction = ratio(direction, largest(direction / report.lengths))
        rows, C = jacobian(flat.rows, flat.x)
        row_sizes = dot(jnp.abs(C), jnp.abs(flat.x) + jnp.abs(direction))
        rounding = self.rank_ulps * machine_eps() * row_sizes

        def sample(fraction: Array) -> tuple[Array, Array, Array]:
            x = flat.x + fraction * direction
            gradient = self.gradient(x, report.multipliers.of_rows) + jax.grad(flat.r)(x)
            c, active = flat.rows(x), self.active[: rows.size]
            holds = jnp.where(active, jnp.abs(c - rows) <= rounding, c <= jnp.maximum(rows, 0))
            in_bounds = ((x >= lower) & (x <= upper)) | (direction == 0)
            feasible = holds.all() & (in_bounds.all() & jnp.isfinite(flat.r(x)))
            return dot(direction, gradient), dot(jnp.abs(direction), jnp.abs(gradient)), feasible

        slopes, terms, feasible = jax.vmap(sample)(jnp.array(self.trial_fractions, direction.dtype))
        noise = machine_eps() ** 0.75 * (terms + report.scale)
        clear = feasible & (jnp.abs(slopes) > jnp.abs(slopes[0]) + noise)
        return clear.any() & (slopes[clear.argmax()] < 0)

    def _vanishing(self, spectrum: _Spectrum, hessian_change: Array, embed: Embedding) -> Array:
        """Which eigenvalues are tending to zero, by the Hessian's change a few Newton steps ahead.

        Near the stationary point of x³ or x⁴, or near a curve of minimisers, the curvature is not
        zero, but it changes by a large fraction of itself.
        """
        values, directions = spectrum.values, spectrum.directions
        change = jnp.abs(jnp.sum(directions * dot(hessian_change, directions), 0))
        least = jnp.argmin(jnp.where(spectrum.nonzero, jnp.abs(values), jnp.inf))
        along = self._change_along(embed(directions[:, least]) * self.unit, values[least])
        change = jnp.where(jnp.arange(values.size) == least, jnp.fmax(change, along), change)
        return spectrum.nonzero & (change > self.point.vanishing_change * jnp.abs(values))

    def _change_along(self, v: Vector, curvature: Array) -> Array:
        """The same for Newton steps along v alone, where a ridge may shorten the report's step."""
        x, point = self.flat.x, self.report.prox_point
        gradient = lambda x: self.gradient(x, self.report.multipliers.of_rows)
        curvature_at = lambda x: dot(v, jax.jvp(gradient, (x,), (v,))[1])
        residual = gradient(x) if point is None else gradient(x) + point.subgradient
        ahead = x - self.point.steps_ahead * ratio(dot(v, residual), curvature) * v
        return jnp.abs(curvature_at(ahead) - (curvature if point is None else curvature_at(x)))

    def _violation_rates(self, direction: Vector) -> Array:
        """How fast a direction, and its opposite, violate each weakly active constraint."""
        x, (lower, upper) = self.flat.x, self.flat.bounds()
        outward = jnp.where(x - lower < upper - x, -1, 1)
        rates = jnp.concatenate([dot(self.C, direction), outward * direction])
        rates = jnp.stack([rates, -rates])
        # The direction is an eigenvector, which may have only half the digits.
        violated = self.point.weakly_active(self.active) & (rates > machine_eps() ** 0.5)
        return jnp.where(violated, rates, 0)

    def _search_faces(
        self, on_face: Callable[[Array], _Spectrum], embed: Embedding
    ) -> tuple[_Spectrum, Vector]:
        """The spectrum on the tangent space, and a direction of descent in the critical cone, or 0.

        If weakly active constraints block the lowest eigenvector, those most violated are made
        equalities and that face of the cone is tried, for each sign of the eigenvector. The search
        is greedy, since testing copositivity is NP-hard (Murty and Kabadi 1987).
        """
        none = jnp.zeros_like(self.active)
        if self.flat.n_ineq == 0 and self.flat.problem.bounds is None:
            spectrum = on_face(none)
            return spectrum, embed(spectrum.directions[:, 0])

        def visit(search: _FaceSearch) -> _FaceSearch:
            spectrum, is_first = on_face(search.face), ~search.face.any()
            lowest = embed(spectrum.directions[:, 0])
            negative = spectrum.nonzero[0] & (spectrum.values[0] < 0)
            rates = self._violation_rates(lowest)
            worst = (rates > 0) & (rates >= rates.max(1, keepdims=True) / 2)
            reverse = rates[1].sum() < rates[0].sum()
            blocking, opposite = select(reverse, (worst[1], worst[0]), (worst[0], worst[1]))
            found = negative & ~blocking.any()
            face = jnp.where(negative, search.face | blocking, search.untried)
            return _FaceSearch(
                face=face,
                untried=negative & jnp.where(is_first, opposite, search.untried),
                first=select(is_first, spectrum, search.first),
                descent=jnp.where(found, jnp.where(reverse, -lowest, lowest), 0),
                done=found | (face == search.face).all() | ~face.any(),
            )

        search = _FaceSearch(
            face=none,
            untried=none,
            first=jax.tree.map(jnp.zeros_like, jax.eval_shape(on_face, none)),
            descent=jnp.zeros_like(self.unit),
            done=jnp.array(False),
        )
        search = jax.lax.while_loop(lambda search: ~search.done, visit, search)
        return search.first, search.descent

    def _null_space(self, normals: Array, pinned: Array) -> tuple[Array, Array]:
        """Z, and which of its columns are not padding.

        Shapes must not depend on the active set, so the other columns are zeroed and not removed.
        """
        values, basis = eigh(dot(normals.T, normals) + jnp.diag(pinned.astype(normals.dtype)))
        tangent = values < self.rank_ulps * machine_eps() * jnp.maximum(values[-1], 1)
        return jnp.where(tangent[None, :] & ~pinned[:, None], basis, 0), tangent

    def _spectrum(
        self, hessian: Array, hessian_of_f: Array, basis: Array, tangent: Array
    ) -> _Spectrum:
        n, report = len(hessian), self.report
        reduced = dot(basis.T, dot(hessian, basis))
        # The constraints' curvature may cancel f's, and leave its rounding error.
        from_constraints = largest(hessian - hessian_of_f)
        size = jnp.maximum(largest(reduced), from_constraints)
        # No eigenvalue exceeds n times the largest entry, so this sorts the padding last.
        ceiling = 2 * n * jnp.where(size > 0, size, 1)
        values, vectors = eigh(reduced + jnp.diag(jnp.where(tangent, 0, ceiling)))
        typical = report.scale / largest(report.lengths / self.unit) ** 2
        rounding = self.eigenvalue_ulps * machine_eps() * n * (size + typical)
        dimension = tangent.sum()
        return _Spectrum(
            values=values,
            directions=dot(basis, vectors),
            nonzero=(jnp.arange(n) < dimension) & (jnp.abs(values) > rounding),
            dimension=dimension,
        )
