"""The disk cache of machine code.

An entry is named by a digest of its source, the processor and LLVM's version, so none is stale. It
holds a format version, a checksum and an object file. Any failure here only costs a recompilation.
"""

import contextlib
import glob
import hashlib
import os
import stat
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

_HEADER = b"neurodyn kernel 1\n"
_SUFFIX = ".kernel"
# JAX's own entries, which share the folder and its limit.
_JAX_SUFFIX = "-cache"


@dataclass
class Cache:
    folder: Path
    max_bytes: int

    def is_private(self) -> bool:
        """Code from here is run, so nobody else may be able to put any here.

        Windows has neither owners' numbers nor modes. There `mkdir(0o700)` sets a private ACL.
        """
        if not hasattr(os, "getuid"):
            return True
        found = self.folder.stat()
        return found.st_uid == os.getuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)

    def _header_for(self, name: str, image: bytes) -> bytes:
        return _HEADER + hashlib.sha256(name.encode() + image).digest()

    def read(self, name: str) -> bytes | None:
        path, length = self.folder / (name + _SUFFIX), len(self._header_for(name, b""))
        try:
            data = path.read_bytes()
        except OSError:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return data[length:] if data[:length] == self._header_for(name, data[length:]) else None

    def write(self, name: str, image: bytes) -> None:
        with contextlib.suppress(OSError):
            handle, temporary = tempfile.mkstemp(_SUFFIX, dir=self.folder)
            with os.fdopen(handle, "wb") as file:
                file.write(self._header_for(name, image) + image)
            os.replace(temporary, self.folder / (name + _SUFFIX))

    def drop_jax_entries(self, program: str) -> None:
        """Delete JAX's entries for the programs of this name."""
        for path in self.folder.glob(f"{glob.escape(program)}-*{_JAX_SUFFIX}"):
            with contextlib.suppress(OSError):
                path.unlink()

    def trim(self) -> None:
        """Delete the least recently used entries, until the rest fit."""
        entries = []
        with contextlib.suppress(OSError):
            for entry in os.scandir(self.folder):
                with contextlib.suppress(OSError):
                    if entry.name.endswith((_SUFFIX, _JAX_SUFFIX)):
                        found = entry.stat(follow_symlinks=False)
                        used = max(found.st_mtime, found.st_atime)
                        entries.append((used, found.st_size, entry.path))
        excess = sum(size for _, size, _ in entries) - self.max_bytes
        for _, size, path in sorted(entries):
            if excess <= 0:
                break
            with contextlib.suppress(OSError):
                os.remove(path)
                excess -= size


active: Cache | None = None


def active_cache() -> Cache | None:
    return active


def compiled(sources: list[str], identity: str, make: Callable[[str], bytes]) -> list[bytes]:
    """`make(source)` for each source, from the cache if it is there."""
    if (cache := active) is None:
        return list(map(make, sources))
    images, grown = [], False
    for source in sources:
        name = hashlib.sha256(f"{identity}\n{source}".encode()).hexdigest()
        if (image := cache.read(name)) is None:
            image, grown = make(source), True
            cache.write(name, image)
        images.append(image)
    if grown:
        cache.trim()
    return images
