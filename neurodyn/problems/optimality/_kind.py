"""Whether a KKT point is a minimum, a saddle, a maximum or a Nash equilibrium.

`classify` decides from second derivatives, by a rule for each class of problem. If the functions
have kinks, a search on their unrounded values can overrule it.
"""

from functools import singledispatch
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics import cholesky, largest, machine_eps, ratio
from .._equilibria import Game, VariationalInequality, positions
from .._equilibrium_condition import EquilibriumCondition
from .._flat import Flat, Vector
from .._kinks import has_sharp_values, sharp
from .._problem import Problem
from .._quadratic import QuadraticProgram
from ._curvature import ReducedHessian
from ._matrix_free_curvature import MatrixFreeHessian
from ._report import Report, judged_point
from ._second_order import SecondOrder
from ._sharp_descent import sharp_descent, unilateral_costs
from ._stability import StabilityTest

# Results hold these numbers, so only ever append.
KINDS = ("minimum", "saddle", "maximum", "degenerate", "unknown", "none", "nash", "not nash")
KINDS += ("stable", "unstable", "neutral")

MINIMUM = KINDS.index("minimum")
SADDLE = KINDS.index("saddle")
MAXIMUM = KINDS.index("maximum")
DEGENERATE = KINDS.index("degenerate")
UNKNOWN = KINDS.index("unknown")
NONE = KINDS.index("none")
NASH = KINDS.index("nash")
NOT_NASH = KINDS.index("not nash")


class Curvature(NamedTuple):
    kind: Array
    """A position in `KINDS`."""
    flat: Array
    """Whether the point may not be isolated, since some tangent direction has no curvature."""
    descent: Vector
    """A unit direction of negative curvature, for the Lagrangian or a player's; or zero."""
    players: Array | None = None
    """In a game, the kind of each player's own choice, with the others' held."""
    off_a_kink: Array | bool = False
    """Whether `descent` is instead the whole move from a kink to a lower point."""
    slopes_down: Array | bool = False
    """Whether a directional derivative is negative, so that it is not stationary after all."""


def curvature(flat: Flat, report: Report, needed: Array | bool = True) -> Curvature:
    """The kind of the point that `report` describes. `flat` is rounded as it was for the report.

    The iterative searches, with no matrix or around a kink, are made only if `needed`.
    """
    flat = judged_point(flat, report)
    shape = classify(flat.problem, flat, report, needed)
    return _checked_by_values(flat, report, shape, needed) if has_sharp_values(flat) else shape


def slopes_down(flat: Flat, report: Report, needed: Array) -> Array:
    """Whether the point is on a kink at which a directional derivative is negative."""
    if not has_sharp_values(flat):
        return jnp.array(False)
    return sharp_descent(judged_point(flat, report), report, needed).slopes_down


def _checked_by_values(
    flat: Flat, report: Report, shape: Curvature, needed: Array | bool
) -> Curvature:
    """On a kink the Hessian is that of one side, or of the rounding. The values overrule it."""
    found = sharp_descent(flat, report, jnp.asarray(needed) & (report.error < 1))
    kind, players = shape.kind, shape.players
    if players is None:
        peak = (kind == MAXIMUM) | (kind == SADDLE)
        cases = [found.falls & peak, found.falls, found.isolated]
        kind = jnp.select(cases, [kind, SADDLE, MINIMUM], kind)
    else:
        costs = lambda y: unilateral_costs(sharp(flat), y)
        gains = costs(flat.x) - costs(flat.x + found.move)
        players = jnp.where(found.falls & (gains >= gains.max()), SADDLE, players)
        kind = jnp.where(found.falls, NOT_NASH, kind)
    return Curvature(
        kind=kind,
        flat=shape.flat,
        descent=jnp.where(found.falls, found.move, shape.descent),
        players=players,
        off_a_kink=found.falls,
        slopes_down=found.slopes_down,
    )


@singledispatch
def classify(problem: Problem, flat: Flat, report: Report, needed: Array | bool) -> Curvature:
    """The kind of the KKT point `flat.x`, from derivatives alone. `problem` is `flat.problem`.

    A new class of problem gives its own rule with `@classify.register`. This one is for a
    minimisation: the second-order conditions (Nocedal and Wright 2006, section 12.5).
    """
    return _by_second_order(flat, report, needed)


