"""Checking, once for each edit, that the user's functions compile natively, and correctly."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import jax
from jaxtyping import PyTree

from ..compiler.native import NativeKernel, kernel_matches_jax
from ..compiler.scalars import CannotLower
from ._signature import Signature, program_for, split_shared, traced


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
        closed, arrays = traced(program)[0], jax.tree.leaves(dynamic)
        try:
            kernel = NativeKernel(closed, len(arrays))
            if not kernel_matches_jax(kernel, closed, arrays, jax.tree.leaves(rows)):
                outcome.failure = "a function whose native form does not give JAX's results"
        except CannotLower as error:
            outcome.failure = str(error)
        outcome.done = True
    return outcome.failure
