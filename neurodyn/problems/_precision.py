"""Running a user's functions in float64, when JAX is set to float32.

JAX 0.10 converts a captured NumPy array once, and keeps that copy for as long as any traced program
holds it, whatever the precision is by then. The other precision then gets wrong numbers, or fails.
"""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from ..numerics._arrays import float_type
from ._closures import Contents, reach
from ._version import forget_versions

Cache = TypeVar("Cache", bound=Callable)

_clearers: list[Callable[[], None]] = [forget_versions, eqx.clear_caches, jax.clear_caches]


def holds_programs(cache: Cache) -> Cache:
    """For a cache from `functools` that keeps traced or compiled programs."""
    _clearers.append(cache.cache_clear)  # pyright: ignore[reportFunctionMemberAccess]
    return cache


def _forget_programs() -> None:
    for clear in _clearers:
        clear()
    gc.collect()


@contextlib.contextmanager
def in_float64(*users: Any) -> Iterator[None]:
    """All programs are dropped, before and after, if `users` can read a NumPy array."""
    with contextlib.ExitStack() as stack:
        if float_type() != np.float64:
            places = reach(users)
            if places is None or any(isinstance(place, Contents) for place in places):
                _forget_programs()
                stack.callback(_forget_programs)
        stack.enter_context(jax.enable_x64(True))
        yield
