"""Which networks to run when the user names none."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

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
    State,
    SubgradientInclusion,
    Zeroing,
)
from ..numerics import norm
from ..problems import (
    MAX_VARIABLES,
    MOST_DENSE,
    Flat,
    Problem,
    QuadraticProgram,
    ResourceProblem,
    SumProblem,
    Vector,
    check_problem,
    has_kinks,
)
from ._survey import kink_size

# `solve` follows this network's flow on a QP, in the long steps of `_newton_path.py`.
QP_NETWORK = ComplementarityNewton
# The first width of a rounded kink, on a problem whose values have been scaled to about 1.
_FIRST_WIDTH = 0.1
# It is wider if the start would not feel the kinks even at this many times that.
_UNFELT = 100
# αL at the start, for a study. It leaves room for the operator to be steeper elsewhere.
_CAUTIOUS = 0.3


class Method(NamedTuple):
    """The network with which `solve` runs any other problem, once that is scaled."""

    kinks: bool
    inclusion: bool
    """Whether the network rounds the kinks itself, which it can if the equalities are affine."""
    long_steps: bool
    """Whether it is `BarrierNewton`, in the steps of `_barrier_step.py`, with no diffrax solver."""

    @staticmethod
    def of(flat: Flat, solver: Any) -> "Method":
        kinks = has_kinks(flat)
        return Method(kinks, kinks and flat.has_affine_equalities(), solver is None and not kinks)

    @property
    def name(self) -> str:
        integrated = SubgradientInclusion if self.inclusion else AugmentedLagrangian
        return (BarrierNewton if self.long_steps else integrated).__name__

    def first_width(self, flat: Flat) -> Array | None:
        if not self.kinks:
            return None
        return jnp.maximum(kink_size(flat, _FIRST_WIDTH) / _UNFELT, _FIRST_WIDTH)

    def network(self, scaled: Problem, rho: Array, width: Array | None) -> AbstractNetwork:
        if self.inclusion:
            return SubgradientInclusion(scaled, smoothing=0.0, epsilon=width)
        return AugmentedLagrangian(scaled, rho, 1.0)

    def first_state(self, z: Vector, flat: Flat) -> State:
        if self.inclusion:
            return State(z, weight=jnp.ones(()))
        return State(z, lam=jnp.zeros(flat.m), u=jnp.zeros(flat.p))


def is_split(problem: Problem) -> bool:
    """Whether `solve` runs it as a splitting, since its other methods need f, or a matrix."""
    crowded = isinstance(problem, ResourceProblem) and problem.default_start().size > MAX_VARIABLES
    return crowded or not problem.has_objective or problem.regularizer is not None


def split_network(problem: Problem, alpha: Any = 1.0) -> AbstractNetwork:
    """Multipliers, like an operator, may rotate, and then only the extragradient converges."""
    descends = problem.has_objective and problem.eq is None and problem.ineq is None
    return (ProximalFlow if descends else Extragradient)(problem, alpha=alpha)


@eqx.filter_jit
def _cautious_step(problem: Problem, x0: PyTree) -> Array:
    check_problem(problem, x0, dense=False)
    split = Splitting(problem, Splitting.start(problem, x0))
    steepest = norm(jax.linearize(split.operator, split.inside(split.z))[1], split.z)
    return _CAUTIOUS / jnp.where((steepest > 0) & (steepest < jnp.inf), steepest, 1)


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


def agent_network(problem: SumProblem | ResourceProblem, graph: Any) -> AbstractNetwork:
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
            small = sum(leaf.size for leaf in jax.tree.leaves(x0)) <= MOST_DENSE
            found += [PrimalDual(problem), ComplementarityNewton(problem)] if small else []
        return found + [
            cls(problem, alpha=alpha) for cls in (Extragradient, ForwardBackwardForward)
        ]
    older = (FischerBurmeister, KennedyChua, Lagrange, SquaredMultiplier, PrimalDual, KKTMerit)
    return [cls(problem) for cls in (*older, AugmentedLagrangian, ComplementarityNewton)]
