"""Writing LLVM's language. It is written as text, ten times faster than llvmlite's builder can."""

import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..scalars import BOOL, DTYPES

BYTE, COUNT, DOUBLE = np.dtype(np.int8), np.dtype(np.int64), np.dtype(np.float64)
_TYPES = {dtype: f"i{8 * dtype.itemsize}" for dtype in DTYPES}
_TYPES |= {BOOL: "i1", np.dtype(np.float32): "float", DOUBLE: "double"}
_FLOAT = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_ORDERED = {"lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge", "eq": "oeq", "ne": "une"}


def _operator(op: str, flipped: bool = False) -> Callable:
    if flipped:
        return lambda self, other: self.code.binary(op, self.like(other), self)
    return lambda self, other: self.code.binary(op, self, self.like(other))


def _comparison(op: str) -> Callable:
    return lambda self, other: self.code.compare(op, self, self.like(other))


class Value:
    """One number for each lane, or with `wide` false, one number for them all."""

    __slots__ = ("code", "name", "dtype", "wide", "type", "constant")

    def __init__(self, code: "Code", name: str, dtype: np.dtype, wide: bool) -> None:
        self.code, self.name, self.dtype, self.wide = code, name, dtype, wide
        self.type, self.constant = code.type_of(dtype, wide), None

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, other: Any) -> "Value":
        return other if isinstance(other, Value) else self.code.const(other, self.dtype, self.wide)

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")
    __lt__, __le__, __gt__, __ge__ = map(_comparison, ("lt", "le", "gt", "ge"))
    equals, differs = _comparison("eq"), _comparison("ne")

    def __neg__(self) -> "Value":
        return self.code.pure(f"fneg {self}", self) if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> "Value":
        return self.code.intrinsic("fabs", self)

    def viewed(self, dtype: Any) -> "Value":
        """The same bits as another type."""
        view = Value(self.code, self.name, np.dtype(dtype), self.wide)
        return view if view.type == self.type else self.cast("bitcast", view.dtype)

    def cast(self, how: str, dtype: np.dtype) -> "Value":
        to = self.code.type_of(dtype, self.wide)
        return self.code.pure(f"{how} {self} to {to}", self, dtype)


