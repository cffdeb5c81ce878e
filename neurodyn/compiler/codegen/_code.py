"""A small builder for LLVM IR, with arithmetic operators and structured control flow.

It writes text, which is ten times faster than llvmlite's builder. Pure instructions go through
local value numbering, so an identical one that dominates is reused.
"""

import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import DTypeLike

from ..scalars import BOOL, DTYPES

BYTE = np.dtype(np.int8)
COUNT = np.dtype(np.int64)
DOUBLE = np.dtype(np.float64)
_TYPES = {dtype: f"i{8 * dtype.itemsize}" for dtype in DTYPES}
_TYPES |= {BOOL: "i1", np.dtype(np.float32): "float", DOUBLE: "double"}
_FLOAT = {"add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv"}
_ORDERED = {"lt": "olt", "le": "ole", "gt": "ogt", "ge": "oge", "eq": "oeq", "ne": "une"}


def _operator(op: str, flipped: bool = False) -> Callable[["Value", "Operand"], "Value"]:
    if flipped:
        return lambda self, other: self.code.binary(op, self.like(other), self)
    return lambda self, other: self.code.binary(op, self, self.like(other))


def _comparison(op: str) -> Callable[["Value", "Operand"], "Value"]:
    return lambda self, other: self.code.compare(op, self, self.like(other))


class Value:
    """An SSA value. If `varying`, it has one number for each lane, and else one for all."""

    __slots__ = ("code", "name", "dtype", "varying", "type", "constant")

    def __init__(self, code: "Code", name: str, dtype: np.dtype, varying: bool) -> None:
        self.code, self.name, self.dtype, self.varying = code, name, dtype, varying
        self.type = code.type_of(dtype, varying)
        self.constant: Scalar | None = None

    def __str__(self) -> str:
        return f"{self.type} {self.name}"

    def like(self, other: "Operand") -> "Value":
        """A number as a constant of this value's type. A `Value` is returned as it is."""
        return (
            other if isinstance(other, Value) else self.code.const(other, self.dtype, self.varying)
        )

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __and__, __or__, __xor__ = _operator("and"), _operator("or"), _operator("xor")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")
    __lt__, __le__ = _comparison("lt"), _comparison("le")
    __gt__, __ge__ = _comparison("gt"), _comparison("ge")
    equals, differs = _comparison("eq"), _comparison("ne")

    def __neg__(self) -> "Value":
        return self.code.pure(f"fneg {self}", self) if self.dtype.kind == "f" else 0 - self

    def __abs__(self) -> "Value":
        return self.code.intrinsic("fabs", self)

    def bitcast(self, dtype: DTypeLike) -> "Value":
        """The same bits as another type."""
        view = Value(self.code, self.name, np.dtype(dtype), self.varying)
        return view if view.type == self.type else self.cast("bitcast", view.dtype)

    def cast(self, how: str, dtype: np.dtype) -> "Value":
        to = self.code.type_of(dtype, self.varying)
        return self.code.pure(f"{how} {self} to {to}", self, dtype)


Scalar = float | np.number | np.bool_ | np.ndarray
"""A number that is known at compile time."""
Operand = Value | Scalar
Index = Value | int
"""A uniform integer, known at run time or at compile time."""


