"""Running one small job as a native kernel, which compiles several times faster than XLA does."""

from collections.abc import Callable

import jax
from jaxtyping import PyTree

from ._backend import Backend
from ._chunks import verify_kernel
from ._signature import program_for, split_shared


def run_one_row_natively(
    fn: Callable, shared: tuple, row: PyTree, verified: tuple[Callable, tuple]
) -> PyTree:
    """`fn(*shared, row)`, or None if it must be left to XLA.

    `verified` is the function and the shared arguments that `verify_kernel` checks first.
    """
    static, dynamic = split_shared(shared)
    rows, backend = jax.tree.map(lambda leaf: leaf[None], row), Backend(alone=True)
    with backend.in_use():
        verify_kernel(*verified, rows)
    if linked := backend.linked(fn, shared, rows, main=True):
        return jax.device_put(jax.tree.map(lambda leaf: leaf[0, ...], linked(rows)))
    if (native := backend.kernel(program_for(fn, static, dynamic, rows), main=True)) is None:
        return None
    results = native.kernel(jax.tree.leaves(dynamic), jax.tree.leaves(rows))
    return jax.tree.unflatten(
        native.structure, jax.device_put([array[0, ...] for array in results])
    )
