"""The distributed proportional–integral flow of Wang and Elia (2010)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..problems import SumProblem
from ..toolkit import Graph, Splitting, optional, scalar_gain, setting
from ._base import AbstractNetwork, State


class Consensus(AbstractNetwork):
    """Agents on a graph who agree on a minimum (Wang and Elia; Gharesifard and Cortés).

        ẋᵢ = Proj(xᵢ − ∇fᵢ(xᵢ) − κ(Mx)ᵢ − ι(Mz)ᵢ) − xᵢ,    żᵢ = ι(Mx)ᵢ

    M is the graph's Laplacian, and Proj keeps to any bounds. The state is `State(x, z=)`, with a
    row of each for each agent. All start at x₀; for other starts, pass such a `State`. The output
    is the agents' mean, and success needs each of them to be within the tolerance of it. For convex
    fᵢ the energy is `toolkit.gap_energy`.

    Args:
        problem: A `SumProblem`.
        graph: An adjacency matrix, dense or sparse, or a networkx graph. It must be connected.
        gain: κ.
        integral: ι. At 0 the agents never quite agree.
    """

    problem: SumProblem
    gain: Array
    integral: Array = optional()
    graph: Graph = setting()
    matrix_free: ClassVar[bool] = True

    def __init__(
        self, problem: SumProblem, graph: object, gain: ArrayLike = 1.0, integral: ArrayLike = 1.0
    ) -> None:
        if not isinstance(problem, SumProblem):
            raise ValueError(
                f"Consensus needs a SumProblem, and got a {type(problem).__name__}. State it as "
                "SumProblem(local, data), or use Allocation for a ResourceProblem."
            )
        self.problem, self.graph = problem, Graph(graph, problem.agents)
        self.gain = scalar_gain(gain, "gain")
        self.integral = scalar_gain(integral, "integral", or_zero=True)

    def init(self, x0: PyTree) -> State:
        each = lambda x: jnp.broadcast_to(x, (self.problem.agents, *x.shape))
        x = jax.tree.map(each, super().init(x0))
        return State(x, z=jax.tree.map(jnp.zeros_like, x))

    def _operator(self, state: State) -> State:
        Mx, Mz = self.graph.laplacian((state.x, state.z))
        total = lambda gradient, Mx, Mz: gradient + self.gain * Mx + self.integral * Mz
        x = jax.tree.map(total, self.problem.gradients(state.x), Mx, Mz)
        return State(x, z=jax.tree.map(lambda Mx: -self.integral * Mx, Mx))

    def _split(self, state: State) -> Splitting:
        return Splitting(self.problem, state, self._operator, copies=True)

    def __call__(self, t: ArrayLike, state: State, args: PyTree = None) -> State:
        s = self._split(state)
        return s.state(s.forward(1.0))

    def copies(self, state: State) -> PyTree:
        return state.x

    def output(self, state: State) -> PyTree:
        # About the first agent, so that agents who agree give their x to the last digit.
        return jax.tree.map(lambda x: x[0] + jnp.mean(x - x[:1], 0), state.x)

    def lyapunov(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return self._split(state).energy(1.0, equilibrium)

    def lyapunov_applies(self, t: ArrayLike, state: State, equilibrium: PyTree = None) -> Array:
        return self._split(state).energy_applies(1.0, equilibrium)

    def restrict(self, state: State) -> State:
        return self._split(state).restricted()

    def advice(self, status: str) -> str:
        if status in ("max steps", "unfinished"):
            return "Agents are slow to agree on a long, thin graph. Add edges, or raise the gains."
        return "Consensus is sure to converge only if each cost is convex." * (status == "diverged")
