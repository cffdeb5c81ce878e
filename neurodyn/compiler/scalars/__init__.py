"""A traced function as a graph of typed scalars, with its loops kept as loops."""

from ._folding import COMPARISONS, fold, neutral
from ._graph import Graph
from ._lower import Lowering
from ._matrices import OPERAND, Area, Call
from ._steps import (
    BOOL,
    CONSTANTS,
    DTYPES,
    FEWEST_LANES,
    INDEX,
    POSITION,
    SHIFT,
    Block,
    CannotLower,
    Nodes,
    Step,
    Subroutine,
    step_numbers,
)

__all__ = [
    "Area",
    "BOOL",
    "Block",
    "COMPARISONS",
    "CONSTANTS",
    "Call",
    "CannotLower",
    "DTYPES",
    "FEWEST_LANES",
    "Graph",
    "INDEX",
    "Lowering",
    "Nodes",
    "OPERAND",
    "POSITION",
    "SHIFT",
    "Step",
    "Subroutine",
    "fold",
    "neutral",
    "step_numbers",
]
