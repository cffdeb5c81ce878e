"""Generating LLVM IR from a graph of scalars: the part that the CPU and the GPU share.

`_layout.py` runs the passes: lowering, `_schedule.py` and `_memory.py`. `_writer.py` then selects
instructions. A target supplies a `Code`, which represents values; a `KernelWriter`, which stores
them and runs loop bodies; and entry points, which move rows in and out.

Rows run side by side in lanes: the elements of a CPU's vector, or the threads of a GPU's warp. As
in ispc (Pharr and Mark, 2012), a value is uniform if it is the same in all lanes, and otherwise
varying.
"""

from ._arrays import ArrayRef
from ._cache import active_cache
from ._code import BYTE, COUNT, DOUBLE, Code, Index, Value
from ._elementary import (
    as_bits,
    economised,
    estrin,
    exp,
    expm1,
    log,
    log1p,
    log_parts,
    sincos_in_quadrant,
    sine_and_cosine,
)
from ._layout import Buffers, KernelLayout, aligned
from ._llvm import emit, llvm
from ._memory import ALIGNMENT, Memory
from ._routines import ROUTINES
from ._schedule import CallTask, LoopTask, Task
from ._writer import STOP, KernelWriter, not_stopped, write_tasks

__all__ = [
    "ALIGNMENT",
    "ArrayRef",
    "BYTE",
    "Buffers",
    "COUNT",
    "CallTask",
    "Code",
    "DOUBLE",
    "Index",
    "KernelLayout",
    "KernelWriter",
    "LoopTask",
    "Memory",
    "ROUTINES",
    "STOP",
    "Task",
    "Value",
    "active_cache",
    "aligned",
    "as_bits",
    "economised",
    "emit",
    "estrin",
    "exp",
    "expm1",
    "llvm",
    "log",
    "log1p",
    "log_parts",
    "not_stopped",
    "sincos_in_quadrant",
    "sine_and_cosine",
    "write_tasks",
]
