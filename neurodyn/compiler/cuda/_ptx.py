"""LLVM source as PTX, NVIDIA's portable assembly, which the driver compiles for its own GPU."""

import functools

from ..codegen import _cache, emit, llvm

# The PTX is written for Volta and CUDA 12.0. Every later GPU and driver can load it.
OLDEST_CAPABILITY = (7, 0)
OLDEST_DRIVER = (12, 0)
_TARGET = ("nvptx64-nvidia-cuda", "sm_{}{}".format(*OLDEST_CAPABILITY), "+ptx80")
# Straight-line strength reduction takes time quadratic in the number of addresses, and ours are
# already a base plus a constant. The option lasts for the process, but no CPU's code uses the pass.
_OPTION = "-opt-disable=slsr"


@functools.cache
def _set_option() -> None:
    llvm().set_option("", _OPTION)


def translate(source: str) -> bytes:
    _set_option()
    return emit(source, *_TARGET, assembly=True, reorder=True)


def as_ptx(sources: dict[str, str]) -> dict[str, bytes]:
    """Each source translated, unless the cache has it."""
    identity = f"{_TARGET} {_OPTION} {llvm().llvm_version_info}"
    return dict(
        zip(sources, _cache.compiled([*sources.values()], identity, translate), strict=True)
    )
