"""What the optimality test needs to know about a run, and the report that it returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .._flat import Flat, Multipliers, Vector
from ._subgradient import ProxPoint


class PathSummary(NamedTuple):
    """How x was reached. The lengths against which its error is measured come from this."""

    origin: Vector
    """The start, x₀."""
    furthest: Vector | None = None
    """Each variable at its furthest from the start. If the trajectory spirals, this is the only
    length of a variable that began at its answer."""
    copies: PyTree = None
    """Each agent's own x, if x is their mean."""


class PrimalDualStep(NamedTuple):
    x: Vector
    multipliers: Vector
    """Those of the equalities, and then of the inequalities."""


class Report(NamedTuple):
    """The result of `kkt`. All its errors are relative, and `_kkt.py` has their formulas."""

    error: Array
    """The KKT error: the largest of all the tests."""
    residual: Array
    """The largest of stationarity, feasibility, complementarity and the smoothing's bias."""
    stationarity: Array
    feasibility: Array
    multipliers: Multipliers
    gaps: Vector
    """The relative value of each equality, each inequality and each variable's bounds. It is
    positive where the constraint is violated."""
    scaled_multipliers: Vector
    """In the same order, each multiplier's largest term in ∇L, relative to the size of ∇L."""
    cusp: Array
    """Whether x is nearly a KKT point, but the constraint qualification seems to fail there."""
    lengths: Vector
    """ℓ: the error in each variable is relative to its entry."""
    scale: Array
    """φ: how much f changes over those lengths."""
    step: PrimalDualStep
    """One Newton step on the KKT conditions."""
    prox_point: ProxPoint | None = None
    """With a regulariser, the other fields describe this point, whose zeros are exact."""


def judged_point(flat: Flat, report: Report) -> Flat:
    """The problem at the point that the report describes."""
    return flat if report.prox_point is None else flat.moved_to(report.prox_point.x)


def pack(report: Report) -> Vector:
    """The report as one vector, since a batch returns one array faster than many."""
    return ravel_pytree(report)[0]


def unpack(vector: Vector, flat: Flat) -> Report:
    """The inverse of `pack`."""
    x, scalar = flat.x, flat.x[0]
    rows = jnp.zeros(flat.n_eq + flat.n_ineq, x.dtype)
    rows_and_bounds = jnp.append(rows, x)
    regularized = flat.problem.regularizer is not None
    template = Report(
        error=scalar,
        residual=scalar,
        stationarity=scalar,
        feasibility=scalar,
        multipliers=Multipliers(eq=rows[: flat.n_eq], ineq=rows[flat.n_eq :], bound=x),
        gaps=rows_and_bounds,
        scaled_multipliers=rows_and_bounds,
        cusp=scalar > 0,
        lengths=x,
        scale=scalar,
        step=PrimalDualStep(x=x, multipliers=rows),
        prox_point=ProxPoint(x=x, subgradient=x, step=x) if regularized else None,
    )
    return ravel_pytree(template)[1](vector)
