"""Derivatives of a solution, by the implicit function theorem: dy = −(∂F/∂y)⁻¹ ∂F/∂θ dθ.

F(y, θ) = 0 are the equations of `_kkt_equations.py`, and θ is the problem's data. A derivative that
does not exist, or cannot be computed accurately, is NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..integrate import Outcome, Status
from ..networks import AbstractNetwork
from ..numerics import constant, differentiated_part, undefined_where
from ..problems import Flat, Game, Multipliers, Problem, Vector
from ..problems.optimality import typical_size
from ._dense_derivative import DenseJacobianSolver
from ._driver import iterate
from ._kkt_equations import KKTEquations, first_point
from ._matrix_free_derivative import KrylovJacobianSolver
from ._polish import AbstractJacobianSolver, Polish, Polished, is_discontinuous
from ._solve_qp import qp_kernel

# A root further from the solution than this fraction of a length scale is another KKT point.
_MAX_DISTANCE = 0.1

Subject = AbstractNetwork | Problem


class Answer(NamedTuple):
    """The parts of a solution that have derivatives."""

    x: Vector
    multipliers: Multipliers
    objective: Array
    costs: Array | None


class Found(NamedTuple):
    end: Outcome
    kink_width: Array | None
    """The width over which kinks were smoothed."""


def costs_at(flat: Flat, x: Vector) -> Array | None:
    """In a game, each player's cost."""
    if not isinstance(game := flat.problem, Game):
        return None
    cost = lambda player: game.operator.cost(player, flat.unravel(x), *flat.args)
    return jnp.stack([cost(player) for player in range(len(game.costs))])


def _jacobian_solver(flat: Flat) -> AbstractJacobianSolver:
    return KrylovJacobianSolver() if flat.matrix_free else DenseJacobianSolver()


@eqx.filter_custom_jvp
def differentiable(
    subject: Subject, answer: Answer, found: Found, *, view: Callable[[Subject, Outcome], Flat]
) -> Answer:
    """`answer`, as a function of the data in `subject`. `view(subject, end)` is the problem.

    After a failure the derivative is zero, so that a batch's gradient stays finite.
    """
    return answer


@differentiable.def_jvp
def _(
    primals: tuple[Subject, Answer, Found],
    tangents: tuple[PyTree, PyTree, PyTree],
    *,
    view: Callable[[Subject, Outcome], Flat],
) -> tuple[Answer, Answer]:
    subject, (answer, found) = primals[0], constant(primals[1:])
    report, solved, n = found.end.report, found.end.status == Status.SOLVED, answer.x.size
    step = None if report.prox_point is None else report.prox_point.step
    equations_of = lambda subject: KKTEquations(view(subject, found.end).moved_to(answer.x), step)

    equations = equations_of(constant(subject))
    solver = _jacobian_solver(equations.flat)

    def polish() -> tuple[Polished, Array]:
        first = first_point(equations.flat, report, found.kink_width)
        best = iterate(Polish(equations, solver, first, needed=solved)).best
        radius = _MAX_DISTANCE * jnp.maximum(report.lengths, typical_size(answer.x))
        unknown = best.unknown | solver.undetermined(equations, best)
        unknown |= ~(jnp.abs(equations.variables(best.at)[0] - answer.x) <= radius).all()
        return best, unknown | is_discontinuous(equations, best.at)

    polished, unknown = qp_kernel(subject, polish)
    at = polished.at
    varied, fixed = differentiated_part(subject, tangents[0])

    def results(varied: Subject) -> Answer:
        equations = equations_of(eqx.combine(varied, fixed))
        y = solver.root(equations, polished, solved)
        x, multipliers, value = equations.results(at._replace(y=y))
        costs = costs_at(equations.flat, x)
        return Answer(x=x, multipliers=multipliers, objective=value, costs=costs)

    if_solved = lambda tree: jax.tree.map(lambda a: jnp.where(solved, a, 0), tree)
    derivatives = jax.jvp(results, (varied,), (if_solved(tangents[0]),))[1]
    of_x, of_w, m = unknown[:n], unknown[n:], equations.flat.n_eq
    of_bounds = unknown.any() & (at.active[-n:] != 0)
    undefined = Answer(
        x=of_x,
        multipliers=Multipliers(eq=of_w[:m], ineq=of_w[m:], bound=of_bounds),
        objective=jnp.array(False),
        costs=None if answer.costs is None else of_x.any(),
    )
    derivatives = if_solved(jax.tree.map(undefined_where, undefined, derivatives))
    return differentiable(*primals, view=view), derivatives
