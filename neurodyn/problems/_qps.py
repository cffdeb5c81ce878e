"""Reading QPS and MPS files, which `mps/` parses."""

import bz2
import gzip
import lzma
import os
import re
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Literal, overload

from .._text import plain
from ._quadratic import QuadraticProgram
from .mps import FORMATS, LineError, parse

Format = Literal["fixed", "free"]

# The largest file that is read, once it is unpacked.
MAX_BYTES = 500_000_000
# How many bytes are unpacked at a time.
_PIECE = 2**20
# Compression is recognised by the first bytes, since a download often has the wrong file ending.
_PACKERS: dict[bytes, Callable] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}


def _unpacked(path: Path) -> bytes:
    """The limit is on what the file unpacks to, so a small one cannot fill the memory."""
    with open(path, "rb") as file:
        head = file.read(8)
    opener = next((own for mark, own in _PACKERS.items() if head.startswith(mark)), open)
    text = bytearray()
    try:
        with opener(path, "rb") as file:
            while len(text) <= MAX_BYTES and (piece := file.read(_PIECE)):
                text += piece
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise ValueError(f"{path} cannot be unpacked: {error}.") from None
    if len(text) > MAX_BYTES:
        raise ValueError(f"{path} is too large: the limit is {MAX_BYTES // 10**6} MB, unpacked.")
    return bytes(text)


def load_qps(path: Path, format: str | None) -> tuple[QuadraticProgram, int, list[str]]:
    """The problem, its sense, and the warnings about it."""
    if format not in (None, *FORMATS):
        raise ValueError(f'format must be "fixed", "free" or None, but it is {format!r:.40}.')
    # Old systems end a file with Ctrl-Z, or pad it with zeros.
    content, name = _unpacked(path).rstrip(b"\x1a\0"), plain(path)
    if not re.search(b"ENDATA", content, re.IGNORECASE):
        last = content.count(b"\n", 0, -1) + 1
        raise ValueError(
            f"{name} has no ENDATA line: it is cut short at line {last}, or is not a QPS file."
        )
    try:
        model = parse(content, format)
    except LineError as error:
        raise ValueError(f"{name}, line {error.line}: {error}") from None
    notes = [f"{name}, line {line}: {text}" for line, text in model.notes]
    return model.program(), model.sense, notes


@overload
def read_qps(
    path: str | os.PathLike, *, format: Format | None = None, return_sense: Literal[False] = False
) -> QuadraticProgram: ...
@overload
def read_qps(
    path: str | os.PathLike, *, format: Format | None = None, return_sense: Literal[True]
) -> tuple[QuadraticProgram, int]: ...
def read_qps(
    path: str | os.PathLike, *, format: Format | None = None, return_sense: bool = False
) -> QuadraticProgram | tuple[QuadraticProgram, int]:
    """Read a QPS or MPS file. A maximisation is returned with its objective negated.

    It may be compressed by gzip, bzip2 or xz. Rows with two finite sides give two rows of G: first
    come all upper sides, then all lower ones. What cannot be used raises a `ValueError` that gives
    the line. What the format says to leave out, such as a second row of type N, gives a warning.

    Args:
        path: The file.
        format: "fixed" or "free". It is needed only if the file is valid in both, with different
            meanings.
        return_sense: Return `(problem, sense)`. The sense is 1 for a minimisation and −1 for a
            maximisation, so the file's own objective is `sense * solve(problem).objective`.
    """
    problem, sense, notes = load_qps(Path(path), format)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return (problem, sense) if return_sense else problem
