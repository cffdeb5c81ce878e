"""The equilibria of a plain ODE, stated as a problem so that the same test can find them."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..compiler import reaches_output
from ..numerics import float_leaves, float_type
from ._equilibria import VariationalInequality
from ._functions import AbstractBuiltIn, as_pytree, call, traced


class _NegatedField(AbstractBuiltIn):
    """The operator −field(t, ·, args). With this sign, a gradient flow has the operator ∇f."""

    field: Callable
    t: Array | None = None
    """None stands for 0."""

    def velocity(self, t: ArrayLike, y: PyTree, args: PyTree) -> PyTree:
        velocity = call(self.field, jnp.asarray(t, float_type()), y, args)
        listed = isinstance(velocity, list | tuple) and hasattr(y, "shape")
        return jnp.asarray(velocity) if listed else velocity

    def __call__(self, y: PyTree, args: PyTree) -> PyTree:
        return jax.tree.map(jnp.negative, self.velocity(0 if self.t is None else self.t, y, args))

    def traced(self, y: PyTree, args: PyTree) -> "_NegatedField":
        return _NegatedField(traced(self.field, np.zeros((), float_type()), y, args))


class EquilibriumCondition(VariationalInequality):
    """Find y with field(t, y, args) = 0: a variational inequality with no constraints."""

    operator: _NegatedField
    has_common_scale: ClassVar[bool] = False

    def __init__(self, field: Callable, args: PyTree) -> None:
        super().__init__(_NegatedField(as_pytree(field, "field")))
        # As in diffrax, `args` is one argument, and Python's integers in it are not traced.
        self.args = (float_leaves(args),)

    def at_time(self, t: ArrayLike) -> "EquilibriumCondition":
        frozen = _NegatedField(self.operator.field, jnp.asarray(t, float_type()))
        return eqx.tree_at(lambda problem: problem.operator, self, frozen)

    def jacobian_reads_time(self, y: PyTree) -> bool:
        """If so, its eigenvalues give neither stability nor a rate (Markus and Yamabe, 1960)."""

        def product(t: Array) -> PyTree:
            value, vjp = jax.vjp(lambda y: self.operator.velocity(t, y, self.args[0]), y)
            return vjp(jax.tree.map(jnp.ones_like, value))

        return reaches_output(jax.make_jaxpr(product)(jnp.zeros(())), [True])
