"""The solver for a network that the user chose: integrate it as it is, once."""

import dataclasses

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..integrate import first_state, run_network, settings_for_limit
from ..networks import AbstractNetwork
from ._driver import AbstractSolver, Attempt


@dataclasses.dataclass(frozen=True, eq=False)
class NetworkSolver(AbstractSolver[tuple[PyTree, Array]]):
    """Its state is the network's first state, and whether the network refuses that."""

    network: AbstractNetwork
    x0: PyTree
    tol: Array
    solver: diffrax.AbstractSolver | None
    restarts = False

    def init(self) -> tuple[tuple[PyTree, Array], Array]:
        return first_state(self.network, self.x0), jnp.int32(0)

    def step(
        self, state: tuple[PyTree, Array], budget: Array
    ) -> tuple[tuple[PyTree, Array], Attempt]:
        first, refused = state
        settings = settings_for_limit(self.network, first, self.tol, budget, self.solver)
        end = run_network(self.network, first, refused, settings)
        return state, Attempt(end, kink_width=self.network.kink_width(end.t))
