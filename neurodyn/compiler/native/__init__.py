"""The CPU target: machine code in which each SIMD lane runs one row of a batch."""

from ._check import kernel_matches_jax
from ._function import Convention, Link, NativeFunction
from ._kernel import NativeKernel
from ._target import processor

__all__ = [
    "Convention",
    "Link",
    "NativeFunction",
    "NativeKernel",
    "kernel_matches_jax",
    "processor",
]
