"""The base of every network that changes the motion of another."""

import abc
from typing import ClassVar

import equinox as eqx
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..problems import Flat, Multipliers
from ._base import AbstractNetwork


class AbstractWrapper(AbstractNetwork):
    """A network that is another one in every method that a subclass does not override.

    A subclass's `__init__` sets `network`, and `problem` to that network's problem.

    Attributes:
        network: The network inside.
    """

    network: AbstractNetwork
    # The network inside has already checked that it can take its problem.
    tracks_time: ClassVar[bool] = True
    proximal: ClassVar[bool] = True

    @property
    def integrator(self) -> str:
        return self.network.integrator

    @property
    def matrix_free(self) -> bool:
        return self.network.matrix_free

    @abc.abstractmethod
    def __call__(self, t: ArrayLike, state: PyTree, args: None = None) -> PyTree:
        """The derivative of the state, which is what a wrapper changes."""

    def init(self, x0: PyTree) -> PyTree:
        return self.network.init(x0)

    def output(self, state: PyTree) -> PyTree:
        return self.network.output(state)

    def copies(self, state: PyTree) -> PyTree:
        return self.network.copies(state)

    def lyapunov(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        return self.network.lyapunov(t, state, equilibrium)

    def lyapunov_applies(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        return self.network.lyapunov_applies(t, state, equilibrium)

    def lyapunov_margin(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        return self.network.lyapunov_margin(t, state, equilibrium)

    def kink_width(self, t: ArrayLike) -> Array | None:
        return self.network.kink_width(t)

    def restrict(self, state: PyTree) -> PyTree:
        return self.network.restrict(state)

    def along(self, states: PyTree) -> AbstractNetwork:
        fitted = self.network.along(states)
        return self if fitted is self.network else eqx.tree_at(lambda n: n.network, self, fitted)

    def multipliers(self, t: ArrayLike, state: PyTree) -> Multipliers | None:
        return self.network.multipliers(t, state)

    def predicted_rate(self, t: ArrayLike, start: PyTree, end: PyTree) -> Array:
        return self.network.predicted_rate(t, start, end)

    def overshoots(self, t: ArrayLike, state: PyTree) -> Array | None:
        return self.network.overshoots(t, state)

    def refuses(self, x0: PyTree) -> Array:
        return self.network.refuses(x0)

    def advice(self, status: str) -> str:
        return self.network.advice(status)

    def judged(self, t: ArrayLike, state: PyTree) -> tuple[Flat, Multipliers | None]:
        return self.network.judged(t, state)


def unwrapped(network: AbstractNetwork) -> AbstractNetwork:
    """The network inside all wrappers."""
    return unwrapped(network.network) if isinstance(network, AbstractWrapper) else network