def _by_second_order(flat: Flat, report: Report, needed: Array | bool) -> Curvature:
    signs = _hessian(flat, report, needed).second_order()
    return Curvature(kind=_kind(signs), flat=signs.singular, descent=_normalised(signs.descent))


@classify.register
def _(problem: QuadraticProgram, flat: Flat, report: Report, needed: Array | bool) -> Curvature:
    """If P is positive definite, a KKT point is the only minimum, and no eigenvalue is needed."""
    margin = machine_eps() ** 0.5 * jnp.diag(jnp.diag(problem.P))
    definite = jnp.isfinite(jnp.diag(cholesky(problem.P - margin))).all()
    unique = MINIMUM + jnp.zeros((), int), jnp.array(False), jnp.zeros_like(flat.x)
    # Under `vmap` a `cond` takes both branches, but a loop runs only if some row needs it.
    second_order = lambda _: (jnp.array(True), _by_second_order(flat, report, needed)[:3])
    return Curvature(*jax.lax.while_loop(lambda c: ~c[0], second_order, (definite, unique))[1])


@classify.register
def _(
    problem: VariationalInequality, flat: Flat, report: Report, needed: Array | bool
) -> Curvature:
    singular = _hessian(flat, report, needed).is_singular()
    return Curvature(kind=jnp.asarray(NONE), flat=singular, descent=jnp.zeros_like(flat.x))


@classify.register
def _(problem: EquilibriumCondition, flat: Flat, report: Report, needed: Array | bool) -> Curvature:
    """The stability of an equilibrium of a `System`."""
    modes = StabilityTest().modes(problem, flat, report)
    cases = {
        "unknown": ~modes.known,
        "stable": modes.decaying == flat.x.size,
        "saddle": (modes.growing > 0) & (modes.decaying > 0),
        "unstable": modes.growing > 0,
    }
    kind = jnp.select([*cases.values()], [*map(KINDS.index, cases)], KINDS.index("neutral"))
    return Curvature(kind=kind, flat=modes.singular, descent=jnp.zeros_like(flat.x))


@classify.register
def _(problem: Game, flat: Flat, report: Report, needed: Array | bool) -> Curvature:
    """Each player's second-order conditions, with the others' choices fixed."""
    hessian, parts = _hessian(flat, report, needed), positions(problem, flat.like)
    sizes = np.array([part.size for part in parts])
    players, descent = jnp.zeros(len(parts), int), jnp.zeros_like(flat.x)
    for size in np.unique(sizes):
        # Players with equally many variables are traced once.
        alike = np.flatnonzero(sizes == size)
        signs = jax.vmap(hessian.second_order)(np.stack([parts[i] for i in alike]))
        players = players.at[alike].set(jax.vmap(_kind)(signs))
        descent += jnp.sum(jnp.where(signs.has_descent[:, None], signs.descent, 0), 0)
    some = lambda kind: (players == kind).any()
    cases = [some(SADDLE) | some(MAXIMUM), some(UNKNOWN), some(DEGENERATE)]
    kind = jnp.select(cases, [NOT_NASH, UNKNOWN, DEGENERATE], NASH)
    singular = hessian.is_singular()
    return Curvature(kind=kind, flat=singular, descent=_normalised(descent), players=players)


def _hessian(
    flat: Flat, report: Report, needed: Array | bool
) -> ReducedHessian | MatrixFreeHessian:
    return (
        MatrixFreeHessian(flat, report, needed)
        if flat.matrix_free
        else ReducedHessian(flat, report)
    )


def _kind(signs: SecondOrder) -> Array:
    cases = [signs.positive_definite, ~signs.known, ~signs.has_descent, signs.negative_definite]
    return jnp.select(cases, [MINIMUM, UNKNOWN, DEGENERATE, MAXIMUM], SADDLE)


def _normalised(direction: Vector) -> Vector:
    direction = ratio(direction, largest(direction))  # So that its squares cannot overflow.
    return ratio(direction, jnp.linalg.norm(direction))
