"""The base class of regularisers."""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree


class AbstractRegularizer(eqx.Module):
    """A convex term r(x), known by its value and its proximal map.

    A subclass defines `__call__` and `prox` with `jax.numpy`. Its arrays are data, like `args`:
    new numbers do not recompile, and answers can be differentiated with respect to them.

    Attributes:
        separable: Whether r is a sum of terms in one variable each. Only then may the problem
            have bounds too, and `prox` must take a step that is shaped like x.
    """

    separable: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, x: PyTree) -> Array:
        """r(x), which is infinite outside its domain."""

    @abc.abstractmethod
    def prox(self, v: PyTree, step: PyTree = 1.0) -> PyTree:
        """The x that minimises step·r(x) + ½‖x − v‖²."""

    def violation(self, x: PyTree) -> Array:
        """How far x is outside the domain of r, for `Solution.violation`."""
        return jnp.zeros(())
