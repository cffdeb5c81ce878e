"""Values as LLVM vectors, with one row in each lane."""

import math
from collections.abc import Callable

import numpy as np

from ..codegen import DOUBLE, Code, Index, Value
from ..scalars import BOOL

# The number of vectors, at the start of the workspace, that pass arguments to the C library.
SCRATCH = 2


class VectorCode(Code):
    """A lane mask is all ones or all zeros of the integer type `mask`, as wide as a float."""

    flushes_denormals = True

    def __init__(self, lanes: int, mask: np.dtype) -> None:
        super().__init__()
        self.lanes, self.mask = lanes, mask
        self._types: dict[np.dtype, str] = {}

    def _stored(self, dtype: np.dtype) -> np.dtype:
        return self.mask if dtype == BOOL else dtype

    def type_of(self, dtype: np.dtype, varying: bool) -> str:
        if not varying:
            return super().type_of(dtype, False)
        if (found := self._types.get(dtype)) is None:
            found = f"<{self.lanes} x {super().type_of(self._stored(dtype), False)}>"
            self._types[dtype] = found
        return found

    def literal(self, text: str, dtype: np.dtype, varying: bool) -> str:
        return f"splat ({self.type_of(self._stored(dtype), False)} {text})" if varying else text

    def suffix(self, dtype: np.dtype, varying: bool = True) -> str:
        return f"v{self.lanes}" * varying + super().suffix(dtype)

    def compare(self, op: str, a: Value, b: Value) -> Value:
        bits = super().compare(op, a, b)
        if not a.varying:
            return bits
        predicate = self.pure(f"sext <{self.lanes} x i1> {bits.name} to {bits.type}", a, BOOL)
        self._known[f"icmp slt {predicate}, zeroinitializer"] = bits.name
        return predicate

    def bits(self, predicate: Value) -> str:
        if not predicate.varying:
            return str(predicate)
        return f"<{self.lanes} x i1> {self.once(f'icmp slt {predicate}, zeroinitializer')}"

    def any(self, predicate: Value) -> Value:
        packed = self.once(f"bitcast {self.bits(predicate)} to i{self.lanes}")
        return Value(self, self.once(f"icmp ne i{self.lanes} {packed}, 0"), BOOL, False)

    def lane(self, vector: Value, index: Index = 0) -> Value:
        name = self.once(f"extractelement {vector}, {self.count(index)}")
        return Value(self, name, vector.dtype, False)

    def splat(self, number: Value) -> Value:
        varying = self.type_of(number.dtype, True)
        first = self.once(f"insertelement {varying} poison, {number}, i64 0")
        zeros = f"<{self.lanes} x i32> zeroinitializer"
        name = self.once(f"shufflevector {varying} {first}, {varying} poison, {zeros}")
        return Value(self, name, number.dtype, True)

    def side_by_side(self, fn: Callable[..., list[Value]], *args: list[Value]) -> list[list[Value]]:
        """As one longer vector, whose parts LLVM interleaves. `fn` must not use memory."""
        if len(args[0]) == 1:
            return super().side_by_side(fn, *args)
        lanes, types = self.lanes, self._types
        self.lanes, self._types = 2 * lanes, {}
        joined = (
            [self._shuffle(*pair, 0) for pair in zip(a[::2], a[1::2], strict=True)] for a in args
        )
        results = self.side_by_side(fn, *joined)
        self.lanes, self._types = lanes, types
        return [
            [self._shuffle(x, x, first) for x in own for first in (0, lanes)] for own in results
        ]

    def _shuffle(self, a: Value, b: Value, first: int) -> Value:
        """A vector of consecutive lanes of a and b together."""
        indices = ", ".join(f"i32 {first + i}" for i in range(self.lanes))
        return self.pure(f"shufflevector {a}, {b}, <{self.lanes} x i32> <{indices}>", a)

    def _alignment(self, dtype: np.dtype) -> int:
        return math.gcd(16, self._stored(dtype).itemsize * self.lanes)

    def load(
        self, pointer: str, dtype: np.dtype, varying: bool = True, invariant: bool = False
    ) -> Value:
        if not varying:
            return super().load(pointer, dtype, False, invariant)
        # Without `volatile`, LLVM would merge two loads, and spill the vector in between.
        what = f"volatile {self.type_of(dtype, True)}"
        name = self.emit(f"load {what}, ptr {pointer}, align {self._alignment(dtype)}")
        return Value(self, name, dtype, True)

    def broadcast(self, pointer: str, dtype: np.dtype, invariant: bool = False) -> Value:
        return super().broadcast(pointer, self._stored(dtype), invariant).bitcast(dtype)

    def store(self, value: Value, pointer: str) -> None:
        if not value.varying:
            return super().store(value, pointer)
        self.lines.append(f"store {value}, ptr {pointer}, align {self._alignment(value.dtype)}")

    def library(self, name: str, *args: Value) -> Value:
        """A call of the C library's scalar function, for each lane in turn."""
        size = self.lanes * DOUBLE.itemsize
        for i, arg in enumerate(args):
            self.store(arg, self.address("%work", i * size))

        def one(lane: Value) -> None:
            first = lane * DOUBLE.itemsize
            places = [self.address("%work", first, i * size) for i in range(len(args))]
            call = self.call(name, "double", [self.load(place, DOUBLE, False) for place in places])
            self.store(Value(self, self.emit(call), DOUBLE, False), places[0])

        self.for_range(0, self.lanes, one)
        return self.load("%work", DOUBLE)
