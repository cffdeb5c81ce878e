"""Which networks to run when the user names none."""

from jaxtyping import PyTree

from ..problems._check import check_problem
from ..problems._flat import Flat
from ..problems._kinks import has_affine_equalities, has_kinks
from ..problems._problem import Problem
from ..problems._quadratic import QuadraticProgram
from ._augmented_lagrangian import AugmentedLagrangian
from ._base import AbstractNetwork
from ._complementarity_newton import ComplementarityNewton
from ._fischer_burmeister import FischerBurmeister
from ._gradient_projection import GradientProjection
from ._kennedy_chua import KennedyChua
from ._kkt_merit import KKTMerit
from ._lagrange import Lagrange
from ._primal_dual import PrimalDual
from ._projection_network import ProjectionNetwork
from ._squared_multiplier import SquaredMultiplier
from ._subgradient_inclusion import SubgradientInclusion
from ._zeroing import Zeroing


def default_network(problem: Problem, x0: PyTree) -> AbstractNetwork:
    """The network for a study."""
    check_problem(problem, x0)
    if problem.time_varying:
        return Zeroing(problem)
    if has_kinks(flat := Flat(problem, x0)) and has_affine_equalities(flat):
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
