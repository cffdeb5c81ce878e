"""The description of a CPU, and compiling and linking code for it."""

import functools
import itertools
import os
import re
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..codegen import Code, Value, _cache, emit, llvm
from ..scalars import CannotLower
from . import _lapack

if TYPE_CHECKING:
    from llvmlite.binding import LLJIT, ResourceTracker

# The flush-to-zero and denormals-are-zero bits of x86's MXCSR, which XLA sets too.
_X86_FLUSH = 0x8040
# The flush-to-zero bit of arm64's FPCR.
_ARM_FLUSH = 1 << 24
_lock, _names = threading.Lock(), itertools.count()


@dataclass(frozen=True)
class Target:
    triple: str
    cpu: str
    features: str = ""

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86_64")

    @property
    def vector_bytes(self) -> int:
        has = self.features.split(",")
        return 64 if "+avx512f" in has else 32 if "+avx2" in has else 16

    @property
    def vector_registers(self) -> int:
        return 16 if self.is_x86 and self.vector_bytes < 64 else 32

    @property
    def attributes(self) -> str:
        bits = 8 * self.vector_bytes
        return f'"prefer-vector-width"="{bits}" "min-legal-vector-width"="{bits}"'

    @property
    def identity(self) -> str:
        """All that the machine code depends on, beyond its source."""
        return f"{self} {llvm().llvm_version_info}"

    def flush_denormals(self, code: Code) -> Callable[[], None]:
        """Writes the code that sets the mode. The result writes the code that restores it."""
        if not self.is_x86:
            old = code.emit(code.call("llvm.aarch64.get.fpcr", "i64", []))
            put = lambda mode: code.lines.append(
                code.call("llvm.aarch64.set.fpcr", "void", [f"i64 {mode}"])
            )
            put(code.emit(f"or i64 {old}, {_ARM_FLUSH}"))
            return lambda: put(old)
        word, dtype = code.emit("alloca i32"), np.dtype(np.int32)
        use = lambda name: code.lines.append(code.call(name, "void", [f"ptr {word}"]))

        def set_mode(mode: Value) -> None:
            code.store(mode, word)
            use("llvm.x86.sse.ldmxcsr")

        use("llvm.x86.sse.stmxcsr")
        mode = code.load(word, dtype, False)
        set_mode(mode | _X86_FLUSH)
        return lambda: set_mode(mode)

    def compile(self, source: str) -> bytes:
        """An object file."""
        # LLVM's scheduler would undo the interleaving of the vectors, which hides their latency.
        return emit(source, self.triple, self.cpu, self.features, assembly=False, reorder=False)

    def assembly(self, source: str) -> str:
        """The same code as text."""
        return emit(
            source, self.triple, self.cpu, self.features, assembly=True, reorder=False
        ).decode()


@functools.cache
def _this_machine() -> Target:
    try:
        features = llvm().get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return Target(llvm().get_process_triple(), llvm().get_host_cpu_name(), features)


def processor() -> str:
    return str(_this_machine())


def host() -> Target:
    target = _this_machine()
    if os.name != "posix" or not target.triple.startswith(("x86_64", "aarch64", "arm64")):
        raise CannotLower(f"code for the platform {target.triple}")
    return target


@functools.cache
def _linker() -> "LLJIT":
    return llvm().create_lljit_compiler(use_jit_link=True, suppress_errors=True)


class ObjectCode(NamedTuple):
    files: list[bytes]
    lapack: list[str]
    """The routines that they call."""


def compile_objects(sources: list[str], target: Target) -> ObjectCode:
    pattern = rf"@({re.escape(_lapack.PREFIX)}\w+)"
    symbols = {name for source in sources for name in re.findall(pattern, source)}
    return ObjectCode(_cache.compiled(sources, target.identity, target.compile), sorted(symbols))


def link(code: ObjectCode) -> "ResourceTracker":
    """A library that has the address of "run". It is unloaded when it is garbage collected."""
    builder = llvm().JITLibraryBuilder().add_current_process().export_symbol("run")
    for symbol in code.lapack:
        builder.import_symbol(symbol, _lapack.address_of(symbol))
    for file in code.files:
        builder.add_object_img(file)
    try:
        with _lock:
            return builder.link(_linker(), f"kernel{next(_names)}")
    except RuntimeError as error:
        raise CannotLower(f"code that this system will not load ({error})") from error
