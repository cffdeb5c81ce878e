"""The rounding error of a function's value, estimated by Monte Carlo arithmetic (Parker, 1997).

The function is evaluated a second time, with the result v of each operation replaced by v(1 + kεξ).
Here ε is the machine epsilon, k is `_ULPS`, and ξ is a fixed irregular sequence with ½ ≤ |ξ| ≤ 1.
The estimate is the change in the function's value, divided by k.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from ..numerics import ClosedJaxpr, machine_eps, probe_direction
from ._interpreter import bind, callee, interpret, merged, selected
from .linking import EXTERNAL, transformed

# The perturbation, in units of the last place. A smaller one could itself be rounded away.
_ULPS = 8
# These only move values, and add no error.
_EXACT = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "neg"}


def rounding_error(fn: Callable[[Array], Array], x: Array) -> Array:
    """The order of magnitude of the rounding error in each entry of `fn(x)`.

    What does not depend on x is left exact, since its error is the same at every x.
    """
    closed = jax.make_jaxpr(fn)(x)
    evaluate = lambda size: _Perturbation(size).evaluate(closed, x)
    exact, moved = jax.lax.map(evaluate, jnp.array([0, _ULPS * machine_eps()], x.dtype))
    return jnp.nan_to_num(jnp.abs(moved - exact) / _ULPS, posinf=0)


class _Value(NamedTuple):
    array: Array
    varies: bool = False
    """Whether it depends on x."""


class _Perturbation:
    """The interpreter's rule, with `size` for kε."""

    def __init__(self, size: Array) -> None:
        self.size, self._count = size, itertools.count()

    def perturbed(self, value: Array) -> Array:
        if not jnp.issubdtype(value.dtype, jnp.floating):
            return value
        index = next(self._count)
        weights = jnp.resize(probe_direction(index + 7)[index:], value.shape)
        return (value * (1 + (-1) ** index * self.size * weights)).astype(value.dtype)

    def evaluate(self, closed: ClosedJaxpr, x: Array) -> Array:
        return interpret(closed, [_Value(self.perturbed(x), True)], self.rule, _Value)[0].array

    def rule(self, eqn: JaxprEqn, inputs: list[_Value]) -> Sequence[_Value]:
        arrays, flags = [v.array for v in inputs], [v.varies for v in inputs]
        if not any(flags):
            return list(map(_Value, bind(eqn, arrays)))
        if (body := callee(eqn)) is not None:
            return interpret(body, inputs, self.rule, _Value)
        if eqn.primitive is EXTERNAL:
            varied, fixed = selected(arrays, flags), selected(arrays, flags, False)
            call = jax.make_jaxpr(lambda *own: bind(eqn, merged(flags, own, fixed)))(*varied)
            values = transformed(_perturbed_inside, call, varied, self.size)
        elif eqn.primitive.name in _EXACT:
            values = bind(eqn, arrays)
        else:
            values = map(self.perturbed, bind(eqn, arrays))
        return [_Value(value, True) for value in values]


def _perturbed_inside(closed: ClosedJaxpr, args: Sequence[Array], size: Array) -> list[Array]:
    inputs = [_Value(arg, True) for arg in args]
    return [value.array for value in interpret(closed, inputs, _Perturbation(size).rule, _Value)]
