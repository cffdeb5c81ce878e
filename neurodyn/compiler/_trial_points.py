"""Evaluating a traced function at a few made-up points, to check a rewriting against it.

This happens while JAX is tracing, so it leaves nothing in the program. The values that the function
closes over may be tracers, and those get stand-ins.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from ..numerics import ClosedJaxpr, is_traced
from ._interpreter import Rule, bind, callee, has_own_derivative, holds, interpret

# Of both signs, and positive at several sizes, so that some lie in most functions' domains.
_SPANS = ((-1, 1), (0, 1), (-3, 3), (0, 0.1), (1, 3), (-30, 30), (0, 1000))


@contextlib.contextmanager
def concretely() -> Iterator[None]:
    """Compute at once, whatever is being traced. A point may well be outside the domain."""
    quiet = jax.debug_nans(False), jax.debug_infs(False), jax.transfer_guard("allow")
    with contextlib.ExitStack() as stack:
        for context in (jax.core.eval_context(), np.errstate(all="ignore"), *quiet):
            stack.enter_context(context)
        yield


def stand_in(like: Any, rng: np.random.Generator, span: tuple = (0.5, 1.5)) -> Any:
    """A value with the shape and type of `like`."""
    shape, dtype = like.shape, like.dtype
    if jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return jax.random.split(jax.random.key(0, dtype=dtype), shape)
    if jnp.issubdtype(dtype, jnp.inexact):
        return np.asarray(rng.uniform(span[0], span[1], shape), dtype)
    return np.asarray(rng.integers(0, 2, shape), dtype)


def points(closed: ClosedJaxpr) -> Iterator[tuple[list, list]]:
    """The closed-over values and the arguments at each point. They are the same on every call."""
    rng = np.random.default_rng(0)

    def known(value: Any) -> Any:
        if not is_traced(value):
            return value
        made = stand_in(value, rng)
        if made.ndim == 2 and len(made) == made.shape[1] and made.dtype.kind == "f":
            # Positive definite, in case it is factorised.
            return (made + made.T + 3 * len(made) * np.eye(len(made))).astype(made.dtype)
        return made

    for span in _SPANS:
        yield [known(c) for c in closed.consts], [stand_in(a, rng, span) for a in closed.in_avals]


def nudged(args: Sequence[Any], share: float, least: float = 0.0) -> Iterator[list]:
    """The arguments moved each way in two directions, by `share` of their size plus `least`."""

    def moved(a: np.ndarray, direction: np.ndarray) -> np.ndarray:
        if a.dtype.kind != "f":
            return a
        return np.asarray(a + direction * (share * abs(a) + least), a.dtype)

    for seed, sign in ((0, 1), (0, -1), (1, 1), (1, -1)):
        rng = np.random.default_rng(seed)
        yield [moved(a, sign * rng.uniform(-1, 1, a.shape)) for a in map(np.asarray, args)]


def spread(value: np.ndarray, nearby: Sequence[np.ndarray]) -> np.ndarray:
    """How far nudging moved each entry: what rounding, or a jump close by, can explain."""
    moves: np.ndarray = np.subtract(nearby, value)
    return np.nan_to_num(abs(moves).max(0), nan=np.inf, posinf=np.inf)


def within(found: np.ndarray, expected: np.ndarray, allowance: Any) -> np.ndarray:
    """Where the two agree. An entry at which the original is not finite shows nothing."""
    return ~np.isfinite(expected) | (np.abs(found - expected) <= allowance) | np.isinf(allowance)


def flattened(arrays: Any) -> np.ndarray:
    parts = [np.ravel(a) for a in jax.tree.leaves(arrays)]
    return np.concatenate([np.zeros(0), *parts])


def is_unruly(eqn: JaxprEqn) -> bool:
    """At a made-up point a loop may never end, and a callback would run the user's own code."""
    return holds(eqn, lambda e: e.primitive.name == "while" or "callback" in e.params or e.effects)


def tamed(rule: Rule, lift: Callable[[Any], Any] = lambda v: v) -> Rule:
    """`rule`, but the results of unruly equations are stand-ins. `rule` must enter their calls."""

    def tame(eqn: JaxprEqn, args: list) -> Sequence[Any]:
        plain_call = callee(eqn) is not None and not has_own_derivative(eqn)
        if plain_call or not is_unruly(eqn):
            return rule(eqn, args)
        return [lift(stand_in(v.aval, np.random.default_rng(0))) for v in eqn.outvars]

    return tame


def tame_bind(eqn: JaxprEqn, values: list) -> Sequence[Any]:
    """`bind`, for use inside `tamed`."""
    if (body := callee(eqn)) is not None and is_unruly(eqn):
        return interpret(body, values, tamed(tame_bind))
    return bind(eqn, values)


def original(closed: ClosedJaxpr, consts: Sequence[Any], args: Sequence[Any]) -> list[Any]:
    """The function as JAX computes it, with these values for what it closes over."""
    return interpret(closed, args, tamed(tame_bind), consts=consts)
