"""The CPU target: machine code in which each SIMD lane runs one row of a batch."""

from ._check import kernel_matches_jax
from ._ffi import ForeignTarget
from ._function import Convention, Link, NativeFunction
from ._kernel import NativeKernel, compile_kernel
from ._target import processor
from ._xla_driver import XlaDriver
from ._xla_kernel import foreign_kernel

__all__ = [
    "Convention",
    "ForeignTarget",
    "Link",
    "NativeFunction",
    "NativeKernel",
    "XlaDriver",
    "compile_kernel",
    "foreign_kernel",
    "kernel_matches_jax",
    "processor",
]