class Code(ABC):
    """The body of one function, for one lane. A target with more overrides the varying forms."""

    lanes = 1
    registers = 16
    """How many varying values fit in the registers."""
    flushes_denormals = False

    def __init__(self) -> None:
        self.lines: list[str] = ["entry:"]
        self.declared: set[str] = set()
        """The declarations of the functions and constants that it uses."""
        self.unrolled = 1
        """A loop with a constant trip count of at most this is unrolled."""
        self._label = "entry"
        self._known: dict[str, str] = {}
        self._known_groups: dict[str, list[Value]] = {}

    @abstractmethod
    def library(self, name: str, *args: Value) -> Value:
        """A call of a function of doubles from the C library, such as "pow"."""

    def type_of(self, dtype: np.dtype, varying: bool) -> str:
        return _TYPES[dtype]

    def literal(self, text: str, dtype: np.dtype, varying: bool) -> str:
        return text

    def const(self, number: Scalar, dtype: np.dtype, varying: bool = True) -> Value:
        if dtype.kind == "f":
            text = f"0x{struct.pack('>d', dtype.type(number)).hex()}"
        else:
            text = str(-int(number) if dtype == BOOL else int(number))
        value = Value(self, self.literal(text, dtype, varying), dtype, varying)
        value.constant = number
        return value

    def count(self, number: Index) -> Value:
        return number if isinstance(number, Value) else self.const(number, COUNT, False)

    def emit(self, text: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def once(self, text: str) -> str:
        """Emit an instruction with no side effect, unless the same one is available."""
        if (name := self._known.get(text)) is None:
            name = self._known[text] = self.emit(text)
        return name

    def once_for_group(self, key: str, make: Callable[[], list[Value]]) -> list[Value]:
        """As `once`, for a group of instructions."""
        if key not in self._known_groups:
            self._known_groups[key] = make()
        return self._known_groups[key]

    def pure(self, text: str, like: Value, dtype: np.dtype | None = None) -> Value:
        return Value(self, self.once(text), like.dtype if dtype is None else dtype, like.varying)

    def binary(self, op: str, a: Value, b: Value) -> Value:
        # As in XLA, a multiply and an add may be contracted, and nothing is reassociated.
        op = f"{_FLOAT[op]} contract" if a.dtype.kind == "f" else op
        return self.pure(f"{op} {a}, {b.name}", a)

    def compare(self, op: str, a: Value, b: Value) -> Value:
        if a.dtype.kind == "f":
            test = f"fcmp {_ORDERED.get(op, op)}"
        else:
            test = f"icmp {'' if op in ('eq', 'ne') else 's' if a.dtype.kind == 'i' else 'u'}{op}"
        return self.pure(f"{test} {a}, {b.name}", a, BOOL)

    def bits(self, predicate: Value) -> str:
        """A lane mask as the operand of `select`."""
        return str(predicate)

    def select(self, predicate: Value, yes: Operand, no: Operand) -> Value:
        """At least one of `yes` and `no` must be a `Value`, which gives the type."""
        like = yes if isinstance(yes, Value) else no
        assert isinstance(like, Value)
        return self.pure(f"select {self.bits(predicate)}, {like.like(yes)}, {like.like(no)}", like)

    def any(self, predicate: Value) -> Value:
        """Whether the mask is true in any lane, as a uniform value."""
        return self.lane(predicate)

    def call(self, name: str, result: str, args: Sequence[Value | str]) -> str:
        """The text of a call. Each argument prints as its type and then its name."""
        types = (a.type if isinstance(a, Value) else a.rpartition(" ")[0] for a in args)
        self.declared.add(f"declare {result} @{name}({', '.join(types)})")
        return f"call {result} @{name}({', '.join(map(str, args))})"

    def suffix(self, dtype: np.dtype, varying: bool = True) -> str:
        return f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"

    def intrinsic(self, name: str, *args: Value) -> Value:
        x = args[0]
        return self.pure(
            self.call(f"llvm.{name}.{self.suffix(x.dtype, x.varying)}", x.type, args), x
        )

    def lane(self, vector: Value, index: Index = 0) -> Value:
        return Value(self, vector.name, vector.dtype, False)

    def splat(self, number: Value) -> Value:
        return Value(self, number.name, number.dtype, True)

    def side_by_side(self, fn: Callable[..., list[Value]], *args: list[Value]) -> list[list[Value]]:
        """Each result of `fn`, for each element of its arguments. They are a power of two long."""
        return list(map(list, zip(*map(fn, *args), strict=True)))

    def address(self, base: str, *offsets: Index) -> str:
        """`base` plus offsets in bytes. The constant goes last, to suit the addressing modes."""
        constant = sum(int(offset) for offset in offsets if not isinstance(offset, Value))
        for offset in (
            *(o for o in offsets if isinstance(o, Value)),
            *[f"i64 {constant}"] * bool(constant),
        ):
            base = self.once(f"getelementptr i8, ptr {base}, {offset}")
        return base

    def load(
        self, pointer: str, dtype: np.dtype, varying: bool = True, invariant: bool = False
    ) -> Value:
        """An `invariant` load may reuse an earlier one. A boolean is stored as a byte."""
        if dtype == BOOL:
            return self.load(pointer, BYTE, varying, invariant).cast("trunc", BOOL)
        text = f"load {_TYPES[dtype]}, ptr {pointer}, align {dtype.itemsize}"
        return Value(self, (self.once if invariant else self.emit)(text), dtype, varying)

    def broadcast(self, pointer: str, dtype: np.dtype, invariant: bool = False) -> Value:
        """Load one number into every lane."""
        return self.splat(self.load(pointer, dtype, False, invariant))

    def store(self, value: Value, pointer: str) -> None:
        value = value.cast("zext", BYTE) if value.dtype == BOOL else value
        self.lines.append(f"store {value}, ptr {pointer}, align {value.dtype.itemsize}")

    def start(self, label: str) -> None:
        """Begin a basic block."""
        self.lines.append(f"{label}:")
        self._label = label

    def _inside(self, body: Callable, *args: Value) -> list[Value]:
        """Emit a branch or a loop body. Its values do not dominate the code after it."""
        scopes = [(table, len(table)) for table in (self._known, self._known_groups)]
        results = body(*args)
        for table, count in scopes:
            while len(table) > count:
                table.popitem()
        return list(results or ())

    def if_then(
        self, test: Value, body: Callable, *otherwise: Value, rare: bool = False
    ) -> list[Value]:
        """The values of `body()` if the uniform test holds, and else `otherwise`."""
        label, before = f"b{len(self.lines)}", self._label
        weights = ', !prof !{!"branch_weights", i32 1, i32 1000}' * rare
        self.lines.append(f"br {test}, label %{label}, label %{label}.end{weights}")
        self.start(label)
        results, last = self._inside(body), self._label
        self.lines.append(f"br label %{label}.end")
        self.start(f"{label}.end")
        merge = lambda a, b: self.emit(f"phi {a.type} [{a.name}, %{last}], [{b.name}, %{before}]")
        pairs = zip(results, otherwise, strict=True)
        return [Value(self, merge(a, b), a.dtype, a.varying) for a, b in pairs]

    def do_while(self, body: Callable, *initial: Value) -> list[Value]:
        """Run `body` at least once. It returns whether to continue, and its next arguments."""
        label, before = f"l{len(self.lines)}", self._label
        self.lines.append(f"br label %{label}")
        self.start(label)
        first = len(self.lines)
        current = [Value(self, self.emit(""), value.dtype, value.varying) for value in initial]
        continues, *following = self._inside(body, *current)
        for i, (a, b) in enumerate(zip(initial, following, strict=True)):
            self.lines[first + i] += (
                f"phi {a.type} [{a.name}, %{before}], [{b.name}, %{self._label}]"
            )
        self.lines.append(f"br {continues}, label %{label}, label %{label}.end")
        self.start(f"{label}.end")
        return following

    def for_range(self, start: Index, stop: Index, body: Callable, *initial: Value) -> list[Value]:
        """For i in range(start, stop), `values = body(i, *values)`. Returns the last values."""

        def one(i: Value, *values: Value) -> list:
            values = body(i, *values) or ()
            return [i + 1 < stop, i + 1, *values]

        loop = lambda: self.do_while(one, self.count(start), *initial)[1:]
        if isinstance(start, Value) or isinstance(stop, Value):
            return self.if_then(self.count(start) < stop, loop, *initial)
        if stop - start > self.unrolled:
            return loop()
        values = list(initial)
        for i in range(start, stop):
            values = [*(body(i, *values) or ())]
        return values
