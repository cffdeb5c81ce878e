"""Local minimisation of a nonsmooth function. The caller checks the point that it finds."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._arrays import largest, machine_eps, ratio, select
from ._linalg import dot

# With more variables than this, BFGS's matrix and its iterations cost too much.
_MAX_BFGS_VARIABLES = 60
# With n variables, BFGS may evaluate the function n + 2 times this often.
_EVALUATIONS = 60
# Armijo's constant for sufficient decrease.
_ARMIJO = 1e-4
# The constant of the weak Wolfe curvature condition.
_WOLFE = 0.5
# The number of Rprop's iterations.
_RPROP_STEPS = 100
# Rprop's η⁺, the factor on a step whose partial derivative keeps its sign.
_RPROP_GROW = 1.2
# Rprop's η⁻, the factor when the sign changes.
_RPROP_SHRINK = 0.5

_ValueAndGrad = Callable[[Array], tuple[Array, Array]]


def descend(fn: Callable[[Array], Array], start: Array) -> Array:
    """A lower point, for variables whose size is about that of the start."""
    return (_bfgs if start.size <= _MAX_BFGS_VARIABLES else _rprop)(jax.value_and_grad(fn), start)


class _BFGSState(NamedTuple):
    x: Array
    value: Array
    gradient: Array
    inverse: Array
    """The estimate of the Hessian's inverse."""
    t: Array
    """The trial step length."""
    low: Array
    high: Array
    """`low` and `high` bracket an acceptable step length."""
    trials: Array


def _bfgs(evaluate: _ValueAndGrad, start: Array) -> Array:
    """BFGS with a weak Wolfe line search, which follows kinks (Lewis and Overton, 2013)."""
    identity, one = jnp.eye(start.size, dtype=start.dtype), jnp.ones((), start.dtype)
    direction = lambda s: -dot(s.inverse, s.gradient)

    def trial(s: _BFGSState) -> _BFGSState:
        # The first trial is the start itself, so that the function is compiled once.
        first, move = s.trials == 0, s.t * direction(s)
        (value, gradient), predicted = evaluate(s.x + move), dot(s.gradient, move)
        armijo = value < s.value + _ARMIJO * predicted
        accepted = armijo & (dot(gradient, move) >= _WOLFE * predicted)

        # The change in the gradient is normalised, so that no product overflows.
        change = gradient - s.gradient
        change, size = ratio(change, largest(change)), largest(change)
        left = identity - jnp.outer(move, change) / dot(move, change)
        inverse = dot(left, dot(s.inverse, left.T))
        inverse += jnp.outer(move, move / size) / dot(move, change)
        inverse = jnp.where(first, identity * largest(start) / largest(gradient), inverse)
        stepped = s._replace(x=s.x + move, value=value, gradient=gradient, inverse=inverse)
        stepped = stepped._replace(t=one, low=0 * one, high=jnp.inf * one)

        low, high = jnp.where(armijo, s.t, s.low), jnp.where(armijo, s.high, s.t)
        t = jnp.where(high < jnp.inf, (low + high) / 2, 2 * low)
        after = select(first | accepted, stepped, s._replace(t=t, low=low, high=high))
        return after._replace(trials=s.trials + 1)

    def unfinished(s: _BFGSState) -> Array:
        span = jnp.minimum(s.high - s.low, s.t) * largest(direction(s))
        moves = span > machine_eps() * jnp.maximum(largest(s.x), largest(start))
        return (s.trials == 0) | (moves & (s.trials < _EVALUATIONS * (start.size + 2)))

    first = _BFGSState(
        x=start,
        value=one,
        gradient=0 * start,
        inverse=identity,
        t=one,
        low=one,
        high=one,
        trials=jnp.int32(0),
    )
    last = jax.lax.while_loop(unfinished, trial, first)
    return last.x + jnp.where(last.low > 0, last.low * direction(last), 0)


def _rprop(evaluate: _ValueAndGrad, start: Array) -> Array:
    """Rprop gives each variable its own step, and needs no matrix (Riedmiller and Braun, 1993)."""

    def step(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, size, last = carry
        sign = jnp.sign(jnp.nan_to_num(evaluate(x)[1]))
        size *= jnp.select([sign * last > 0, sign * last < 0], [_RPROP_GROW, _RPROP_SHRINK], 1)
        size = jnp.minimum(size, largest(start))
        return x - sign * size, size, sign

    size = jnp.full_like(start, largest(start) / 10)
    return jax.lax.fori_loop(0, _RPROP_STEPS, step, (start, size, 0 * start))[0]
