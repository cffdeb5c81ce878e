"""Calling native code from an XLA program, through XLA's foreign function interface.

The structures are those of its C API, in `xla/ffi/api/c_api.h`. No Python runs during a call.

Every operand and result has a leading axis of rows. An operand's may have length 1, and is then the
same for all rows. The code that is called takes a pointer to its own data, a table of the operands
and then the results, and the number of rows.
"""

import ctypes
import math
from collections.abc import Callable, Sequence
from ctypes import c_int, c_int64, c_size_t, c_void_p

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from ...numerics import ClosedJaxpr, keep_calls
from .._axes import Axes
from .._interpreter import shaped
from ..codegen import BYTE, COUNT, Code, Index, Value
from ..scalars import BOOL, INDEX, MIN_LANES
from ._entry import BUFFER
from ._frames import WORD, load_pointer, load_word
from ._target import ObjectCode, host, link
from ._vectors import VectorCode

# The major and minor version of the API that these structures follow.
_VERSION = (0, 3)
_METADATA_EXTENSION = 1
_HEAD = [("struct_size", c_size_t), ("extension_start", c_void_p)]


class _Buffer(ctypes.Structure):
    _fields_ = [*_HEAD, ("dtype", c_int), ("data", c_void_p), ("rank", c_int64), ("dims", c_void_p)]


class _Buffers(ctypes.Structure):
    _fields_ = [*_HEAD, ("size", c_int64), ("types", c_void_p), ("items", c_void_p)]


class _CallFrame(ctypes.Structure):
    _fields_ = [
        *_HEAD,
        ("api", c_void_p),
        ("context", c_void_p),
        ("stage", c_int),
        ("args", _Buffers),
        ("rets", _Buffers),
    ]


class _Version(ctypes.Structure):
    _fields_ = [*_HEAD, ("major", c_int), ("minor", c_int)]


class _Metadata(ctypes.Structure):
    _fields_ = [("struct_size", c_size_t), ("version", _Version), ("traits", c_int)]


class _Extension(ctypes.Structure):
    _fields_ = [("struct_size", c_size_t), ("type", c_int), ("next", c_void_p), ("data", c_void_p)]


def without_booleans(closed: ClosedJaxpr, shared: int) -> ClosedJaxpr:
    """The function with a byte in place of each Boolean that is passed or returned.

    A Boolean in a kernel is a lane mask. The first `shared` arguments are not passed by XLA.
    """
    types = list(map(shaped, closed.in_avals))
    if not any(shaped(aval).dtype == BOOL for aval in (*types[shared:], *closed.out_avals)):
        return closed

    def fn(*args: Array) -> list[Array]:
        results = jaxpr_as_fun(closed)(
            *(a.astype(t.dtype) for a, t in zip(args, types, strict=True))
        )
        return [jnp.asarray(a, BYTE) if a.dtype == BOOL else a for a in results]

    passed = (ShapedArray(t.shape, BYTE) if t.dtype == BOOL else t for t in types[shared:])
    return jax.make_jaxpr(fn)(*types[:shared], *passed)


def compile_functions(functions: dict[str, Code]) -> tuple[object, int]:
    """Link these scalar functions, each under its LLVM header. One must be named "run".

    Returns the library, which must be kept, and the address of "run".
    """
    bodies = [
        f"define {head} {{\n{chr(10).join(code.lines)}\n}}" for head, code in functions.items()
    ]
    declared = sorted({text for code in functions.values() for text in code.declared})
    source = "\n".join(bodies + declared)
    library = link(ObjectCode([host().compile(source)], []))
    return library, library["run"]


def scalar_code() -> Code:
    return VectorCode(MIN_LANES, COUNT)


