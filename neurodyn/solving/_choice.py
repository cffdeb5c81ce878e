"""Which networks to run when the user names none."""

from jaxtyping import PyTree

from ..networks._augmented_lagrangian import AugmentedLagrangian
from ..networks._base import AbstractNetwork
from ..networks._complementarity_newton import ComplementarityNewton
from ..networks._fischer_burmeister import FischerBurmeister
from ..networks._gradient_projection import GradientProjection
from ..networks._kennedy_chua import KennedyChua
from ..networks._kkt_merit import KKTMerit
from ..networks._lagrange import Lagrange
from ..networks._primal_dual import PrimalDual
from ..networks._projection_network import ProjectionNetwork
from ..networks._squared_multiplier import SquaredMultiplier
from ..networks._subgradient_inclusion import SubgradientInclusion
from ..networks._zeroing import Zeroing
from ..problems._check import check_problem
from ..problems._flat import Flat
from ..problems._kinks import has_kinks
from ..problems._problem import Problem
from ..problems._quadratic import QuadraticProgram


def default_network(problem: Problem, x0: PyTree) -> AbstractNetwork:
    """The network for a study."""
    check_problem(problem, x0)
    if problem.time_varying:
        return Zeroing(problem)
    if has_kinks(flat := Flat(problem, x0)) and flat.has_affine_equalities():
        return SubgradientInclusion(problem)
    if problem.eq is None and problem.ineq is None and problem.bounds is not None:
        return ProjectionNetwork(problem)
    if (
        isinstance(problem, QuadraticProgram)
        or problem.ineq is not None
        or problem.bounds is not None
    ):
        return AugmentedLagrangian(problem)
    return GradientProjection(problem)


def rivals(problem: Problem) -> list[AbstractNetwork]:
    """The networks for a comparison."""
    older = (FischerBurmeister, KennedyChua, Lagrange, SquaredMultiplier, PrimalDual, KKTMerit)
    return [cls(problem) for cls in (*older, AugmentedLagrangian, ComplementarityNewton)]
