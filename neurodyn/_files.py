"""What saved files share: a format version, and writes that never leave half a file."""

import contextlib
import functools
import importlib.metadata
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ._types import FilePath


@contextlib.contextmanager
def replacing(path: str | os.PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole."""
    path = Path(path).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        with open(draft, "wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


@functools.cache
def versions() -> dict[str, str]:
    libraries = ("neurodyn", "jax", "diffrax", "equinox", "numpy")
    return {name: importlib.metadata.version(name) for name in libraries}


def stamp(kind: str, version: int) -> dict[str, object]:
    return dict(format=f"neurodyn-{kind}", format_version=version, versions=versions())


def check_stamp(header: object, kind: str, version: int, path: FilePath) -> None:
    if not isinstance(header, dict) or header.get("format") != f"neurodyn-{kind}":
        raise ValueError(f"{path} is not a neurodyn {kind} file.")
    if not isinstance(found := header.get("format_version"), int) or found < 1:
        raise ValueError(f"{path} is damaged: it has no format version.")
    if found > version:
        raise ValueError(
            f"{path} has format version {found}, and this neurodyn reads up to version {version}. "
            "Upgrade neurodyn."
        )
