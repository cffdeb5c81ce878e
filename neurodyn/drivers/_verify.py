"""Checking, once for each edit, that the user's functions compile natively, and correctly."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
from jaxtyping import PyTree

from ..compiler.native import NativeKernel, kernel_matches_jax
from ..compiler.scalars import CannotLower
from ._saved import saved
from ._signature import Signature, program_for, split_shared, traced

# The time at which a kernel is checked. Zero would hide every term that t multiplies.
CHECK_TIME = 0.1


@dataclass
class _Outcome:
    done: bool = False
    failure: str | None = None


@functools.lru_cache(maxsize=64)
def _outcome_of(program: Signature) -> _Outcome:
    return _Outcome()


def native_mismatch(fn: Callable, shared: tuple, rows: PyTree) -> str | None:
    """What keeps the kernel of `fn(*shared, row)` from giving JAX's results on these rows."""
    static, dynamic = split_shared(shared)
    program = program_for(fn, static, dynamic, rows)
    if not (outcome := _outcome_of(program)).done:
        compare = lambda: _mismatch(program, jax.tree.leaves(dynamic), jax.tree.leaves(rows))
        outcome.failure, outcome.done = saved(compare, "mismatch", program), True
    return outcome.failure


def _mismatch(program: Signature, shared: list, rows: list) -> str | None:
    closed = traced(program)[0]
    try:
        if kernel_matches_jax(NativeKernel.of(closed, len(shared)), closed, shared, rows):
            return None
    except CannotLower as error:
        return str(error)
    return "a function whose native form does not give JAX's results"
