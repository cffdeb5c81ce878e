"""Evaluating a traced function at a few random points, to test a transformation against it.

The tests run while JAX is tracing, and leave nothing in the traced program. Closed-over values that
are tracers have no value yet, so they are replaced by random ones.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..numerics import ClosedJaxpr, is_traced
from ._interpreter import (
    AnyArray,
    Rule,
    T,
    aval_of,
    bind,
    callee,
    contains_equation,
    has_own_derivative,
    interpret,
    shaped,
)

# The interval from which each point's entries are drawn. Signs and magnitudes vary, so that some
# points lie in the domain of most functions.
_RANGES = ((-1, 1), (0, 1), (-3, 3), (0, 0.1), (1, 3), (-30, 30), (0, 1000))


@contextlib.contextmanager
def concretely() -> Iterator[None]:
    """Evaluate eagerly, even under a trace, and accept NaN from points outside the domain."""
    quiet = jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow")
    with contextlib.ExitStack() as stack:
        for context in (jax.core.eval_context(), np.errstate(all="ignore"), *quiet):
            stack.enter_context(context)
        yield


def random_like(
    like: AnyArray | ShapedArray, rng: np.random.Generator, bounds: tuple[float, float] = (0.5, 1.5)
) -> AnyArray:
    """A random value with the shape and dtype of `like`."""
    shape, dtype = like.shape, like.dtype
    if not isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return jax.random.split(jax.random.key(0, dtype=dtype), shape)
    if jnp.issubdtype(dtype, jnp.inexact):
        return np.asarray(rng.uniform(bounds[0], bounds[1], shape), dtype)
    return np.asarray(rng.integers(0, 2, shape), dtype)


def points(closed: ClosedJaxpr) -> Iterator[tuple[list, list]]:
    """The closed-over values and the arguments at each point. They are the same on every call."""
    rng = np.random.default_rng(0)

    def known(value: AnyArray) -> AnyArray:
        if not is_traced(value):
            return value
        made = random_like(value, rng)
        if made.ndim == 2 and len(made) == made.shape[1] and made.dtype.kind == "f":
            # Positive definite, in case it is factorised.
            return (made + made.T + 3 * len(made) * np.eye(len(made))).astype(made.dtype)
        return made

    for bounds in _RANGES:
        yield (
            [known(c) for c in closed.consts],
            [random_like(shaped(a), rng, bounds) for a in closed.in_avals],
        )


def perturbed(args: Sequence[ArrayLike], relative: float, absolute: float = 0.0) -> Iterator[list]:
    """Four perturbed copies of the arguments: ±d for two random directions d.

    An entry a moves by at most `relative`·|a| + `absolute`.
    """

    def moved(a: np.ndarray, direction: np.ndarray) -> np.ndarray:
        if a.dtype.kind != "f":
            return a
        return np.asarray(a + direction * (relative * abs(a) + absolute), a.dtype)

    for seed, sign in ((0, 1), (0, -1), (1, 1), (1, -1)):
        rng = np.random.default_rng(seed)
        yield [moved(a, sign * rng.uniform(-1, 1, a.shape)) for a in map(np.asarray, args)]


def spread(value: np.ndarray, nearby: Sequence[np.ndarray]) -> np.ndarray:
    """The largest change in each entry of `value` among the values at perturbed arguments.

    It measures the conditioning: an error of this size can be due to rounding, or to a nearby jump.
    """
    moves: np.ndarray = np.subtract(nearby, value)
    return np.nan_to_num(abs(moves).max(0), nan=np.inf, posinf=np.inf)


def within(found: np.ndarray, expected: np.ndarray, allowance: np.ndarray | float) -> np.ndarray:
    """Where the two agree. Entries whose reference or allowance is not finite always pass."""
    return ~np.isfinite(expected) | (np.abs(found - expected) <= allowance) | np.isinf(allowance)


def flattened(arrays: PyTree) -> np.ndarray:
    parts = [np.ravel(a) for a in jax.tree.leaves(arrays)]
    return np.concatenate([np.zeros(0), *parts])


def is_unsafe_to_probe(eqn: JaxprEqn) -> bool:
    """Whether it has a `while` loop, which may not end at a random point, or a side effect."""
    return contains_equation(
        eqn, lambda e: e.primitive.name == "while" or "callback" in e.params or e.effects
    )


def skipping_unsafe(rule: Rule[T], lift: Callable[..., T] = lambda v: v) -> Rule[T]:
    """`rule`, with random results for unsafe equations. `rule` must descend into their calls."""

    def guarded_rule(eqn: JaxprEqn, args: list[T]) -> Sequence[T]:
        plain_call = callee(eqn) is not None and not has_own_derivative(eqn)
        if plain_call or not is_unsafe_to_probe(eqn):
            return rule(eqn, args)
        return [lift(random_like(aval_of(v), np.random.default_rng(0))) for v in eqn.outvars]

    return guarded_rule


def bind_skipping_unsafe(eqn: JaxprEqn, values: list[Array]) -> Sequence[Array]:
    """`bind`, for use inside `skipping_unsafe`."""
    if (body := callee(eqn)) is not None and is_unsafe_to_probe(eqn):
        return interpret(body, values, skipping_unsafe(bind_skipping_unsafe))
    return bind(eqn, values)


def original(closed: ClosedJaxpr, consts: Sequence[Array], args: Sequence[Array]) -> list[Array]:
    """The untransformed function, with unsafe equations replaced as in `skipping_unsafe`."""
    return interpret(closed, args, skipping_unsafe(bind_skipping_unsafe), consts=consts)