class Code(ABC):
    """The body of one function, with one lane. A target with more overrides the wide forms."""

    lanes, flushes_denormals = 1, False

    def __init__(self) -> None:
        self.lines: list[str] = ["entry:"]
        self.declared: set[str] = set()
        """The functions and constants that it needs."""
        self.unrolled = 1
        """A counted loop that is no longer than this is written out."""
        self._label = "entry"
        self._known: dict[str, Any] = {}

    @abstractmethod
    def library(self, name: str, *args: Value) -> Value:
        """A function of the C library's, such as "pow", of doubles."""

    def type_of(self, dtype: np.dtype, wide: bool) -> str:
        return _TYPES[dtype]

    def literal(self, text: str, dtype: np.dtype, wide: bool) -> str:
        return text

    def const(self, number: Any, dtype: np.dtype, wide: bool = True) -> Value:
        if dtype.kind == "f":
            text = f"0x{struct.pack('>d', dtype.type(number)).hex()}"
        else:
            text = str(-int(number) if dtype == BOOL else int(number))
        value = Value(self, self.literal(text, dtype, wide), dtype, wide)
        value.constant = number
        return value

    def count(self, number: Any) -> Value:
        return number if isinstance(number, Value) else self.const(number, COUNT, False)

    def emit(self, text: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def once(self, text: str) -> str:
        """An instruction that depends on its operands alone, and so need not be repeated."""
        if (name := self._known.get(text)) is None:
            name = self._known[text] = self.emit(text)
        return name

    def remembered(self, key: str, make: Callable[[], Any]) -> Any:
        """As `once`, for several instructions."""
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    def pure(self, text: str, like: Value, dtype: np.dtype | None = None) -> Value:
        return Value(self, self.once(text), like.dtype if dtype is None else dtype, like.wide)

    def binary(self, op: str, a: Value, b: Value) -> Value:
        # As in XLA, a product and a sum may be fused, and nothing else is rearranged.
        op = f"{_FLOAT[op]} contract" if a.dtype.kind == "f" else op
        return self.pure(f"{op} {a}, {b.name}", a)

    def compare(self, op: str, a: Value, b: Value) -> Value:
        if a.dtype.kind == "f":
            test = f"fcmp {_ORDERED.get(op, op)}"
        else:
            test = f"icmp {'' if op in ('eq', 'ne') else 's' if a.dtype.kind == 'i' else 'u'}{op}"
        return self.pure(f"{test} {a}, {b.name}", a, BOOL)

    def bits(self, truth: Value) -> str:
        """A truth as the operand of `select`."""
        return str(truth)

    def select(self, truth: Value, yes: Any, no: Any) -> Value:
        like = yes if isinstance(yes, Value) else no
        return self.pure(f"select {self.bits(truth)}, {like.like(yes)}, {like.like(no)}", like)

    def any(self, truth: Value) -> Value:
        return self.lane(truth)

    def call(self, name: str, result: str, args: Sequence[Any]) -> str:
        """The text of a call. Each argument prints as its type and then its name."""
        types = (a.type if isinstance(a, Value) else a.rpartition(" ")[0] for a in args)
        self.declared.add(f"declare {result} @{name}({', '.join(types)})")
        return f"call {result} @{name}({', '.join(map(str, args))})"

    def suffix(self, dtype: np.dtype, wide: bool = True) -> str:
        return f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def intrinsic(self, name: str, *args: Value) -> Value:
        x = args[0]
        return self.pure(self.call(f"llvm.{name}.{self.suffix(x.dtype, x.wide)}", x.type, args), x)

    def lane(self, vector: Value, index: Any = 0) -> Value:
        return Value(self, vector.name, vector.dtype, False)

    def splat(self, number: Value) -> Value:
        return Value(self, number.name, number.dtype, True)

    def address(self, base: str, *offsets: Any) -> str:
        """A pointer some bytes on. The fixed part comes last, to fit the machine's own forms."""
        fixed = sum(int(offset) for offset in offsets if not isinstance(offset, Value))
        for offset in (
            *(o for o in offsets if isinstance(o, Value)),
            *[f"i64 {fixed}"] * bool(fixed),
        ):
            base = self.once(f"getelementptr i8, ptr {base}, {offset}")
        return base

    def load(self, pointer: str, dtype: np.dtype, wide: bool = True, fixed: bool = False) -> Value:
        """With `fixed`, the memory never changes, so an earlier load will do. A truth is a byte."""
        if dtype == BOOL:
            return self.load(pointer, BYTE, wide, fixed).cast("trunc", BOOL)
        text = f"load {_TYPES[dtype]}, ptr {pointer}, align {dtype.itemsize}"
        return Value(self, (self.once if fixed else self.emit)(text), dtype, wide)

    def broadcast(self, pointer: str, dtype: np.dtype, fixed: bool = False) -> Value:
        """Load one number into every lane."""
        return self.splat(self.load(pointer, dtype, False, fixed))

    def store(self, value: Value, pointer: str) -> None:
        value = value.cast("zext", BYTE) if value.dtype == BOOL else value
        self.lines.append(f"store {value}, ptr {pointer}, align {value.dtype.itemsize}")

    def start(self, label: str) -> None:
        """Begin a basic block."""
        self.lines.append(f"{label}:")
        self._label = label

    def _inside(self, body: Callable, *args: Any) -> list[Value]:
        """What is computed in a branch or a loop is not known after it."""
        count = len(self._known)
        results = body(*args)
        while len(self._known) > count:
            self._known.popitem()
        return list(results or ())

    def when(self, test: Value, body: Callable, *otherwise: Value, rare: bool = False) -> list:
        """The values that `body()` gives if the test holds, and otherwise these."""
        label, before = f"b{len(self.lines)}", self._label
        weights = ', !prof !{!"branch_weights", i32 1, i32 1000}' * rare
        self.lines.append(f"br {test}, label %{label}, label %{label}.end{weights}")
        self.start(label)
        results, last = self._inside(body), self._label
        self.lines.append(f"br label %{label}.end")
        self.start(f"{label}.end")
        merge = lambda a, b: self.emit(f"phi {a.type} [{a.name}, %{last}], [{b.name}, %{before}]")
        pairs = zip(results, otherwise, strict=True)
        return [Value(self, merge(a, b), a.dtype, a.wide) for a, b in pairs]

    def until(self, body: Callable, *initial: Value) -> list[Value]:
        """Run `body` at least once. It gives whether to go on, and then its next arguments."""
        label, before = f"l{len(self.lines)}", self._label
        self.lines.append(f"br label %{label}")
        self.start(label)
        first = len(self.lines)
        current = [Value(self, self.emit(""), value.dtype, value.wide) for value in initial]
        going, *following = self._inside(body, *current)
        for i, (a, b) in enumerate(zip(initial, following, strict=True)):
            self.lines[first + i] += (
                f"phi {a.type} [{a.name}, %{before}], [{b.name}, %{self._label}]"
            )
        self.lines.append(f"br {going}, label %{label}, label %{label}.end")
        self.start(f"{label}.end")
        return following

    def repeat(self, start: Any, stop: Any, body: Callable, *initial: Value) -> list[Value]:
        """`body(i, *values)` gives the next values, for each i from `start` up to `stop`."""

        def one(i: Value, *values: Value) -> list:
            values = body(i, *values) or ()
            return [i + 1 < stop, i + 1, *values]

        loop = lambda: self.until(one, self.count(start), *initial)[1:]
        if isinstance(start, Value) or isinstance(stop, Value):
            return self.when(self.count(start) < stop, loop, *initial)
        if stop - start > self.unrolled:
            return loop()
        values: list[Any] = list(initial)
        for i in range(start, stop):
            values = [*(body(i, *values) or ())]
        return values
