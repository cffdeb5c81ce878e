"""A stand-in for NVIDIA's driver, which the real `cuda-bindings` load as libcuda.so.1.

Its GPUs are this CPU. A module is the LLVM source of its PTX, compiled for the host with the
thread's position as two more arguments. Streams are threads, so launches are asynchronous. It
checks what a real driver demands: a current context, addresses inside an allocation of that
context's device, and a launch's shape. Memory starts as NaNs, between margins that must not change.
"""

import ctypes
import functools
import itertools
import re
import subprocess
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint, c_uint64, c_void_p
from dataclasses import dataclass, field

import numpy as np

from neurodyn.compiler.native._target import compile_objects, host, link

# The values of CUresult, CUdevice_attribute and CUjit_option, from cuda.h.
INVALID_VALUE, OUT_OF_MEMORY, NO_DEVICE, INVALID_CONTEXT, INVALID_PTX = 1, 2, 100, 201, 218
INVALID_HANDLE, NOT_FOUND, NOT_READY, ILLEGAL_ADDRESS = 400, 500, 600, 700
MAJOR, MINOR, ERROR_LOG, ERROR_LOG_SIZE = 75, 76, 5, 6
MARGIN, PAINT = 2**14, 0xFF

SOURCES = {}
"""The LLVM source of each PTX module."""

_LIBRARY = """
void *(*resolve)(const char *);
int cuGetProcAddress_v2(const char *name, void **found, int version, long flags, int *status) {
    *found = resolve(name);
    return 0;
}
"""
# Threads run last to first, so that none can rely on what an earlier row left.
_GRID = """
define void @run({parameters}, i32 %blocks, i32 %threads) {{
entry:
  %all = mul i32 %blocks, %threads
  br label %loop
loop:
  %left = phi i32 [%all, %entry], [%i, %loop]
  %i = sub i32 %left, 1
  %ctaid = udiv i32 %i, %threads
  %tid = urem i32 %i, %threads
  call void @{name}({parameters}, i32 %ctaid, i32 %tid)
  %more = icmp ne i32 %i, 0
  br i1 %more, label %loop, label %end
end:
  ret void
}}
"""
_HEAD = re.compile(r'define ptx_kernel void @(\w+)\((.*)\) "nvvm.maxntid"="(\d+)".* \{')


class Refused(Exception):
    """Its argument is the CUresult."""


class Module:
    def __init__(self, source, device):
        self.name, parameters, most = _HEAD.match(source).groups()
        self.device, self.most_threads = device, int(most)
        self.pointers, self.words = parameters.count("ptr "), parameters.count(",") + 1
        head = f"define internal void @{self.name}({parameters}, i32 %ctaid, i32 %tid) {{"
        source = _HEAD.sub(head, source, 1)
        source = re.sub(r"call i32 @llvm.nvvm.read.ptx.sreg.(\w+).x\(\)", r"add i32 %\1, 0", source)
        source += _GRID.format(name=self.name, parameters=parameters)
        self._library = link(compile_objects([source], host()))
        signature = ctypes.CFUNCTYPE(None, *[c_uint64] * self.words, c_uint, c_uint)
        self.run = signature(self._library["run"])


class Stream:
    def __init__(self, device):
        self.device, self._worker = device, ThreadPoolExecutor(1)
        self.add(lambda: None)

    def add(self, *job):
        self.last = self._worker.submit(*job)
        return self.last


@dataclass
class Device:
    capability: tuple = (9, 0)
    memory: int = 2**30
    hidden: int = 0
    """Bytes that are reported as free, but that another program has taken."""
    faulted: bool = False
    allocations: dict = field(default_factory=dict)
    peak: int = 0
    launches: list = field(default_factory=list)
    """The name and the numbers of each."""

    def used(self):
        return sum(size for size, _ in self.allocations.values())

    def check(self, address, size):
        inside = lambda first, length: first <= address and address + size <= first + length
        if not any(inside(first, length) for first, (length, _) in self.allocations.items()):
            raise Refused(INVALID_VALUE)


