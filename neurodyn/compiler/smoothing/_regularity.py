"""Counting the concave kinks of a function, such as that of −|x|.

A function with none is regular in the sense of Clarke (1983), §2.3: where 0 is a subgradient, no
directional derivative is negative. A convex kink becomes concave if its adjoint is negative, so one
reverse pass classifies all of them.
"""

import functools

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from ..._types import Real
from ._analysis import EquationPlan
from ._transform import Smoothing, ValuePair


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def _counted(convex: int, value: Array, counter: Array) -> Array:
    """The identity on `value`. The derivative by `counter` is the number of its concave entries.

    `convex` is 1 for a convex kink, −1 for a concave one, and 0 for an operation that has both.
    """
    return value


def _count(convex: int, counter: Array, adjoint: Array) -> tuple[Array, Array]:
    concave = convex * adjoint < 0 if convex else adjoint != 0
    return adjoint, jnp.sum(concave).astype(counter.dtype)


_counted.defvjp(lambda convex, value, counter: (value, counter), _count)


class CountingSmoothing(Smoothing):
    """A smoothing whose derivative by `counter` is the number of concave kinks."""

    def __init__(self, epsilon: Real, counter: Array) -> None:
        super().__init__(epsilon)
        self.counter = counter

    def smooth_kink(
        self, eqn: JaxprEqn, planned: EquationPlan, inputs: list[ValuePair]
    ) -> tuple[Array, None]:
        # A clip's two halves are counted apart, and a `clamp` has a kink of each kind.
        smooth, _ = super().smooth_kink(
            eqn, planned, [value._replace(half_clip=None) for value in inputs]
        )
        name = eqn.primitive.name
        convex = 0 if name == "clamp" else -1 if name.endswith("min") else 1
        return _counted(convex, smooth, self.counter), None
