"""The public switch for the disk cache of compiled code: our kernels, and XLA's programs."""

import atexit
import functools
import hashlib
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from ..numerics import whole
from .codegen import _cache
from .native import processor

# The default limit, 256 MB, holds the code for hundreds of problems.
_MAX_BYTES = 2**28
_UNREADABLE = re.compile("Error reading persistent compilation cache entry for '(.*?)'")


def enable_cache(
    folder: str | os.PathLike | None = None, max_bytes: float = _MAX_BYTES
) -> Path | None:
    """Keep compiled code on disk, so that later runs need not compile it again.

    It covers native kernels, and XLA's programs unless JAX has a cache folder already. A cache that
    is damaged or read-only costs only time.

    Args:
        folder: Where to make the cache. By default `$NEURODYN_CACHE`, or your cache folder.
        max_bytes: Past this size, the code that was used longest ago is deleted.

    Returns:
        The folder for this processor. If it cannot be made, or if others can write to it, there is
        a warning, and the result is None.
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
            raise PermissionError(f"others can write to {own}")
    except OSError as error:
        warnings.warn(f"Compiled code is not kept on disk: {error}.", stacklevel=2)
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
        _replace_damaged_entries()
    return own


def _replace_damaged_entries() -> None:
    """Delete each entry of JAX's cache that JAX warns it cannot read, so that it is written anew.

    JAX itself recompiles in that case, but never overwrites an entry.
    """
    warnings.filterwarnings("always", _UNREADABLE.pattern)
    warnings.filterwarnings("ignore", "Error writing persistent compilation cache")
    if getattr(warnings.showwarning, "func", None) is not _on_warning:
        warnings.showwarning = functools.partial(_on_warning, warnings.showwarning)


def _on_warning(show: Callable, message: Warning | str, *args: object, **options: object) -> None:
    if _cache.active is not None and (damaged := _UNREADABLE.match(str(message))):
        _cache.active.drop_jax_entries(damaged[1])
    else:
        show(message, *args, **options)
