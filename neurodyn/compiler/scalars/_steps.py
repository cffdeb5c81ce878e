"""What a graph of scalars is made of.

A node is one scalar. Its number holds the step that makes it, and its position in that step. An
array is a NumPy array of such numbers, so that slicing and reshaping cost nothing at run time.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

Nodes = np.ndarray

SHIFT = 26
POSITION = (1 << SHIFT) - 1
_INTEGERS = [f"{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8)]
DTYPES = tuple(map(np.dtype, ["?", *_INTEGERS, "f4", "f8"]))
BOOL, INDEX = np.dtype(bool), np.dtype(np.int32)
# The first steps hold the constants, one for each type.
CONSTANTS = len(DTYPES) << SHIFT
# A node has room for at least this many numbers.
FEWEST_LANES = 4


class CannotLower(Exception):
    """The function is too large for scalars, or holds an operation that has no scalar form."""


@dataclass(eq=False, slots=True)
class Block:
    """Steps that run together: at depth 0 once, at 1 for each row, and deeper as a loop's body."""

    depth: int
    steps: list["Step"] = field(default_factory=list)


@dataclass(eq=False, slots=True)
class Step:
    """`kind` is one of these.

    - "const", "param", "input": known now, shared by all rows, or given for each row.
    - "single": `op` of the nodes in `args`.
    - "batch": `op` of each row of the columns in `args`.
    - "total": one column, reduced by `op`.
    - "routine": the procedure `op` on the arrays in `args`. Its `parts` are its results.
    - "loop": `detail` is a `Loop`.
    - "call": `detail` is a `Subroutine`, and `args` are passed to it.
    - "slot": memory of a subroutine. "answer": what the slot in its `args` holds after a call.
    - "part", "carry", "result", "stack": values of the routine or loop that is `detail`.
    """

    number: int
    kind: str
    dtype: np.dtype
    size: int
    block: Block
    op: str = ""
    args: tuple = ()
    detail: Any = None
    parts: tuple["Step", ...] = ()

    @property
    def nodes(self) -> Nodes:
        first = self.number << SHIFT
        return np.arange(first, first + self.size)


@dataclass(eq=False, slots=True)
class Carried:
    """One array that a loop updates: inside the loop, after it, and what it is set to."""

    loop: Step
    carry: Step
    initial: Nodes
    following: Any = None
    result: Any = None


@dataclass(eq=False, slots=True)
class Loop:
    """With no `length`, it runs while its first carry is true for any row."""

    body: Block
    length: int | None
    carried: list[Carried] = field(default_factory=list)
    stacks: list[Step] = field(default_factory=list)
    """Each gets the nodes in its `args` from every pass."""


@dataclass(eq=False, slots=True)
class Subroutine:
    """Its body reads only its inputs and what all rows share. An output is set from its `args`."""

    body: Block
    inputs: list[Step]
    outputs: list[Step] = field(default_factory=list)
    shapes: list[tuple] = field(default_factory=list)


def step_numbers(nodes: Nodes) -> set[int]:
    """The steps that make these nodes."""
    numbers = nodes.ravel() >> SHIFT
    if numbers.size > 64:
        numbers = np.append(numbers[:1], numbers[1:][numbers[1:] != numbers[:-1]])
    return set(numbers.tolist())
