"""Keeping on disk what was found by tracing, so that a later process need not trace at all.

An entry is named by a digest of all that the trace depends on: the signature, with the jaxprs of
the user's functions; this package's source; the libraries' versions; and JAX's options.
"""

import functools
import hashlib
import importlib
import json
import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar, cast

import jax

from ..compiler.codegen import active_cache
from ._encoding import LIBRARIES, NotEncodable, decoded, encoded

T = TypeVar("T")

_log = logging.getLogger("neurodyn")


_imported = time.time()


@functools.cache
def _sources() -> list[Path]:
    return sorted(Path(__file__).parents[1].rglob("*.py"))


@functools.cache
def _code() -> str:
    versions = [importlib.import_module(name).__version__ for name in LIBRARIES]
    return f"{versions} {hashlib.sha256(b''.join(map(Path.read_bytes, _sources()))).hexdigest()}"


def _is_running_its_source() -> bool:
    """False once the package is edited or upgraded under a running process."""
    try:
        return all(max((s := path.stat()).st_mtime, s.st_ctime) < _imported for path in _sources())
    except OSError:
        return False


def saved(compute: Callable[[], T], *key: object) -> T:
    """`compute()`, from the disk cache if that is enabled. It must depend on the key alone."""
    if (cache := active_cache()) is None or not _is_running_its_source():
        return compute()
    try:
        options = sorted(jax.config.values.items())
        name = hashlib.sha256(f"{_code()} {options} {encoded(key)}".encode()).hexdigest()
        if (entry := cache.read(name)) is not None:
            return cast(T, decoded(json.loads(entry)))
    except NotEncodable as error:
        _log.debug("A program is traced in every process, because it holds %s.", error)
        return compute()
    value = compute()
    try:
        cache.write(name, json.dumps(encoded(value)).encode())
    except NotEncodable as error:
        _log.debug("A program is traced in every process, because it returns %s.", error)
    return value
