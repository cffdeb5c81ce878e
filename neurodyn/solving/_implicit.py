"""Derivatives of an answer, by the implicit function theorem: dy = −(∂F/∂y)⁻¹ ∂F/∂θ dθ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..integrate import Outcome, Status
from ..numerics import (
    Inverse,
    constant,
    differentiated_part,
    dot,
    inspected,
    largest,
    undefined_where,
)
from ..problems import Flat, Game, Multipliers, Vector
from ..problems.optimality import ordinary
from ._kkt_equations import KKTEquations, Point, first_point
from ._matrix_free_derivative import iterative_root, polish_without_matrix
from ._polish import is_on_a_jump, polish

# The weights of the steps of iterative refinement. The later ones take a running mean, which
# averages out the rounding of the products.
_REFINEMENT = (1, 1, 1 / 2, 1 / 3, 1 / 4, 1 / 5, 1 / 6)
# The equations have no solution if this fraction of their right side is outside their range.
_INCONSISTENT = 1e-2
# A root further from the answer than this fraction of a length is some other KKT point.
_FURTHEST = 0.1


class Answer(NamedTuple):
    x: Vector
    multipliers: Multipliers
    objective: Array
    costs: Array | None


class Found(NamedTuple):
    end: Outcome
    width: Array | None
    """That over which the kinks were rounded."""


def costs_at(flat: Flat, x: Vector) -> Array | None:
    if not isinstance(game := flat.problem, Game):
        return None
    cost = lambda player: game.operator.cost(player, flat.unravel(x), *flat.args)
    return jnp.stack([cost(player) for player in range(len(game.costs))])


@eqx.filter_custom_jvp
def differentiable(subject: Any, answer: Answer, found: Found, *, view: Callable) -> Answer:
    """`answer`, as a function of the data in `subject`. `view(subject, end)` is the problem.

    After a failure the derivative is zero, so that a batch's gradient stays finite.
    """
    return answer


@differentiable.def_jvp
def _(primals: tuple, tangents: tuple, *, view: Callable) -> tuple[Answer, Answer]:
    subject, (answer, found) = primals[0], constant(primals[1:])
    report, solved, n = found.end.report, found.end.status == Status.SOLVED, answer.x.size
    step = None if report.foot is None else report.foot.step
    posed = lambda subject: KKTEquations(view(subject, found.end).moved_to(answer.x), step)

    equations = posed(constant(subject))
    first = first_point(equations.flat, report, found.width)
    if equations.flat.probed:
        at, unknown = polish_without_matrix(equations, first, solved)
        root = lambda equations: iterative_root(equations, at, solved)
    else:
        at, inverse, unknown = polish(equations, first, solved)
        unknown |= inverse.undetermined & ~equations.unused(at)
        root = lambda equations: _refined_root(equations, at, inverse)
    reach = _FURTHEST * jnp.maximum(report.lengths, ordinary(answer.x))
    unknown |= ~(jnp.abs(equations.variables(at)[0] - answer.x) <= reach).all()
    unknown |= is_on_a_jump(equations, at)

    varied, fixed = differentiated_part(subject, tangents[0])

    def results(varied: Any) -> Answer:
        equations = posed(eqx.combine(varied, fixed))
        x, multipliers, value = equations.results(at._replace(y=root(equations)))
        return Answer(x, multipliers, value, costs_at(equations.flat, x))

    if_solved = lambda tree: jax.tree.map(lambda a: jnp.where(solved, a, 0), tree)
    slopes = jax.jvp(results, (varied,), (if_solved(tangents[0]),))[1]
    of_x, of_w, m = unknown[:n], unknown[n:], equations.flat.n_eq
    of_multipliers = Multipliers(of_w[:m], of_w[m:], unknown.any() & (at.held[-n:] != 0))
    of_costs = None if answer.costs is None else of_x.any()
    unknown = Answer(of_x, of_multipliers, jnp.array(False), of_costs)
    slopes = if_solved(jax.tree.map(undefined_where, unknown, slopes))
    return differentiable(*primals, view=view), slopes


def _refined_root(equations: KKTEquations, at: Point, inverse: Inverse) -> Vector:
    """`at.y`, with the derivatives of a root: those of Newton's iteration, with a fixed inverse.

    Differentiating the iteration gives iterative refinement, in either mode and to any order. Each
    residual comes from y and the data together, so that what cancels between them is not rounded.
    """

    def residual(y: Vector) -> Vector:
        return _zero_with_derivative_of(equations(at._replace(y=y)))

    def checked(b: Vector) -> Vector:
        """NaN if the change in the data leaves dependent constraints with no common solution."""
        outside = largest(dot(inverse.left_null, b))
        return jnp.where(outside > _INCONSISTENT * largest(inverse.scale * b), jnp.nan, b)

    first = at.y - inverse(inspected(residual(at.y), checked))
    step = lambda y, weight: (y - weight * inverse(residual(y)), None)
    return jax.lax.scan(step, first, jnp.array(_REFINEMENT, at.y.dtype))[0]


@jax.custom_jvp
def _zero_with_derivative_of(value: Vector) -> Vector:
    """Unlike value − stop_gradient(value), it is zero for NaN too, however XLA fuses it."""
    return jnp.zeros_like(value)


_zero_with_derivative_of.defjvp(lambda at, by: (_zero_with_derivative_of(*at), by[0]))
