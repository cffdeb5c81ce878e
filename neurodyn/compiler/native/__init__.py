"""A graph of scalars as machine code, in which each lane of a vector holds one row of a batch."""

from ._check import agrees
from ._kernel import Kernel
from ._target import processor

__all__ = ["Kernel", "agrees", "processor"]
