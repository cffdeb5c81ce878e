"""The KKT conditions as equations in y = (x, w), with a set of active constraints held."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import dot, machine_eps, probe_direction
from ..problems import Flat, Multipliers, Vector, rounded
from ..problems.optimality import Foot, Report, active_rows, bound_share, ordinary


class Point(NamedTuple):
    y: Vector
    held: Array
    """For each row and then each variable: 1 if it is held at its upper limit, −1 at a lower
    bound, and otherwise 0."""
    width: Array | None
    """That over which the kinks are rounded."""


def first_point(flat: Flat, report: Report, width: Array | None) -> Point:
    """The answer, and a guess at its active set.

    A weak constraint may have a larger slack than multiplier. It shows as active if a Newton step
    takes away most of its slack (Tapia's indicator).
    """
    w, bound, (lower, upper) = report.multipliers.of_rows, report.multipliers.bound, flat.bounds()
    side = jnp.concatenate([jnp.ones_like(w), jnp.where(bound < 0, -1, 1)])
    rows = rounded(flat, width).rows
    values = lambda x: jnp.concatenate([rows(x), x - jnp.where(bound < 0, lower, upper)])
    value, change = jax.jvp(values, (flat.x,), (report.step[0],))
    closing = (jnp.append(w, bound) != 0) & (side * (value + 2 * change) >= 0)
    held = jnp.where(active_rows(flat, report) | closing, side, 0).astype(jnp.int32)
    return Point(jnp.concatenate([flat.x, w]), held, width)


class KKTEquations:
    """∇L = 0 in the free variables, c = 0 in the held rows, and w = 0 in the others.

    With a regulariser, the first is x = prox(x − step·∇L), which holds the bounds too.
    """

    def __init__(self, flat: Flat, step: Vector | None) -> None:
        self.flat, self.step, self.n = flat, step, flat.x.size
        self.k = flat.n_eq + flat.n_ineq

    def pinned(self, at: Point) -> Array:
        return (at.held[self.k :] != 0) & (self.step is None)

    def variables(self, at: Point) -> tuple[Vector, Vector]:
        """x and w. A pinned variable is kept just inside its bound, where x·ln x is finite."""
        x, (lower, upper) = at.y[: self.n], self.flat.bounds()
        wall = jnp.where(self.pinned(at), jnp.where(at.held[self.k :] < 0, lower, upper), 0)
        inside = jax.lax.stop_gradient(machine_eps() ** 0.5 * (x - wall))
        return jnp.where(self.pinned(at), wall + inside, x), at.y[self.n :]

    def _parts(self, at: Point) -> tuple[Vector, Vector, Vector, Vector]:
        """x, w, ∇L and the rows."""
        (x, w), flat = self.variables(at), rounded(self.flat, at.width)

        def lagrangian(x: Vector) -> tuple[Array, Vector]:
            rows = flat.rows(x)
            return flat.f(x) + dot(w, rows), rows

        return x, w, *jax.grad(lagrangian, has_aux=True)(x)

    def __call__(self, at: Point) -> Vector:
        x, w, slope, rows = self._parts(at)
        if self.step is None:
            # The entry of y for a pinned variable is not used, and stays as it is.
            own = at.y[: self.n]
            slope = jnp.where(self.pinned(at), own - jax.lax.stop_gradient(own), slope)
        else:
            slope = x - self.flat.prox(x - self.step * slope, self.step)
        return jnp.concatenate([slope, jnp.where(at.held[: self.k] != 0, rows, w)])

    def corrected(self, at: Point) -> Array:
        """The active set, with each violated constraint added and each negative multiplier dropped.

        This is the primal-dual active-set method of Hintermüller, Ito and Kunisch.
        """
        (x, w, slope, rows), (lower, upper) = self._parts(at), self.flat.bounds()
        equality = jnp.arange(self.k) < self.flat.n_eq
        of_rows = equality | jnp.where(at.held[: self.k] != 0, ~(w < 0), rows > 0)
        side = at.held[self.k :]
        if self.step is None:
            kept = jnp.where((side * slope > 0) & (lower < upper), 0, side)
            side = jnp.where(side != 0, kept, (x > upper).astype(side.dtype) - (x < lower))
        return jnp.concatenate([of_rows.astype(side.dtype), side])

    def unused(self, at: Point) -> Array:
        """The entries of y whose equations still hold exactly a long way off, in every variable."""
        far = at.y + ordinary(at.y) * probe_direction(at.y.size) / 2
        return self(at._replace(y=far)) == 0

    def results(self, at: Point) -> tuple[Vector, Multipliers, Array]:
        """x, the multipliers, and a function whose derivative is that of the least objective.

        That is the Lagrangian, which an error in x's derivative does not change (the envelope
        theorem).
        """
        x, w, slope, rows = self._parts(at)
        bound = -slope if self.step is None else bound_share(self.flat, Foot(x, -slope, self.step))
        if self.step is None:
            bound = jnp.where(self.pinned(at), bound, 0)
        value = jnp.zeros((), x.dtype)
        if self.flat.problem.has_objective:
            reaction = dot(w, jnp.where(at.held[: self.k] != 0, rows, 0))
            value = rounded(self.flat, at.width).objective(x) + reaction
        return x, Multipliers(w[: self.flat.n_eq], w[self.flat.n_eq :], bound), value
