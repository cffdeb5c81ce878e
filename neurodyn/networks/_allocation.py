"""The distributed resource allocation flow of Yi, Hong and Liu (2016)."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..problems import ResourceProblem
from ..toolkit import Flat, Graph, Multipliers, Splitting, scalar_gain, setting
from ._base import AbstractNetwork, State


class Allocation(AbstractNetwork):
    """Agents who share out a resource by agreeing on its price (Yi, Hong and Liu).

        ẋᵢ = κ(Proj(xᵢ − ∇fᵢ + λᵢ) − xᵢ)
        λ̇ᵢ = κ(total/N − xᵢ − (Mλ)ᵢ − (Mz)ᵢ),    żᵢ = κ(Mλ)ᵢ

    M is the graph's Laplacian, and Proj keeps to agent i's bounds. The state is
    `State(x, lam=, z=)`, where λᵢ is agent i's estimate of the price. The start need not add up to
    the total. It converges for strictly convex fᵢ, and the energy is `toolkit.gap_energy`.

    Args:
        problem: A `ResourceProblem` with N agents.
        graph: An adjacency matrix, dense or sparse, or a networkx graph. It must be connected.
        gain: κ.
    """

    problem: ResourceProblem
    gain: Array
    graph: Graph = setting()
    matrix_free: ClassVar[bool] = True

    def __init__(self, problem: ResourceProblem, graph: object, gain: ArrayLike = 1.0) -> None:
        if not isinstance(problem, ResourceProblem):
            raise ValueError(
                f"Allocation needs a ResourceProblem, and got a {type(problem).__name__}. State it "
                "as ResourceProblem(local, data, total), or use Consensus for a SumProblem."
            )
        self.problem, self.graph = problem, Graph(graph, problem.agents)
        self.gain = scalar_gain(gain, "gain")

    def init(self, x0: PyTree) -> State:
        x0 = super().init(x0)
        return State(x0, lam=jnp.zeros_like(x0), z=jnp.zeros_like(x0))

    def _operator(self, state: State) -> State:
        flat, share = Flat(self.problem, state.x), self.problem.total / self.problem.agents
        gradient = flat.unravel(flat.gradient(flat.x))
        M_lam, M_z = self.graph.laplacian((state.lam, state.z))
        surplus = state.x - jnp.broadcast_to(share, state.x.shape)
        return State(gradient - state.lam, lam=surplus + M_lam + M_z, z=-M_lam)

    def _split(self, state: State) -> Splitting:
        return Splitting(self.problem, state, self._operator)

    def __call__(self, t: ArrayLike, state: State, args: PyTree = None) -> State:
        s = self._split(state)
        return s.state(self.gain * s.forward(1.0))

    def lyapunov(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return self._split(state).energy(1.0, equilibrium)

    def lyapunov_applies(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return self._split(state).energy_applies(1.0, equilibrium)

    def restrict(self, state: State) -> State:
        return self._split(state).restricted()

    def multipliers(self, t: ArrayLike, state: State) -> Multipliers:
        price = jnp.mean(state.lam, 0).ravel()
        bound = self._split(state).multipliers(1.0).bound
        return Multipliers(eq=-price, ineq=price[:0], bound=bound)

    def advice(self, status: str) -> str:
        if status in ("max steps", "unfinished", "orbiting"):
            return (
                "Allocation is slow, or orbits, if the costs are nearly linear. Try solve(problem)."
            )
        return "Check that the bounds allow the total." * (status in ("infeasible", "diverged"))
