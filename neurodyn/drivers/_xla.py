"""Drivers that XLA compiles, for programs that a native kernel cannot hold, such as diffrax's."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..compiler.native import XlaDriver
from ..numerics import is_traced
from ._links import cached_driver, find_driver, links_for
from ._notice import announcing
from ._signature import Signature, traced
from ._verify import native_mismatch

# With more variables than this, a run is long enough to repay compiling it as a whole.
_FEW_VARIABLES = 200


class _Driver(NamedTuple):
    executable: XlaDriver
    structure: Hashable


@announcing()
def call_linked(
    fn: Callable, shared: tuple, x0: PyTree, verified: tuple[Callable, tuple]
) -> PyTree:
    """`fn(*shared, x0)`, by a driver if there can be one, and otherwise by calling it.

    `verified` is a function and its shared arguments that evaluate the user's code at x0.
    """
    leaves = jax.tree.leaves(x0)
    if is_traced((shared, x0)) or not _has_one_cpu() or sum(map(np.size, leaves)) > _FEW_VARIABLES:
        return fn(*shared, x0)
    rows = jax.tree.map(lambda leaf: np.asarray(leaf)[None], x0)
    if native_mismatch(*verified, rows) is None and (
        found := find_driver(_driver, fn, shared, rows)
    ):
        (executable, structure), arrays, linkage = found
        if (links := links_for(executable.externals, linkage, executable.convention)) is not None:
            return jax.tree.unflatten(structure, executable([*arrays, *leaves], links))
    return fn(*shared, x0)


def _has_one_cpu() -> bool:
    """A driver is compiled for one device, and cannot follow its arguments to another."""
    return [device.platform for device in jax.devices()] == ["cpu"]


@cached_driver
def _driver(program: Signature) -> _Driver:
    closed, shapes = traced(program)
    return _Driver(XlaDriver(closed), jax.tree.structure(shapes))
