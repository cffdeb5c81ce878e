"""Running one small job as a native kernel, which compiles several times faster than XLA does."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from ..numerics import is_traced
from ._backend import Backend
from ._chunks import take, verify_kernel

# With more variables than this, XLA's linear algebra repays its longer compilation.
_FEW_VARIABLES = 128


def kernel_for_one_row(
    fn: Callable, shared: tuple, row: PyTree, verified: tuple[Callable, tuple] | None
) -> Callable[[], PyTree] | None:
    """What computes `fn(*shared, row)` as NumPy arrays, or None if that must be left to XLA.

    `verified` is the function and the shared arguments that `verify_kernel` checks first. It is
    None if there is no code of the user's.
    """
    if is_traced((shared, row)) or sum(a.size for a in jax.tree.leaves(row)) > _FEW_VARIABLES:
        return None
    rows = jax.tree.map(lambda leaf: np.asarray(leaf)[None], row)
    backend = Backend(small=True, alone=True)
    if verified is not None:
        with backend.in_use():
            verify_kernel(*verified, rows)
    if (kernel := backend.kernel(fn, shared, rows, main=True)) is None:
        return None
    return lambda: take(kernel(rows), (0, ...))
