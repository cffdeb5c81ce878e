"""Lowering a jaxpr to an intermediate representation on typed scalars, with its loops kept.

`_ir.py` defines the representation, `_graph.py` builds and simplifies it, and `_lower.py`
interprets the jaxpr. The rules for the primitives are in `_arithmetic.py`, `_along_axes.py`,
`_indexing.py`, `_matrices.py` and `_random.py`.

The graph describes the work for one row of a batch, such as one start of a study.
"""

from ._folding import COMPARISONS, fold, neutral
from ._graph import ScalarGraph
from ._ir import (
    BOOL,
    CONSTANTS,
    DTYPES,
    INDEX,
    MIN_LANES,
    POSITION,
    SHIFT,
    CannotLower,
    Carried,
    GraphBlock,
    Instruction,
    Loop,
    Nodes,
    Subroutine,
    producers,
)
from ._lower import Lowering
from ._matrices import OPERAND, LapackCall, ScratchMatrix

__all__ = [
    "BOOL",
    "COMPARISONS",
    "CONSTANTS",
    "CannotLower",
    "Carried",
    "DTYPES",
    "GraphBlock",
    "INDEX",
    "Instruction",
    "LapackCall",
    "Loop",
    "Lowering",
    "MIN_LANES",
    "Nodes",
    "OPERAND",
    "POSITION",
    "SHIFT",
    "ScalarGraph",
    "ScratchMatrix",
    "Subroutine",
    "fold",
    "neutral",
    "producers",
]
