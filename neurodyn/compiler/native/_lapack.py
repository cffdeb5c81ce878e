"""Eigenvalues, SVD and QR, one lane at a time, by SciPy's LAPACK, which XLA calls too."""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import cython_lapack  # pyright: ignore[reportAttributeAccessIssue]
from threadpoolctl import ThreadpoolController

from ..codegen import ArrayRef, Code, Value
from ..scalars import BOOL, INDEX, OPERAND, CannotLower, LapackCall, ScratchMatrix

PREFIX = "lapack."


def address_of(symbol: str) -> int:
    """From the table that SciPy exports for compiled callers."""
    table = vars(cython_lapack)["__pyx_capi__"]
    capsule = table[symbol.removeprefix(PREFIX)]
    api, held = ctypes.pythonapi, ctypes.py_object
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, held)(("PyCapsule_GetName", api))(capsule)
    if not signature.endswith(b" int *)"):
        raise CannotLower("a LAPACK with long integers")
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, held, ctypes.c_char_p)
    return pointer(("PyCapsule_GetPointer", api))(capsule, signature)


class _SerialBlas:
    """Keeps BLAS to one thread while any kernel that calls LAPACK is running.

    A kernel has a thread on each core already. And after a call OpenBLAS's workers spin for tens
    of milliseconds, which takes cores from the next kernel.
    """

    def __init__(self) -> None:
        self._lock, self._kernels, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    @functools.cached_property
    def _libraries(self) -> ThreadpoolController:
        """The search is slow."""
        return ThreadpoolController().select(user_api="blas")

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._kernels:
                self._limit.enter_context(self._libraries.limit(limits=1))
            self._kernels += 1
        try:
            yield
        finally:
            with self._lock:
                self._kernels -= 1
                if not self._kernels:
                    self._limit.close()


serial_blas = _SerialBlas()


def lapack(
    code: Code, calls: tuple[LapackCall, ...], a: ArrayRef, scratch: ArrayRef, *results: ArrayRef
) -> None:
    """A lane gets NaN if its matrix is not finite, or if LAPACK fails."""
    dtype, size = a.dtype, a.dtype.itemsize
    false, nan = code.const(False, BOOL, False), code.const(np.nan, dtype, False)

    def over(shape: tuple, body: Callable, *values: Value) -> list:
        if not shape:
            return body((), *values)
        inner = lambda i, *values: over(shape[1:], lambda rest, *v: body((i, *rest), *v), *values)
        return code.for_range(0, shape[0], inner, *values)

    def place(area: ScratchMatrix, index: tuple = ()) -> str:
        offsets = (
            i * (size * stride) for i, stride in zip(index, (1, area.shape[0]), strict=False)
        )
        return scratch.pointer(0, *offsets, area.first * size)

    def argument(position: int, value: int | str | ScratchMatrix) -> str:
        if isinstance(value, ScratchMatrix):
            return f"ptr {place(value)}"
        pointer = scratch.pointer(0, position * size)
        # The low byte of a little-endian integer is a character.
        code.store(
            code.const(ord(value) if isinstance(value, str) else value, INDEX, False), pointer
        )
        return f"ptr {pointer}"

    def differ(index: tuple, so_far: Value) -> list:
        bits = a[index].bitcast(f"i{size}")
        return [so_far | code.any(bits.differs(code.splat(code.lane(bits))))]

    def one(lane: Value) -> None:
        def copy(index: tuple, bad: Value) -> list:
            value = a.in_lane(index, lane)
            code.store(value, place(ScratchMatrix(OPERAND, a.shape), index))
            return [bad | ((abs(value) < np.inf) ^ True)]

        def run(call: LapackCall) -> list:
            args = [argument(i, value) for i, value in enumerate((*call.args, 0))]
            code.lines.append(
                code.call(f"{PREFIX}{'d' if size == 8 else 's'}{call.name}", "void", args)
            )
            return [code.load(args[-1].removeprefix("ptr "), INDEX, False).differs(0)]

        def keep(area: ScratchMatrix, ref: ArrayRef, failed: Value) -> None:
            def each(index: tuple) -> None:
                value = code.select(failed, nan, code.load(place(area, index), dtype, False))
                code.if_then(lane.equals(0), lambda: ref.__setitem__(index, code.splat(value)))
                code.store(value, ref.lane_pointer(index, lane))

            over(area.shape, each)

        failed, refs = over(a.shape, copy, false)[0], iter(results)
        for call in calls:
            failed = code.if_then(failed ^ True, lambda call=call: run(call), failed)[0]
            for area in call.results:
                keep(area, next(refs), failed)

    # If all lanes hold the same matrix, one call serves them all.
    divergent = over(a.shape, differ, false)[0]
    code.for_range(0, code.select(divergent, code.count(code.lanes), 1), one)
