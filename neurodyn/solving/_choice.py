"""Which networks to run when the user names none."""

from typing import NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from .._types import Real
from ..integrate import current
from ..networks import (
    AbstractNetwork,
    Allocation,
    AugmentedLagrangian,
    BarrierNewton,
    ComplementarityNewton,
    Consensus,
    Extragradient,
    FischerBurmeister,
    ForwardBackwardForward,
    GradientProjection,
    KennedyChua,
    KKTMerit,
    Lagrange,
    LocallyCompetitive,
    PrimalDual,
    ProjectionNetwork,
    ProximalFlow,
    Splitting,
    SquaredMultiplier,
    SubgradientInclusion,
    Zeroing,
)
from ..numerics import norm, positive_or
from ..problems import (
    MAX_DENSE,
    MAX_VARIABLES,
    Flat,
    Problem,
    QuadraticProgram,
    ResourceProblem,
    SumProblem,
    check_problem,
    has_kinks,
)

# `solve` follows this network's flow on a QP, in the Newton steps of `_newton_path.py`.
QP_NETWORK = ComplementarityNewton
SMOOTH_NETWORK = BarrierNewton
# αL at the start of a study, small because the Lipschitz constant L may be larger elsewhere.
_ALPHA_L = 0.3


def is_split(problem: Problem) -> bool:
    """Whether `solve` runs it as a splitting, since its other methods need descent, or a matrix."""
    large = isinstance(problem, ResourceProblem) and problem.default_start().size > MAX_VARIABLES
    return large or problem.can_rotate or problem.regularizer is not None


def split_network(problem: Problem, alpha: Real = 1.0) -> AbstractNetwork:
    """Multipliers, like an operator, may rotate, and then only the extragradient converges."""
    descends = not problem.can_rotate and problem.eq is None and problem.ineq is None
    return (ProximalFlow if descends else Extragradient)(problem, alpha=alpha)


@eqx.filter_jit
def _cautious_step(problem: Problem, x0: PyTree) -> Array:
    check_problem(problem, x0, dense=False)
    split = Splitting(problem, Splitting.start(problem, x0))
    lipschitz = norm(jax.linearize(split.operator, split.inside(split.z))[1], split.z)
    return _ALPHA_L / positive_or(lipschitz, 1)


def default_network(problem: Problem, x0: PyTree) -> AbstractNetwork:
    """The network for a study."""
    if is_split(problem):
        return split_network(problem, _cautious_step(current(problem, x0), x0))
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


def agent_network(problem: SumProblem | ResourceProblem, graph: object) -> AbstractNetwork:
    if isinstance(problem, ResourceProblem):
        return Allocation(problem, graph)
    return Consensus(problem, graph)


def rivals(problem: Problem, x0: PyTree) -> list[AbstractNetwork]:
    """The networks for a comparison."""
    if is_split(problem):
        alpha = _cautious_step(current(problem, x0), x0)
        plain = problem.eq is None and problem.ineq is None
        found: list[AbstractNetwork] = []
        if problem.regularizer is not None and plain:
            found = [ProximalFlow(problem, alpha=alpha), LocallyCompetitive(problem)]
        elif problem.regularizer is None:
            found = [ProjectionNetwork(problem, alpha=alpha)] if plain else []
            small = sum(leaf.size for leaf in jax.tree.leaves(x0)) <= MAX_DENSE
            found += [PrimalDual(problem), ComplementarityNewton(problem)] if small else []
        return found + [
            cls(problem, alpha=alpha) for cls in (Extragradient, ForwardBackwardForward)
        ]
    older = (FischerBurmeister, KennedyChua, Lagrange, SquaredMultiplier, PrimalDual, KKTMerit)
    return [cls(problem) for cls in (*older, AugmentedLagrangian, ComplementarityNewton)]


class FlowMethod(NamedTuple):
    """Which network runs on the scaled problem."""

    kinks: bool
    inclusion: bool
    """Whether it is `SubgradientInclusion`, which smooths the kinks itself but needs affine
    equalities. Otherwise it is `AugmentedLagrangian`."""

    @staticmethod
    def of(flat: Flat) -> "FlowMethod":
        kinks = has_kinks(flat)
        return FlowMethod(kinks=kinks, inclusion=kinks and flat.has_affine_equalities())

    @property
    def name(self) -> str:
        return (SubgradientInclusion if self.inclusion else AugmentedLagrangian).__name__

    def network(self, problem: Problem, rho: Array, width: Array | None) -> AbstractNetwork:
        if not self.inclusion:
            return AugmentedLagrangian(problem, rho, 1.0)
        assert width is not None
        return SubgradientInclusion(problem, smoothing=0.0, epsilon=width)
