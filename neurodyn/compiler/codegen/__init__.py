"""A graph of scalars as LLVM source: the part that the CPU's kernel and the GPU's share.

A target supplies three things: a `Code`, which says what a value is; a `Writer`, which says where
it is kept and how a loop's body is run; and entry points, which move rows in and out.
"""

from ._arrays import Grid
from ._code import BYTE, COUNT, DOUBLE, Code, Value
from ._elementary import (
    as_bits,
    economised,
    exp,
    expm1,
    log,
    log1p,
    log_parts,
    series,
    sine_and_cosine,
    turned,
)
from ._layout import Layout, aligned
from ._llvm import emit, llvm
from ._memory import ALIGNMENT, Memory
from ._routines import ROUTINES
from ._schedule import Invoke, Repeat
from ._writer import STOP, Writer, may_go_on, write_tasks

__all__ = [
    "ALIGNMENT",
    "BYTE",
    "COUNT",
    "Code",
    "DOUBLE",
    "Grid",
    "Invoke",
    "Layout",
    "Memory",
    "ROUTINES",
    "Repeat",
    "STOP",
    "Value",
    "Writer",
    "aligned",
    "as_bits",
    "economised",
    "emit",
    "exp",
    "expm1",
    "llvm",
    "log",
    "log1p",
    "log_parts",
    "may_go_on",
    "series",
    "sine_and_cosine",
    "turned",
    "write_tasks",
]