_FUNCTIONS = {}


def _exported(*types):
    def register(method):
        def call(*args):
            try:
                return method(Driver.installed, *args) or 0
            except Refused as refusal:
                return refusal.args[0]
            except Exception as error:  # ctypes would print it, and report success.
                Driver.installed.complaints.append(error)
                return INVALID_VALUE

        _FUNCTIONS[method.__name__.encode()] = ctypes.CFUNCTYPE(c_int, *types)(call)
        return method

    return register


_INT, _WORD = POINTER(c_int), POINTER(c_uint64)
_handles = itertools.count(1)
# A kernel keeps its modules, and so they outlive a test's driver.
MODULES = {}


class Driver:
    installed = None

    def __init__(self):
        self.devices, self.version, self.fault_in = [Device()], 12_040, None
        self.streams, self.complaints, self._thread = {}, [], threading.local()

    def _stack(self):
        return vars(self._thread).setdefault("contexts", [])

    def _ordinal(self):
        if not self._stack():
            raise Refused(INVALID_CONTEXT)
        return self._stack()[-1]

    def _device(self):
        if (device := self.devices[self._ordinal()]).faulted:
            raise Refused(ILLEGAL_ADDRESS)
        return device

    def _own(self, table, handle):
        if handle not in table or table[handle].device != self._ordinal():
            raise Refused(INVALID_HANDLE)
        return table[handle]

    @_exported(c_uint)
    def cuInit(self, flags):
        return 0 if self.devices else NO_DEVICE

    @_exported(_INT)
    def cuDriverGetVersion(self, out):
        out[0] = self.version

    @_exported(_INT)
    def cuDeviceGetCount(self, out):
        out[0] = len(self.devices)

    @_exported(_INT, c_int)
    def cuDeviceGet(self, out, ordinal):
        out[0] = range(len(self.devices))[ordinal]

    @_exported(c_void_p, c_int, c_int)
    def cuDeviceGetName(self, out, length, device):
        ctypes.memmove(out, b"Stand-in\0", 9)

    @_exported(_INT, c_int, c_int)
    def cuDeviceGetAttribute(self, out, attribute, device):
        out[0] = self.devices[device].capability[(MAJOR, MINOR).index(attribute)]

    @_exported(_WORD, c_int)
    def cuDevicePrimaryCtxRetain(self, out, device):
        out[0] = device + 1

    @_exported(c_uint64)
    def cuCtxPushCurrent(self, context):
        self._stack().append(context - 1)

    @_exported(_WORD)
    def cuCtxPopCurrent(self, out):
        out[0] = self._stack().pop() + 1

    @_exported(_WORD, c_char_p, c_uint, _INT, _WORD)
    def cuModuleLoadDataEx(self, out, ptx, count, options, values):
        given = dict(zip(options[:count], values[:count], strict=True))
        if ptx not in SOURCES:
            message = b"unknown PTX"[: given[ERROR_LOG_SIZE]]
            ctypes.memmove(given[ERROR_LOG], message, len(message))
            return INVALID_PTX
        out[0] = handle = next(_handles)
        MODULES[handle] = Module(SOURCES[ptx], self._ordinal())

    @_exported(_WORD, c_uint64, c_char_p)
    def cuModuleGetFunction(self, out, module, name):
        out[0] = module
        return 0 if self._own(MODULES, module).name == name.decode() else NOT_FOUND

    @_exported(c_uint64)
    def cuModuleUnload(self, module):
        self._own(MODULES, module)
        del MODULES[module]

    @_exported(_WORD, _WORD)
    def cuMemGetInfo(self, free, total):
        free[0], total[0] = self._device().memory - self._device().used(), self._device().memory

    @_exported(_WORD, c_size_t)
    def cuMemAlloc(self, out, size):
        device = self._device()
        if not size or device.used() + size > device.memory - device.hidden:
            return OUT_OF_MEMORY if size else INVALID_VALUE
        whole = np.full(size + 2 * MARGIN + 256, PAINT, np.uint8)
        whole = whole[-whole.ctypes.data % 256 :]
        out[0] = address = whole.ctypes.data + MARGIN
        device.allocations[address] = size, whole
        device.peak = max(device.peak, device.used())

    @_exported(c_uint64)
    def cuMemFree(self, address):
        running = [s for s in self.streams.values() if s.device == self._ordinal()]
        assert all(stream.last.done() for stream in running), "memory was freed under a launch"
        size, whole = self.devices[self._ordinal()].allocations.pop(address)
        assert (np.r_[whole[:MARGIN], whole[MARGIN + size :]] == PAINT).all(), "a margin changed"

    @_exported(_WORD, c_uint)
    def cuStreamCreate(self, out, flags):
        out[0] = handle = next(_handles)
        self.streams[handle] = Stream(self._ordinal())

    @_exported(c_uint64)
    def cuStreamDestroy(self, stream):
        self._own(self.streams, stream)
        del self.streams[stream]

    @_exported(c_uint64)
    def cuStreamQuery(self, stream):
        self._device()
        return 0 if self._own(self.streams, stream).last.done() else NOT_READY

    @_exported(c_uint64)
    def cuStreamSynchronize(self, stream):
        self._own(self.streams, stream).last.result()
        self._device()

    @_exported(c_uint64, c_void_p, c_size_t, c_uint64)
    def cuMemcpyHtoDAsync(self, target, source, size, stream):
        self._device().check(target, size)
        staged = ctypes.string_at(source, size)
        self._own(self.streams, stream).add(ctypes.memmove, target, staged, size)

    @_exported(c_void_p, c_uint64, c_size_t, c_uint64)
    def cuMemcpyDtoHAsync(self, target, source, size, stream):
        self._device().check(source, size)
        self._own(self.streams, stream).add(ctypes.memmove, target, source, size)

    @_exported(c_uint64, *[c_uint] * 7, c_uint64, POINTER(_WORD), c_void_p)
    def cuLaunchKernel(self, function, blocks, gy, gz, threads, by, bz, _, stream, words, extra):
        device, module = self._device(), self._own(MODULES, function)
        if not (blocks and 0 < threads <= module.most_threads) or {gy, gz, by, bz} != {1} or extra:
            return INVALID_VALUE
        words = [words[i][0] for i in range(module.words)]
        for address in words[: module.pointers]:
            device.check(address, 1)
        device.launches.append((module.name, *words[module.pointers :]))
        device.faulted = module.name == self.fault_in
        self._own(self.streams, stream).add(module.run, *words, blocks, threads)


@functools.cache
def load():
    """Put the library in this process, for good. The result must be kept alive."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["cc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-xc", "-", "-o", "lib.so"]
        subprocess.run(command, input=_LIBRARY, text=True, check=True, cwd=folder)
        library = ctypes.CDLL(f"{folder}/lib.so")
    address = lambda name: ctypes.cast(_FUNCTIONS.get(name), c_void_p).value
    resolve = ctypes.CFUNCTYPE(c_void_p, c_char_p)(address)
    c_void_p.in_dll(library, "resolve").value = ctypes.cast(resolve, c_void_p).value
    return library, resolve


def install(patch):
    """A new driver with one GPU. `patch(module, name, value)` sets an attribute."""
    from neurodyn.compiler.cuda import _driver, _kernel, _ptx

    def recording(sources):
        modules = _ptx.as_ptx(sources)
        SOURCES.update(zip(modules.values(), sources.values(), strict=True))
        return modules

    load()
    patch(_kernel, "as_ptx", recording)
    _driver._gpu.cache_clear()
    Driver.installed = Driver()
    return Driver.installed
