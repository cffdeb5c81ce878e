"""The rounding error of a function's value, estimated by Monte Carlo arithmetic (Parker, 1997).

The function is evaluated a second time, with the result v of each operation replaced by v(1 + kεξ).
Here ε is the machine epsilon, k is `_ULPS`, and ξ is a fixed irregular sequence with ½ ≤ |ξ| ≤ 1.
The estimate is the change in the function's value, divided by k.
"""

import itertools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from ..numerics import machine_eps, probe_direction
from ._interpreter import bind, callee, interpret

# The perturbation, in units of the last place. A smaller one could itself be rounded away.
_ULPS = 8
# These only move values, and add no error.
_EXACT = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "concatenate", "neg"}


def rounding_error(fn: Callable[[Array], Array], x: Array) -> Array:
    """The order of magnitude of the rounding error in each entry of `fn(x)`.

    What does not depend on x is left exact, since its error is the same at every x.
    """
    closed = jax.make_jaxpr(fn)(x)

    def evaluate(size: Array) -> Array:
        count = itertools.count()

        def perturbed(value: Array) -> Array:
            if not jnp.issubdtype(value.dtype, jnp.floating):
                return value
            index = next(count)
            weights = jnp.resize(probe_direction(index + 7)[index:], value.shape)
            return (value * (1 + (-1) ** index * size * weights)).astype(value.dtype)

        def rule(eqn: JaxprEqn, inputs: list[tuple[Array, bool]]) -> Sequence[tuple[Array, bool]]:
            varies = any(flag for _, flag in inputs)
            if varies and (body := callee(eqn)) is not None:
                return interpret(body, inputs, rule, constant)
            values = bind(eqn, [value for value, _ in inputs])
            rounds = varies and eqn.primitive.name not in _EXACT
            return [(perturbed(value) if rounds else value, varies) for value in values]

        constant = lambda value: (value, False)
        return interpret(closed, [(perturbed(x), True)], rule, constant)[0][0]

    exact, moved = jax.lax.map(evaluate, jnp.array([0, _ULPS * machine_eps()], x.dtype))
    return jnp.nan_to_num(jnp.abs(moved - exact) / _ULPS, posinf=0)