class ForeignTarget:
    """A target of custom calls, under a name of its own. It lasts as long as the process."""

    def __init__(self, name: str) -> None:
        self.name, self._callee = f"neurodyn_{name}", np.zeros(2, COUNT)
        handler = _handler(self._callee.ctypes.data)
        self._library, address = compile_functions({"ptr @run(ptr %frame)": handler})
        jax.ffi.register_ffi_target(self.name, jax.ffi.pycapsule(c_void_p(address)), platform="cpu")

    def point_to(self, code: int, data: int) -> None:
        """Set the addresses of the code that is called, and of its data."""
        self._callee[:] = code, data

    def __call__(self, args: Sequence[Array], axes: Axes, results: Sequence[ShapedArray]) -> list:
        """Trace a call. `results` are those of one row. The callee must be `without_booleans`."""
        sizes = tuple(axis.size for axis in axes)
        rows, stored = math.prod(sizes), lambda dtype: BYTE if dtype == BOOL else dtype

        def as_rows(i: int, array: Array) -> Array:
            mapped = [axis.mapped[i] for axis in axes]
            array, shape = array.astype(stored(array.dtype)), array.shape[sum(mapped) :]
            if not any(mapped):
                return array.reshape(1, *shape)
            spread = array.reshape(
                *(n if m else 1 for n, m in zip(sizes, mapped, strict=True)), *shape
            )
            return jnp.broadcast_to(spread, sizes + shape).reshape(rows, *shape)

        if not rows * sum(aval.size for aval in results):
            return [jnp.zeros(sizes + aval.shape, aval.dtype) for aval in results]
        shapes = [jax.ShapeDtypeStruct((rows, *aval.shape), stored(aval.dtype)) for aval in results]
        first, *rest = jax.ffi.ffi_call(self.name, shapes)(*map(as_rows, range(len(args)), args))
        pairs = zip([keep_calls(first), *rest], results, strict=True)
        return [array.reshape(sizes + aval.shape).astype(aval.dtype) for array, aval in pairs]


def _handler(callee: int) -> Code:
    """XLA calls it once for its metadata, and then for each execution."""
    code = scalar_code()
    extension = load_pointer(code, "%frame", _CallFrame.extension_start.offset)

    def describe() -> None:
        metadata = load_pointer(code, extension, _Extension.data.offset)
        version = code.address(metadata, _Metadata.version.offset)
        for base, field, value in (
            (version, _Version.major, _VERSION[0]),
            (version, _Version.minor, _VERSION[1]),
            (metadata, _Metadata.traits, 0),
        ):
            code.store(code.const(value, INDEX, False), code.address(base, field.offset))

    def execute() -> None:
        sides = [code.address("%frame", side.offset) for side in (_CallFrame.args, _CallFrame.rets)]
        counts = [load_word(code, side, _Buffers.size.offset) for side in sides]
        table = code.emit(f"alloca [{BUFFER} x i64], {counts[0] + counts[1]}")
        buffer = lambda side, i: load_pointer(
            code, load_pointer(code, side, _Buffers.items.offset), i * WORD
        )
        length = lambda buffer: load_word(code, load_pointer(code, buffer, _Buffer.dims.offset))

        def entering(side: str, first: Index) -> Callable[[Value], None]:
            def enter(i: Value) -> None:
                own, place = buffer(side, i), (i + first) * (BUFFER * WORD)
                mask = code.select(length(own).equals(1), code.count(0), -1)
                code.store(load_word(code, own, _Buffer.data.offset), code.address(table, place))
                code.store(mask, code.address(table, place, WORD))

            return enter

        for side, first, count in zip(sides, (0, counts[0]), counts, strict=True):
            code.for_range(0, count, entering(side, first))
        cell = code.emit(f"inttoptr i64 {callee} to ptr")
        function, data = load_pointer(code, cell), load_pointer(code, cell, WORD)
        rows = length(buffer(sides[1], 0))
        code.lines.append(f"call void {function}(ptr {data}, ptr {table}, {rows})")

    kind = lambda: code.load(code.address(extension, _Extension.type.offset), INDEX, False)
    present = load_word(code, "%frame", _CallFrame.extension_start.offset).differs(0)
    no = code.const(False, present.dtype, False)
    (asked,) = code.if_then(present, lambda: [kind().equals(_METADATA_EXTENSION)], no)
    code.if_then(asked, describe)
    code.if_then(asked ^ True, execute)
    code.lines.append("ret ptr null")
    return code
