"""Turning on the cache of compiled code."""

import atexit
import hashlib
import os
import warnings
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from ..numerics._arrays import whole
from .native import _cache
from .native._target import processor

# Hundreds of problems' worth.
_MAX_BYTES = 2**28


def enable_cache(
    folder: str | os.PathLike | None = None, max_bytes: Any = _MAX_BYTES
) -> Path | None:
    """Keep compiled code on disk, so that later runs need not compile it again.

    It covers native kernels, and XLA's programs unless JAX has a cache folder already. A cache that
    is damaged or read-only costs only time.

    Args:
        folder: Where to make the cache. By default `$NEURODYN_CACHE`, or your cache folder.
        max_bytes: Past this size, the code that was used longest ago is deleted.

    Returns:
        The folder for this processor, or None if it cannot be made, or if others can write to it.
    """
    if not isinstance(folder, str | os.PathLike | None):
        raise TypeError(f"folder must be a path, or left out, but it is {folder!r:.40}.")
    max_bytes = whole(max_bytes, "max_bytes")
    folder = folder or os.environ.get("NEURODYN_CACHE") or platformdirs.user_cache_dir("neurodyn")
    # A home folder may be shared by machines that cannot run each other's code.
    own = (
        Path(folder).expanduser().resolve() / hashlib.sha256(processor().encode()).hexdigest()[:16]
    )
    cache = _cache.Cache(own, max_bytes)
    try:
        own.parent.mkdir(0o700, parents=True, exist_ok=True)
        own.mkdir(0o700, exist_ok=True)
        if not cache.is_private():
            return None
    except OSError:
        return None
    earlier, _cache.active = _cache.active, cache
    if earlier is not None:
        atexit.unregister(earlier.trim)
    atexit.register(cache.trim)
    cache.trim()
    if jax.config.values["jax_compilation_cache_dir"] in (None, earlier and str(earlier.folder)):
        compilation_cache.reset_cache()
        jax.config.update("jax_compilation_cache_dir", str(own))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    return own
