"""What the dense and the matrix-free tests of second-order conditions have in common."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics import Linear, machine_eps, probe_direction
from .._flat import Flat, Vector
from ._report import Report

Variables = slice | np.ndarray | Array
"""The positions of the variables that may move: all of them, or those of one player."""


class SecondOrder(NamedTuple):
    """The signs of the Lagrangian's curvature on the tangent space of the active constraints."""

    positive_definite: Array
    has_descent: Array
    """Whether a feasible direction of negative curvature was found."""
    negative_definite: Array
    singular: Array
    descent: Vector
    """Such a direction. Failing that, it may be one along which the curvature is vanishing."""
    known: Array
    """False if the test was inconclusive."""


@dataclass(frozen=True)
class InexactPoint:
    """Decisions about the exact KKT point, from the approximation that `report` describes."""

    flat: Flat
    report: Report
    active_margin: float = 10
    """An inactive constraint's scaled multiplier is about the size of the residual. An active one
    must be this many times more."""
    error_factor: float = 100
    """A multiplier, or the distance to a constraint, may be off by this many times the error."""
    steps_ahead: float = 3
    """This many times the Newton step reaches the minimum of x⁴, where the curvature is zero."""
    vanishing_change: float = 0.5
    """A curvature that changes by this fraction over that distance is tending to zero."""
    nudge_ulps: int = 8
    """x also moves by this many units in the last place, so that if the Newton step is zero, a
    curvature that is only rounding error still changes."""

    def active(self) -> Array:
        """The equalities, and each inequality or bound whose scaled multiplier exceeds its gap."""
        flat, report = self.flat, self.report
        least = jnp.maximum(jnp.abs(report.gaps), self.active_margin * report.residual)
        equalities = jnp.arange(least.size) < flat.n_eq
        equalities = equalities.at[flat.n_eq + flat.n_ineq + flat.fixed].set(True)
        return (report.scaled_multipliers > least) | equalities

    def weakly_active(self, active: Array) -> Array:
        """The constraints that x is on, although their multipliers are zero."""
        margin = -self.error_factor * jnp.maximum(self.report.error, machine_eps())
        return ~active & (self.report.gaps > margin)

    def ahead(self) -> tuple[Vector, Vector]:
        """x and the multipliers of the rows, `steps_ahead` Newton steps further on."""
        x, w, step = self.flat.x, self.report.multipliers.of_rows, self.report.step
        nudge = self.nudge_ulps * machine_eps() * jnp.abs(x) * probe_direction(x.size)
        # It goes the same way as the step, so that the two cannot cancel.
        nudge = jnp.where(step.x < 0, -nudge, nudge)
        return x + self.steps_ahead * step.x + nudge, w + self.steps_ahead * step.multipliers

    def prox_derivative(self) -> Linear:
        """The proximal map's Jacobian, with a variable free if its kink is only weakly active."""
        assert self.report.prox_point is not None
        margin = self.error_factor * jnp.maximum(self.report.error, machine_eps())
        return self.report.prox_point.derivative(self.flat, margin)


def active_rows(flat: Flat, report: Report) -> Array:
    """Which of the equalities, the inequalities and the variables' bounds are strongly active."""
    return InexactPoint(flat, report).active()
