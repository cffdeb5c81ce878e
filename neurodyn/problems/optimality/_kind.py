"""Which kind of KKT point it is, for each kind of problem."""

from functools import singledispatch
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...numerics import largest, ratio
from .._equilibria import Game, VariationalInequality, positions
from .._flat import Flat, Vector
from .._kinks import has_sharp_values, sharp
from .._problem import Problem
from ._curvature import Reduced, Shape
from ._kkt import Report, judged_point
from ._probed_curvature import ProbedCurvature
from ._sharp_descent import own_costs, sharp_descent

# Results hold these numbers, so only ever append.
KINDS = ("minimum", "saddle", "maximum", "degenerate", "unknown", "none", "nash", "not nash")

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
    flat: Array
    """Whether it may lie on a curve of others, as it can if some tangent has no curvature."""
    descent: Vector
    """A unit tangent along which the Lagrangian, or a player's, curves down; or zero."""
    players: Array | None = None
    """In a game, the kind of each player's own choice, with the others' held."""
    off_a_kink: Array | bool = False
    """Whether `descent` is instead the whole move from a kink to a lower point."""
    slopes_down: Array | bool = False
    """Whether a one-sided slope leads down, so that it is no KKT point after all."""


def curvature(flat: Flat, report: Report, needed: Array | bool = True) -> Curvature:
    """With no matrix the search is dear, so it is made only if `needed`."""
    flat = judged_point(flat, report)
    shape = classify(flat.problem, flat, report, needed)
    return _checked_by_values(flat, report, shape, needed) if has_sharp_values(flat) else shape


def slopes_down(flat: Flat, report: Report, needed: Array) -> Array:
    """Whether the point is on a kink from which a one-sided slope leads down."""
    if not has_sharp_values(flat):
        return jnp.array(False)
    return sharp_descent(judged_point(flat, report), report, needed).slopes_down


def _checked_by_values(
    flat: Flat, report: Report, shape: Curvature, needed: Array | bool
) -> Curvature:
    """On a kink the Hessian is one side's, or the rounding's. The sharp values overrule it."""
    found = sharp_descent(flat, report, jnp.asarray(needed) & (report.error < 1))
    kind, players = shape.kind, shape.players
    if players is None:
        peak = (kind == MAXIMUM) | (kind == SADDLE)
        cases = [found.falls & peak, found.falls, found.isolated]
        kind = jnp.select(cases, [kind, SADDLE, MINIMUM], kind)
    else:
        gains = own_costs(sharp(flat), flat.x) - own_costs(sharp(flat), flat.x + found.way)
        players = jnp.where(found.falls & (gains >= gains.max()), SADDLE, players)
        kind = jnp.where(found.falls, NOT_NASH, kind)
    descent = jnp.where(found.falls, found.way, shape.descent)
    return Curvature(kind, shape.flat, descent, players, found.falls, found.slopes_down)


@singledispatch
def classify(problem: Problem, flat: Flat, report: Report, needed: Array | bool) -> Curvature:
    """The kind of the KKT point `flat.x`, from derivatives alone. `problem` is `flat.problem`.

    A new class of problem gives its own rule with `@classify.register`. This one is for a
    minimisation: the second-order conditions (Nocedal and Wright 2006, section 12.5).
    """
    shape = _second_order(flat, report, needed).shape()
    return Curvature(kind=_kind(shape), flat=shape.flat, descent=_unit(shape.descent))


@classify.register
def _(
    problem: VariationalInequality, flat: Flat, report: Report, needed: Array | bool
) -> Curvature:
    singular = _second_order(flat, report, needed).is_singular()
    return Curvature(kind=jnp.asarray(NONE), flat=singular, descent=jnp.zeros_like(flat.x))


@classify.register
def _(problem: Game, flat: Flat, report: Report, needed: Array | bool) -> Curvature:
    """Each player's second-order conditions, with the others' choices fixed."""
    local, parts = _second_order(flat, report, needed), positions(problem, flat.like)
    sizes = np.array([part.size for part in parts])
    players, descent = jnp.zeros(len(parts), int), jnp.zeros_like(flat.x)
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        shapes = jax.vmap(local.shape)(np.stack([parts[i] for i in alike]))
        players = players.at[alike].set(jax.vmap(_kind)(shapes))
        descent += jnp.sum(jnp.where(shapes.falls[:, None], shapes.descent, 0), 0)
    some = lambda kind: (players == kind).any()
    cases = [some(SADDLE) | some(MAXIMUM), some(UNKNOWN), some(DEGENERATE)]
    kind = jnp.select(cases, [NOT_NASH, UNKNOWN, DEGENERATE], NASH)
    return Curvature(kind, local.is_singular(), _unit(descent), players)


def _second_order(flat: Flat, report: Report, needed: Array | bool) -> Reduced | ProbedCurvature:
    return ProbedCurvature(flat, report, needed) if flat.probed else Reduced(flat, report)


def _kind(shape: Shape) -> Array:
    cases = [shape.rises, ~shape.told, ~shape.falls, shape.falls_everywhere]
    return jnp.select(cases, [MINIMUM, UNKNOWN, DEGENERATE, MAXIMUM], SADDLE)


def _unit(way: Vector) -> Vector:
    way = ratio(way, largest(way))
    return ratio(way, jnp.linalg.norm(way))
