"""Which network to study when the user names none."""

from jaxtyping import PyTree

from ..problems._problem import Problem
from ._base import AbstractNetwork
from ._gradient_projection import GradientProjection
from ._projection_network import ProjectionNetwork


def default_network(problem: Problem, x0: PyTree) -> AbstractNetwork:
    if problem.eq is None and problem.ineq is None and problem.bounds is not None:
        return ProjectionNetwork(problem)
    return GradientProjection(problem)
