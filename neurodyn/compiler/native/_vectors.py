"""Values as LLVM vectors, with one row in each lane."""

import math
from typing import Any

import numpy as np

from ..codegen import DOUBLE, Code, Value
from ..scalars import BOOL

# The C library's functions take their arguments from this many vectors, first in the workspace.
SCRATCH = 2


class VectorCode(Code):
    """A truth is all ones or all zeros of the type `mask`, which is as wide as a float."""

    flushes_denormals = True

    def __init__(self, lanes: int, mask: np.dtype) -> None:
        super().__init__()
        self.lanes, self.mask = lanes, mask
        self._types: dict[np.dtype, str] = {}

    def _stored(self, dtype: np.dtype) -> np.dtype:
        return self.mask if dtype == BOOL else dtype

    def type_of(self, dtype: np.dtype, wide: bool) -> str:
        if not wide:
            return super().type_of(dtype, False)
        if (found := self._types.get(dtype)) is None:
            found = f"<{self.lanes} x {super().type_of(self._stored(dtype), False)}>"
            self._types[dtype] = found
        return found

    def literal(self, text: str, dtype: np.dtype, wide: bool) -> str:
        return f"splat ({self.type_of(self._stored(dtype), False)} {text})" if wide else text

    def suffix(self, dtype: np.dtype, wide: bool = True) -> str:
        return f"v{self.lanes}" * wide + super().suffix(dtype)

    def compare(self, op: str, a: Value, b: Value) -> Value:
        bits = super().compare(op, a, b)
        if not a.wide:
            return bits
        truth = self.pure(f"sext <{self.lanes} x i1> {bits.name} to {bits.type}", a, BOOL)
        self._known[f"icmp slt {truth}, zeroinitializer"] = bits.name
        return truth

    def bits(self, truth: Value) -> str:
        if not truth.wide:
            return str(truth)
        return f"<{self.lanes} x i1> {self.once(f'icmp slt {truth}, zeroinitializer')}"

    def any(self, truth: Value) -> Value:
        packed = self.once(f"bitcast {self.bits(truth)} to i{self.lanes}")
        return Value(self, self.once(f"icmp ne i{self.lanes} {packed}, 0"), BOOL, False)

    def lane(self, vector: Value, index: Any = 0) -> Value:
        name = self.once(f"extractelement {vector}, {self.count(index)}")
        return Value(self, name, vector.dtype, False)

    def splat(self, number: Value) -> Value:
        wide = self.type_of(number.dtype, True)
        first = self.once(f"insertelement {wide} poison, {number}, i64 0")
        zeros = f"<{self.lanes} x i32> zeroinitializer"
        name = self.once(f"shufflevector {wide} {first}, {wide} poison, {zeros}")
        return Value(self, name, number.dtype, True)

    def _alignment(self, dtype: np.dtype) -> int:
        return math.gcd(16, self._stored(dtype).itemsize * self.lanes)

    def load(self, pointer: str, dtype: np.dtype, wide: bool = True, fixed: bool = False) -> Value:
        if not wide:
            return super().load(pointer, dtype, False, fixed)
        # LLVM would merge two loads of a vector, and then spill it to a second place in between.
        what = f"volatile {self.type_of(dtype, True)}"
        name = self.emit(f"load {what}, ptr {pointer}, align {self._alignment(dtype)}")
        return Value(self, name, dtype, True)

    def broadcast(self, pointer: str, dtype: np.dtype, fixed: bool = False) -> Value:
        return super().broadcast(pointer, self._stored(dtype), fixed).viewed(dtype)

    def store(self, value: Value, pointer: str) -> None:
        if not value.wide:
            return super().store(value, pointer)
        self.lines.append(f"store {value}, ptr {pointer}, align {self._alignment(value.dtype)}")

    def library(self, name: str, *args: Value) -> Value:
        """The C library's own, lane by lane."""
        size = self.lanes * DOUBLE.itemsize
        for i, arg in enumerate(args):
            self.store(arg, self.address("%work", i * size))

        def one(lane: Value) -> None:
            first = lane * DOUBLE.itemsize
            places = [self.address("%work", first, i * size) for i in range(len(args))]
            call = self.call(name, "double", [self.load(place, DOUBLE, False) for place in places])
            self.store(Value(self, self.emit(call), DOUBLE, False), places[0])

        self.repeat(0, self.lanes, one)
        return self.load("%work", DOUBLE)
