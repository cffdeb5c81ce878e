"""The CPU target: machine code in which each SIMD lane runs one row of a batch."""

from ._check import agrees
from ._kernel import Kernel
from ._target import processor

__all__ = ["Kernel", "agrees", "processor"]
