"""One small job as a native kernel, which compiles several times sooner than XLA does."""

from collections.abc import Callable

import jax
from jaxtyping import PyTree

from ._backend import Backend
from ._chunks import program_for, split_shared, vet_rows


def natively(fn: Callable, shared: tuple, row: PyTree, vetted: tuple[Callable, tuple]) -> PyTree:
    """`fn(*shared, row)`, or None if it is better left to XLA. `vetted` is for `vet_rows`."""
    static, dynamic = split_shared(shared)
    rows, backend = jax.tree.map(lambda leaf: leaf[None], row), Backend(alone=True)
    with backend.in_use():
        vet_rows(*vetted, rows)
    if (native := backend.kernel(program_for(fn, static, dynamic, rows), main=True)) is None:
        return None
    results = native[0](jax.tree.leaves(dynamic), jax.tree.leaves(rows))
    return jax.tree.unflatten(native[1], jax.device_put([array[0, ...] for array in results]))
