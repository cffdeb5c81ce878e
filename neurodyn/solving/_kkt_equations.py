"""The KKT conditions as equations in y = (x, w), for a fixed set of active constraints."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..numerics import dot, machine_eps, probe_direction
from ..problems import Flat, Multipliers, Vector, rounded
from ..problems.optimality import ProxPoint, Report, active_rows, bound_multipliers, typical_size


class KKTPoint(NamedTuple):
    y: Vector
    active: Array
    """For each constraint and then each variable: 1 if it is active at its upper limit, −1 at a
    lower bound, and otherwise 0."""
    width: Array | None
    """The width over which kinks are smoothed."""


def first_point(flat: Flat, report: Report, width: Array | None) -> KKTPoint:
    """The answer, and a guess at its active set.

    A weakly active constraint may have a larger slack than multiplier. It counts as active if a
    Newton step takes away most of its slack (Tapia's indicator).
    """
    w, bound, (lower, upper) = report.multipliers.of_rows, report.multipliers.bound, flat.bounds()
    side = jnp.concatenate([jnp.ones_like(w), jnp.where(bound < 0, -1, 1)])
    rows = rounded(flat, width).rows
    values = lambda x: jnp.concatenate([rows(x), x - jnp.where(bound < 0, lower, upper)])
    value, change = jax.jvp(values, (flat.x,), (report.step.x,))
    closing = (jnp.append(w, bound) != 0) & (side * (value + 2 * change) >= 0)
    active = jnp.where(active_rows(flat, report) | closing, side, 0).astype(jnp.int32)
    return KKTPoint(y=jnp.concatenate([flat.x, w]), active=active, width=width)


class KKTEquations:
    """∇L = 0 in the free variables, c = 0 in the active constraints, and w = 0 in the others.

    With a regulariser, the first is x = prox(x − step·∇L), which covers the bounds too.
    """

    def __init__(self, flat: Flat, step: Vector | None) -> None:
        self.flat, self.step, self.n = flat, step, flat.x.size
        self.k = flat.n_eq + flat.n_ineq

    def at_bound(self, at: KKTPoint) -> Array:
        return (at.active[self.k :] != 0) & (self.step is None)

    def variables(self, at: KKTPoint) -> tuple[Vector, Vector]:
        """x and w. A variable at a bound is kept just inside it, where x·ln x is finite."""
        x, (lower, upper) = at.y[: self.n], self.flat.bounds()
        bound = jnp.where(self.at_bound(at), jnp.where(at.active[self.k :] < 0, lower, upper), 0)
        inside = jax.lax.stop_gradient(machine_eps() ** 0.5 * (x - bound))
        return jnp.where(self.at_bound(at), bound + inside, x), at.y[self.n :]

    def _parts(self, at: KKTPoint) -> tuple[Vector, Vector, Vector, Vector]:
        """x, w, ∇L and the rows."""
        (x, w), flat = self.variables(at), rounded(self.flat, at.width)

        def lagrangian(x: Vector) -> tuple[Array, Vector]:
            rows = flat.rows(x)
            return flat.f(x) + dot(w, rows), rows

        return x, w, *jax.grad(lagrangian, has_aux=True)(x)

    def __call__(self, at: KKTPoint) -> Vector:
        x, w, gradient, rows = self._parts(at)
        if self.step is None:
            # The entry of y for a variable at a bound is not used, and stays as it is.
            own = at.y[: self.n]
            gradient = jnp.where(self.at_bound(at), own - jax.lax.stop_gradient(own), gradient)
        else:
            gradient = x - self.flat.prox(x - self.step * gradient, self.step)
        return jnp.concatenate([gradient, jnp.where(at.active[: self.k] != 0, rows, w)])

    def next_active_set(self, at: KKTPoint) -> Array:
        """The active set, with each violated constraint added and each negative multiplier dropped.

        This is the primal-dual active-set method of Hintermüller, Ito and Kunisch (2002).
        """
        (x, w, gradient, rows), (lower, upper) = self._parts(at), self.flat.bounds()
        equality = jnp.arange(self.k) < self.flat.n_eq
        of_rows = equality | jnp.where(at.active[: self.k] != 0, ~(w < 0), rows > 0)
        side = at.active[self.k :]
        if self.step is None:
            kept = jnp.where((side * gradient > 0) & (lower < upper), 0, side)
            side = jnp.where(side != 0, kept, (x > upper).astype(side.dtype) - (x < lower))
        return jnp.concatenate([of_rows.astype(side.dtype), side])

    def unused(self, at: KKTPoint) -> Array:
        """The entries of y whose equations still hold exactly after a large move of all of y."""
        far = at.y + typical_size(at.y) * probe_direction(at.y.size) / 2
        return self(at._replace(y=far)) == 0

    def results(self, at: KKTPoint) -> tuple[Vector, Multipliers, Array]:
        """x, the multipliers, and a function whose derivative is that of the least objective.

        That is the Lagrangian, which an error in x's derivative does not change (the envelope
        theorem).
        """
        x, w, gradient, rows = self._parts(at)
        bound = (
            -gradient
            if self.step is None
            else bound_multipliers(self.flat, ProxPoint(x, -gradient, self.step))
        )
        if self.step is None:
            bound = jnp.where(self.at_bound(at), bound, 0)
        value = jnp.zeros((), x.dtype)
        if self.flat.problem.has_objective:
            of_constraints = dot(w, jnp.where(at.active[: self.k] != 0, rows, 0))
            value = rounded(self.flat, at.width).objective(x) + of_constraints
        return x, Multipliers(eq=w[: self.flat.n_eq], ineq=w[self.flat.n_eq :], bound=bound), value
