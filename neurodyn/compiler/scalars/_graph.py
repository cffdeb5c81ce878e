"""Building a graph, and simplifying it on the fly.

Each new operation goes through constant folding, algebraic simplification and common subexpression
elimination by hash-consing. It is then placed in the outermost block in which its operands are
defined, which is loop-invariant code motion.

All of this works element by element. So the columns of a Jacobian share the work on their zeros,
and a sparse one is cheap, although 0·x is not simplified, since x may be NaN.
"""

import functools
import math
from collections.abc import Callable, Hashable, Sequence

import numpy as np
from jax.typing import ArrayLike

from ._folding import COMMUTATIVE, COMPARISONS, fold, identities, neutral
from ._ir import (
    BOOL,
    CONSTANTS,
    DTYPES,
    POSITION,
    SHIFT,
    CannotLower,
    GraphBlock,
    Instruction,
    InstructionDetail,
    Nodes,
    producers,
)


class ScalarGraph:
    """The instructions of one function.

    Args:
        unrolled: For a block's depth, the longest vector whose operations become one "scalar"
            instruction for each element. Those on longer vectors become a "map".
        max_elements: Overrides the default below.
    """

    real = False
    """Whether floats stand for real numbers, with no NaN and no −0."""
    lockstep = True
    """Whether rows run in the lanes of a vector, so that a loop runs until all have left it."""
    max_instructions = 60_000
    """Past this size, XLA compiles sooner or runs faster, and `CannotLower` is raised."""
    max_elements = 15_000_000
    """The same limit, on the total number of elements that are operated on."""
    max_chain = 6
    """A reduction of up to this many terms is unrolled."""
    max_fused_reductions = 3
    """Up to this many long reductions are instructions that can be fused. More are a routine."""
    max_unrolled_rows = 3
    """An operation on a matrix is unrolled if it has at most this many rows of `unrolled`
    length."""

    def __init__(self, unrolled: Callable[[int], float], max_elements: int | None = None) -> None:
        self.unrolled, self.max_elements = unrolled, max_elements or self.max_elements
        self.once, self.each_row = GraphBlock(0), GraphBlock(1)
        self.block = self.each_row
        self.instrs = [
            Instruction(i, "const", dtype, 0, self.once) for i, dtype in enumerate(DTYPES)
        ]
        self.pools: list[np.ndarray] = [np.zeros(16, dtype) for dtype in DTYPES]
        self.shared_end = CONSTANTS
        """Nodes below this are constants and parameters, which are uniform across lanes."""
        self._known_nodes: dict[Hashable, int] = {}
        self._known_instructions: dict[Hashable, Instruction] = {}
        self._never_minus_zero: set[int] = set()
        self._elements = 0
        self._identities = functools.cache(self._find_identities)

    @property
    def is_formula(self) -> bool:
        """Whether everything is unrolled, as for a proof or a circuit."""
        return self.unrolled(self.block.depth) == np.inf

    def spend(self, elements: int) -> None:
        """Count elements against the limits on the graph's size."""
        self._elements += elements
        if self._elements > self.max_elements:
            raise CannotLower(f"large arrays, with over {self.max_elements:,} elements in all")
        if len(self.instrs) > self.max_instructions:
            raise CannotLower(f"over {self.max_instructions:,} operations")

    def append(
        self,
        kind: str,
        dtype: np.dtype,
        size: int,
        block: GraphBlock,
        *,
        op: str = "",
        args: tuple = (),
        detail: InstructionDetail = None,
    ) -> Instruction:
        """A new instruction, with no simplification."""
        instr = Instruction(
            len(self.instrs), kind, dtype, size, block, op=op, args=args, detail=detail
        )
        self.instrs.append(instr)
        if kind in ("scalar", "map", "reduction", "routine"):
            block.instrs.append(instr)
        return instr

    def given(self, kind: str, dtype: np.dtype, shape: tuple[int, ...]) -> Nodes:
        """An argument, of the kind "param" or "input". All parameters must come first."""
        self.spend(math.prod(shape))
        block = self.once if kind == "param" else self.each_row
        instr = self.append(kind, self.checked(dtype), math.prod(shape), block)
        if kind == "param":
            self.shared_end = len(self.instrs) << SHIFT
        return instr.nodes.reshape(shape)

    @staticmethod
    def checked(dtype: object) -> np.dtype:
        if not isinstance(dtype, np.dtype) or dtype not in DTYPES:
            raise CannotLower(f"values of type {dtype}")
        return dtype

    def dtype(self, nodes: Nodes) -> np.dtype:
        return self.instrs[int(nodes.flat[0]) >> SHIFT].dtype if nodes.size else BOOL

    def const(self, value: ArrayLike, dtype: np.dtype | None = None) -> Nodes:
        with np.errstate(over="ignore"):
            array = np.asarray(value, dtype)
        number = DTYPES.index(self.checked(array.dtype))
        if array.size == 1:
            return np.full(array.shape, self._constant(number, array.flat[0]))
        self.spend(array.size)
        bits, inverse = np.unique(array.ravel().view(f"u{array.itemsize}"), return_inverse=True)
        nodes = [self._constant(number, value) for value in bits.view(array.dtype)]
        return np.array(nodes, np.int64)[inverse].reshape(array.shape)

    def like(self, nodes: Nodes, value: ArrayLike) -> Nodes:
        """A constant with the dtype of these nodes."""
        return self.const(value, self.dtype(nodes))

    def _constant(self, number: int, value: np.generic) -> int:
        key = (number, value.tobytes())
        if key not in self._known_nodes:
            instr = self.instrs[number]
            if instr.size == len(self.pools[number]):
                self.pools[number] = np.tile(self.pools[number], 2)
            self.pools[number][instr.size] = value
            self._known_nodes[key], instr.size = (number << SHIFT) + instr.size, instr.size + 1
        return self._known_nodes[key]

    def values(self, nodes: Nodes) -> np.ndarray | None:
        """The values of these nodes if all are constants, and otherwise None."""
        return None if nodes.size and nodes.max() >= CONSTANTS else self._constants(nodes)

    def _constants(self, nodes: Nodes) -> np.ndarray:
        return self.pools[DTYPES.index(self.dtype(nodes))][nodes & POSITION]

    def apply(self, op: str, *operands: Nodes, dtype: np.dtype | None = None) -> Nodes:
        """`op`, elementwise. "select" takes a predicate, and the values for true and false."""
        shape = operands[0].shape
        if any(operand.shape != shape for operand in operands):
            operands = tuple(np.broadcast_arrays(*operands))
            shape = operands[0].shape
        if dtype is None:
            is_predicate = op in COMPARISONS or op == "is_finite"
            dtype = BOOL if is_predicate else self.dtype(operands[-1])
        self.spend(operands[0].size)
        columns = [operand.ravel() for operand in operands]
        most = self.unrolled(self.block.depth)
        small = max(shape, default=1) <= most and len(columns[0]) <= self.max_unrolled_rows * most
        return (self._scalars if small or not len(columns[0]) else self._map)(
            op, dtype, columns
        ).reshape(shape)

    def _find_identities(self, op: str, dtype: np.dtype) -> list[tuple[int, int, int]]:
        own = BOOL if op == "select" else dtype
        return [(i, int(self.const(value, own)), j) for i, value, j in identities(op, dtype)]

    def _scalars(self, op: str, dtype: np.dtype, columns: list[Nodes]) -> Nodes:
        nodes = []
        for args in zip(*(column.tolist() for column in columns), strict=True):
            if op in COMMUTATIVE and args[0] > args[1]:
                args = args[::-1]
            key = (op, dtype, args)
            if (node := self._known_nodes.get(key)) is None:
                node = self._known_nodes[key] = self._scalar(op, dtype, args)
            nodes.append(node)
        return np.array(nodes, np.int64)

    def _scalar(self, op: str, dtype: np.dtype, args: tuple[int, ...]) -> int:
        if max(args) < CONSTANTS:
            value = fold(op, dtype, [self.pools[a >> SHIFT][a & POSITION] for a in args])
            if value is not None:
                return self._constant(DTYPES.index(dtype), dtype.type(value))
        for i, constant, j in self._identities(op, dtype):
            if args[i] == constant:
                return args[j]
        if op == "select" and args[1] == args[2]:
            return args[1]
        # x + 0 differs from x only for x = −0. Its result is never −0, so later additions of 0, as
        # in a sum of zero-padded gradients, are dropped.
        not_minus_zero = op == "add" and not self._never_minus_zero.isdisjoint(args)
        if op == "add" and args[0] < CONSTANTS:
            value = self.pools[args[0] >> SHIFT][args[0] & POSITION]
            if not_minus_zero and value == 0:
                return args[1]
            not_minus_zero = True
        block = self.once
        for arg in args:
            if (own := self.instrs[arg >> SHIFT].block).depth > block.depth:
                block = own
        node = self.append("scalar", dtype, 1, block, op=op, args=args).number << SHIFT
        if not_minus_zero:
            self._never_minus_zero.add(node)
        return node

    def _map(self, op: str, dtype: np.dtype, columns: list[Nodes]) -> Nodes:
        result = np.full(len(columns[0]), -1)
        for i, constant, j in self._identities(op, dtype):
            np.copyto(result, columns[j], where=columns[i] == constant)
        if op == "select":
            np.copyto(result, columns[1], where=columns[1] == columns[2])
        constant_operands = functools.reduce(np.maximum, columns) < CONSTANTS
        if constant_operands.any():
            values = fold(
                op, dtype, [self._constants(column[constant_operands]) for column in columns]
            )
            if values is not None:
                result[constant_operands] = self.const(values, dtype)
        left = result < 0
        if left.any():
            rows, inverse = _distinct(np.stack(columns, 1)[left])
            result[left] = self._new_map(op, dtype, list(rows.T))[inverse]
        return result

    def _new_map(self, op: str, dtype: np.dtype, columns: list[Nodes]) -> Nodes:
        if len(columns[0]) <= self.unrolled(self.block.depth):
            return self._scalars(op, dtype, columns)
        return self._interned("map", dtype, len(columns[0]), op, columns).nodes

    def _interned(
        self,
        kind: str,
        dtype: np.dtype,
        size: int,
        op: str,
        args: Sequence,
        detail: InstructionDetail = None,
    ) -> Instruction:
        """The existing instruction, or a new one in the outermost block that has its operands."""
        key = (kind, dtype, op, detail, *((arg.shape, arg.tobytes()) for arg in args))
        if key not in self._known_instructions:
            args = tuple(map(self.same_variability, args))
            blocks = [self.instrs[i].block for arg in args for i in producers(arg)]
            block = max(blocks, key=lambda block: block.depth)
            self._known_instructions[key] = self.append(
                kind, dtype, size, block, op=op, args=args, detail=detail
            )
        return self._known_instructions[key]

    def same_variability(self, nodes: Nodes) -> Nodes:
        """The same values, all varying or all uniform, so that one loop can read them."""
        shared = nodes < self.shared_end
        return self.as_varying(nodes) if shared.any() and not shared.all() else nodes

    def as_varying(self, nodes: Nodes) -> Nodes:
        """The same values, with the uniform ones broadcast to every lane."""
        nodes, shared = nodes.copy(), nodes < self.shared_end
        nodes[shared] = self.apply("copy", nodes[shared])
        return nodes

    def reduce(self, op: str, dtype: np.dtype, *factors: Nodes) -> Nodes:
        """Each row of a matrix reduced by `op`, or of the product of two."""
        (m, k), start = factors[0].shape, self.const(neutral(op, dtype), dtype)
        product = lambda *parts: parts[0] if len(parts) == 1 else self.apply("mul", *parts)
        if op == "add" and k > 1:
            # The sum starts at 0, so it is never −0, and more zeros change nothing.
            zeros = (start, self.const(-0.0, dtype))
            zero_terms = [
                ((factor == zeros[0]) | (factor == zeros[1])).all(0) for factor in factors
            ]
            factors = tuple(factor[:, ~np.all(zero_terms, 0)] for factor in factors)
            k = factors[0].shape[1]
        constant_operands = all(self.values(factor) is not None for factor in factors)
        if constant_operands or k <= self.max_chain or max(m, k) <= self.unrolled(self.block.depth):
            terms = (product(*(factor[:, j] for factor in factors)) for j in range(k))
            return functools.reduce(functools.partial(self.apply, op), terms, np.full(m, start))
        self.spend(m * k)
        rows, inverse = _distinct(np.concatenate(factors, 1))
        if len(rows) <= self.max_fused_reductions:
            terms = (product(*np.split(row, len(factors))) for row in rows)
            totals = [self._interned("reduction", dtype, 1, op, [term]).nodes for term in terms]
            return np.concatenate(totals)[inverse]
        results = [(dtype, (len(rows),))]
        return self.routine("reduce", np.split(rows, len(factors), 1), results, op)[0][inverse]

    def routine(
        self,
        name: str,
        args: Sequence[Nodes],
        results: Sequence[tuple],
        detail: InstructionDetail = None,
    ) -> list[Nodes]:
        """A procedure on whole arrays. `results` has the dtype and shape of each result."""
        sizes = [math.prod(shape) for _, shape in results]
        self.spend(sum(sizes) + sum(arg.size for arg in args))
        instr = self._interned("routine", BOOL, 0, name, args, detail)
        instr.parts = instr.parts or tuple(
            self.append("part", dtype, size, instr.block, args=(shape,), detail=instr)
            for (dtype, shape), size in zip(results, sizes, strict=True)
        )
        return [p.nodes.reshape(shape) for p, (_, shape) in zip(instr.parts, results, strict=True)]


@functools.cache
def _hash_multipliers(count: int) -> np.ndarray:
    """Odd multipliers for a linear hash of the rows of a matrix."""
    return np.random.default_rng(0).integers(2**62, size=count) * 2 + 1


def _distinct(rows: Nodes) -> tuple[Nodes, np.ndarray | slice]:
    """The distinct rows, in order of first appearance, and the index of each row among them.

    After a hash collision, the rows are returned as they are.
    """
    keys = (rows ^ (rows >> SHIFT)) @ _hash_multipliers(rows.shape[1])
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) == len(rows) or not np.array_equal(rows[first[inverse]], rows):
        return rows, slice(None)
    return rows[np.sort(first)], np.argsort(np.argsort(first))[inverse]
