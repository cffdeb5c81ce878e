"""The intermediate representation: instructions in static single-assignment form, in nested blocks.

A node is one scalar value. It is encoded as an integer: the number of the instruction that defines
it, shifted left by `SHIFT`, plus its position among that instruction's results. An array is a NumPy
array of nodes, so slicing and reshaping happen at compile time and emit no code.
"""

from dataclasses import dataclass, field

import numpy as np

Nodes = np.ndarray

SHIFT = 26
POSITION = (1 << SHIFT) - 1
_INTEGERS = [f"{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8)]
DTYPES = tuple(map(np.dtype, ["?", *_INTEGERS, "f4", "f8"]))
BOOL = np.dtype(bool)
INDEX = np.dtype(np.int32)
# The first instructions are the constant pools, one for each dtype. Nodes below this are constants.
CONSTANTS = len(DTYPES) << SHIFT
# Every target has at least this many lanes, so a node's storage holds this many numbers.
MIN_LANES = 4


class CannotLower(Exception):
    """The function is too large, or has an operation for which there is no rule."""


@dataclass(eq=False, slots=True)
class GraphBlock:
    """Instructions that run together: once at depth 0, for each row at 1, and deeper in a loop."""

    depth: int
    instrs: list["Instruction"] = field(default_factory=list)


@dataclass(eq=False, slots=True)
class Instruction:
    """The definition of `size` nodes of one dtype. `kind` is one of these.

    - "const", "param", "input": a constant pool, an argument that all rows share, or a row's own.
    - "scalar": `op` of the nodes in `args`.
    - "map": `op` applied elementwise to the equally long vectors of nodes in `args`.
    - "reduction": the one vector in `args`, reduced by `op`.
    - "routine": the array procedure `op` on the arrays in `args`, with the options in `detail`.
    - "part": one of the `parts`, or results, of the routine that is its `parent`.
    - "loop": see `loop`. "carry" and "result" are one of its `carried` arrays, inside and after it.
    - "stack": the nodes in `args`, collected from every iteration of its `parent`.
    - "call": `args` are passed to `subroutine`.
    - "slot": the storage for an argument or a result of a subroutine.
    - "returned": the contents of the slot in `args`, after the call that is its `parent`.
    """

    number: int
    kind: str
    dtype: np.dtype
    size: int
    block: GraphBlock
    op: str = ""
    args: tuple = ()
    detail: "InstructionDetail" = None
    parts: tuple["Instruction", ...] = ()

    @property
    def nodes(self) -> Nodes:
        first = self.number << SHIFT
        return np.arange(first, first + self.size)

    @property
    def parent(self) -> "Instruction":
        assert isinstance(self.detail, Instruction)
        return self.detail

    @property
    def loop(self) -> "Loop":
        assert isinstance(self.detail, Loop)
        return self.detail

    @property
    def carried(self) -> "Carried":
        assert isinstance(self.detail, Carried)
        return self.detail

    @property
    def subroutine(self) -> "Subroutine":
        assert isinstance(self.detail, Subroutine)
        return self.detail


@dataclass(eq=False, slots=True)
class Carried:
    """A loop-carried array: the φ-node `carry` of `initial` and `following`."""

    loop: Instruction
    carry: Instruction
    initial: Nodes
    following: Nodes = field(init=False)
    """Its value in the next iteration. This and `result` are set once the body is built."""
    result: Instruction = field(init=False)
    """Its value after the loop."""


@dataclass(eq=False, slots=True)
class Loop:
    """With no `length`, it runs while its first carry is true in any row."""

    body: GraphBlock
    length: int | None
    carried: list[Carried] = field(default_factory=list)
    stacks: list[Instruction] = field(default_factory=list)
    """Each collects the nodes in its `args` from every iteration."""


@dataclass(eq=False, slots=True)
class Subroutine:
    """Its body reads only its inputs and row-invariant values. Each output copies its `args`."""

    body: GraphBlock
    inputs: list[Instruction]
    outputs: list[Instruction] = field(default_factory=list)
    shapes: list[tuple] = field(default_factory=list)


InstructionDetail = Instruction | Loop | Carried | Subroutine | str | bool | tuple | None


def producers(nodes: Nodes) -> set[int]:
    """The numbers of the instructions that define these nodes."""
    numbers = nodes.ravel() >> SHIFT
    if numbers.size > 64:  # Dropping runs of equal numbers first is faster for a long array.
        numbers = np.append(numbers[:1], numbers[1:][numbers[1:] != numbers[:-1]])
    return set(numbers.tolist())
