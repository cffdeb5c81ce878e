"""A native kernel that an XLA program calls, for a whole batch at once."""

import enum
import functools
import hashlib

import numpy as np

from ...numerics import ClosedJaxpr, cores
from ..codegen import ALIGNMENT, COUNT, Code, Value
from ._entry import CONTROL_BYTES, WORKSPACES
from ._ffi import ForeignTarget, compile_functions, scalar_code, without_booleans
from ._frames import WORD, load_pointer, load_word
from ._kernel import NativeKernel, compile_kernel

# A further thread is started for each this many vectors of rows.
_VECTORS_A_THREAD = 4
# The read-only buffer, the offset tables and the four copy plans.
_POINTERS = 6


class _Word(enum.IntEnum):
    """The words of a kernel's data. The addresses of its buffers and plans follow them."""

    CODE = 0
    WORK_BYTES = 1
    ROWS_A_THREAD = 2
    THREADS = 3


_targets: dict[str, tuple[ForeignTarget, NativeKernel, np.ndarray]] = {}


def foreign_kernel(closed: ClosedJaxpr, alone: bool) -> ForeignTarget:
    """The target for a function of one row. It is named by its code, as XLA's caches require.

    Raises `CannotLower` if the function has an operation that cannot be compiled.
    """
    image = compile_kernel(without_booleans(closed, 0), 0, alone=alone)
    arrays = (image.buffers.constants, image.tables, *image.plans)
    name = hashlib.sha256(b"".join(map(bytes, (*image.objects.files, *arrays)))).hexdigest()
    if name not in _targets:
        kernel, target = NativeKernel(image), ForeignTarget(name)
        sizes = WORKSPACES * image.work_size, _VECTORS_A_THREAD * image.convention.lanes, cores()
        data = np.array([kernel.address, *sizes, *(a.ctypes.data for a in arrays)], COUNT)
        target.point_to(_launcher()[1], data.ctypes.data)
        _targets[name] = target, kernel, data
    return _targets[name][0]


@functools.cache
def _launcher() -> tuple[object, int]:
    heads = "ptr @work(ptr %job)", "void @run(ptr %data, ptr %buffers, i64 %rows)"
    return compile_functions(dict(zip(heads, (_work(), _launch()), strict=True)))


def _work() -> Code:
    """One thread. Its job has the addresses of the data, buffers and counters, and the rows."""
    code = scalar_code()
    data, buffers, control = (load_pointer(code, "%job", i * WORD) for i in range(3))
    size = load_word(code, data, _Word.WORK_BYTES * WORD) + ALIGNMENT
    block = code.emit(code.call("calloc", "ptr", [code.count(1), size]))
    address = Value(code, code.emit(f"ptrtoint ptr {block} to i64"), COUNT, False)
    work = code.address(block, -address & (ALIGNMENT - 1))
    shared, tables, *plans = (
        load_pointer(code, data, (len(_Word) + i) * WORD) for i in range(_POINTERS)
    )
    args = ", ".join(f"ptr {p}" for p in (work, shared, tables, control, *plans, buffers))
    code.lines.append(
        f"call void {load_pointer(code, data)}({args}, {load_word(code, '%job', 3 * WORD)})"
    )
    code.lines += [code.call("free", "void", [f"ptr {block}"]), "ret ptr null"]
    return code


def _launch() -> Code:
    """The calling thread works too, so the batch is finished even if no other can be started."""
    code = scalar_code()
    rows = Value(code, "%rows", COUNT, False)
    control = code.emit(f"alloca i8, i64 {CONTROL_BYTES}, align {ALIGNMENT}")
    code.lines.append(f"store [{CONTROL_BYTES} x i8] zeroinitializer, ptr {control}")
    job = code.emit("alloca i64, i64 4")
    for i, item in enumerate(("ptr %data", "ptr %buffers", f"ptr {control}", rows)):
        code.lines.append(f"store {item}, ptr {code.address(job, i * WORD)}")
    wanted = code.pure(
        f"udiv {rows}, {load_word(code, '%data', _Word.ROWS_A_THREAD * WORD).name}", rows
    )
    most = code.intrinsic("umin", wanted, load_word(code, "%data", _Word.THREADS * WORD))
    threads = code.emit(f"alloca i64, {most}")

    def start(_: Value, started: Value) -> list[Value]:
        args = [
            f"ptr {code.address(threads, started * WORD)}",
            "ptr null",
            "ptr @work",
            f"ptr {job}",
        ]
        error = Value(
            code, code.emit(code.call("pthread_create", "i32", args)), np.dtype("i4"), False
        )
        return [code.select(error.equals(0), started + 1, started)]

    def join(i: Value) -> None:
        thread = code.load(code.address(threads, i * WORD), COUNT, False)
        code.emit(code.call("pthread_join", "i32", [thread, "ptr null"]))

    (started,) = code.for_range(1, most, start, code.count(0))
    code.emit(f"call ptr @work(ptr {job})")
    code.for_range(0, started, join)
    code.lines.append("ret void")
    return code
