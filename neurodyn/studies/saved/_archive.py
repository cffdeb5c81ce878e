"""Nested data in one file, with no pickle: NumPy's .npz archive, with the structure in JSON."""

import collections
import io
import json
import zipfile
import zlib
from collections.abc import Mapping, Sequence
from typing import IO, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..._files import check_stamp, replacing, stamp
from ..._types import FilePath
from ...networks import State

Json: TypeAlias = str | int | float | Sequence["Json"] | Mapping[str, "Json"] | None

# What a damaged archive raises. A flipped flag asks for a password, which is a `RuntimeError`.
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    EOFError,
    KeyError,
    OSError,
    OverflowError,
    RuntimeError,
    ValueError,
)


def write(
    path: FilePath,
    kind: str,
    version: int,
    content: dict[str, PyTree],
    compress: bool = False,
) -> None:
    arrays: dict[str, np.ndarray] = {}

    def encode(node: PyTree) -> Json:
        if eqx.is_array(node):
            arrays[name := f"array{len(arrays)}"] = np.asarray(node)
            return dict(array=name)
        if node is None or isinstance(node, str | int | float):
            return node
        if type(node) in (list, tuple):
            return {type(node).__name__: [encode(item) for item in node]}
        if type(node) in (dict, State):
            items = (node if type(node) is dict else vars(node)).items()
            return {type(node).__name__: [[encode(k), encode(v)] for k, v in items]}
        # Code is never saved, so a user's own class comes back as a mapping of its fields.
        children = jax.tree.flatten_with_path(node, is_leaf=lambda child: child is not node)[0]
        if not all(path for path, _ in children):
            raise TypeError(f"A {type(node).__name__} cannot be saved.")
        return dict(fields=[[jax.tree_util.keystr(p, simple=True), encode(v)] for p, v in children])

    header = json.dumps(stamp(kind, version) | dict(content=encode(content)))
    with replacing(path) as file:
        save = np.savez_compressed if compress else np.savez
        save(file, header=np.frombuffer(header.encode(), np.uint8), allow_pickle=False, **arrays)


def read(path: FilePath, kind: str, version: int) -> tuple[dict[str, PyTree], int]:
    """The content, and its format's version, which may be any up to `version`."""
    damaged = ValueError(f"{path} is truncated or damaged, or is not a neurodyn {kind} file.")
    with open(path, "rb") as file:
        try:
            arrays = _arrays(file)
            header = json.loads(arrays["header"].tobytes())
        except _DAMAGE:
            raise damaged from None
    check_stamp(header, kind, version, path)

    def decode(node: PyTree) -> PyTree:
        if not isinstance(node, dict):
            return node
        ((tag, inside),) = node.items()
        if tag == "array":
            return arrays[inside]
        if tag in ("list", "tuple"):
            return (list if tag == "list" else tuple)(map(decode, inside))
        pairs = {decode(key): decode(value) for key, value in inside}
        if tag == "State":
            return State(**pairs)
        return pairs if tag == "dict" else collections.OrderedDict(pairs)

    try:
        return decode(header["content"]), header["format_version"]
    except KeyError:  # No checksum covers the archive's directory, so an array can go missing.
        raise damaged from None


def _arrays(file: IO[bytes]) -> dict[str, np.ndarray]:
    """Each is read whole, and so checked against its CRC, before its shape is used."""
    with zipfile.ZipFile(file) as archive:
        entries = archive.infolist()
        if {entry.compress_type for entry in entries} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
            raise zipfile.BadZipFile
        load = lambda entry: np.lib.format.read_array(io.BytesIO(archive.read(entry)))
        return {entry.filename.removesuffix(".npy"): load(entry) for entry in entries}
