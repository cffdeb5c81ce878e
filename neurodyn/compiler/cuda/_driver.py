"""The parts of NVIDIA's driver API that a launch needs, through `cuda-bindings`."""

import contextlib
import functools
import importlib
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from ...numerics import default_devices, platform
from ._ptx import OLDEST_CAPABILITY, OLDEST_DRIVER

_OTHERWISE = 'Use backend="auto" on this machine.'
# Bytes for the messages of the driver's compiler.
_LOG_SIZE = 4096


class CudaError(RuntimeError):
    """There is no GPU that can run a kernel, or its driver reported a failure."""


class OutOfMemory(CudaError):
    pass


@functools.cache
def _api() -> ModuleType:
    return importlib.import_module("cuda.bindings.driver")


def _call(name: str, *args: object) -> Any:
    """Call the driver, and return the function's first result, whose type depends on `name`."""
    status, *results = getattr(_api(), name)(*args)
    if status != _api().CUresult.CUDA_SUCCESS:
        full = status == _api().CUresult.CUDA_ERROR_OUT_OF_MEMORY
        raise (OutOfMemory if full else CudaError)(f"NVIDIA's {name} failed with {status.name}")
    return results[0] if results else None


def _text(buffer: bytes | bytearray) -> str:
    return buffer.partition(b"\0")[0].decode(errors="replace")


def _release(name: str, *args: object) -> None:
    """After a kernel's fault every call fails, and the first failure is the one to report."""
    getattr(_api(), name)(*args)


@dataclass(frozen=True)
class Gpu:
    ordinal: int
    name: str
    context: object = field(compare=False)
    """The device's primary context, which JAX uses too. A second one would cost memory."""

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        """Inside this, the calling thread's allocations, streams and launches are on this GPU."""
        _call("cuCtxPushCurrent", self.context)
        try:
            yield
        finally:
            _release("cuCtxPopCurrent")


def local_gpus() -> list[Gpu]:
    """JAX's default devices if they are GPUs, and otherwise all that the driver shows."""
    oldest = "{}.{}".format(*OLDEST_DRIVER)
    try:
        _call("cuInit", 0)
    except ImportError as error:
        raise CudaError(
            'backend="cuda" found no GPU, because NVIDIA\'s bindings are not installed. '
            'Install neurodyn with its extra "cuda".'
        ) from error
    except CudaError as error:
        raise CudaError(f'backend="cuda" found no GPU: {error}. {_OTHERWISE}') from error
    except RuntimeError as error:
        raise CudaError(
            f'backend="cuda" found no GPU, because NVIDIA\'s driver for CUDA {oldest} or later '
            f"could not be loaded. {_OTHERWISE}"
        ) from error
    major, minor = divmod(_call("cuDriverGetVersion") // 10, 100)
    if (major, minor) < OLDEST_DRIVER:
        raise CudaError(
            f'backend="cuda" needs a driver for CUDA {oldest} or later, and this one is for '
            f"{major}.{minor}. Update NVIDIA's driver."
        )
    if platform() == "gpu":
        return [_gpu(device.local_hardware_id) for device in default_devices()]
    if not (count := _call("cuDeviceGetCount")):
        raise CudaError('backend="cuda" found no GPU. Check CUDA_VISIBLE_DEVICES.')
    return list(map(_gpu, range(count)))


@functools.cache
def _gpu(ordinal: int) -> Gpu:
    device, attributes = _call("cuDeviceGet", ordinal), _api().CUdevice_attribute
    name = _text(_call("cuDeviceGetName", 256, device))
    major = attributes.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR
    minor = attributes.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR
    capability = tuple(_call("cuDeviceGetAttribute", part, device) for part in (major, minor))
    if capability < OLDEST_CAPABILITY:
        raise CudaError(
            'backend="cuda" needs the compute capability {}.{} or later, but GPU {} ({}) has '
            "{}.{}. Hide it with CUDA_VISIBLE_DEVICES.".format(
                *OLDEST_CAPABILITY, ordinal, name, *capability
            )
        )
    try:
        return Gpu(ordinal, name, _call("cuDevicePrimaryCtxRetain", device))
    except CudaError as error:
        raise CudaError(
            f'backend="cuda" cannot use GPU {ordinal} ({name}): {error}. If another program has '
            "it, hide it with CUDA_VISIBLE_DEVICES."
        ) from error


class Function:
    """A kernel, which the driver compiles from PTX for one GPU."""

    def __init__(self, gpu: Gpu, name: str, ptx: bytes) -> None:
        text, log = np.frombuffer(ptx + b"\0", np.uint8), bytearray(_LOG_SIZE)
        option = _api().CUjit_option
        options = [option.CU_JIT_ERROR_LOG_BUFFER, option.CU_JIT_ERROR_LOG_BUFFER_SIZE_BYTES]
        with gpu.current():
            try:
                module = _call("cuModuleLoadDataEx", text.ctypes.data, 2, options, [log, len(log)])
            except CudaError as error:
                raise type(error)(f"{error} {_text(log)}".strip()) from None
            weakref.finalize(self, _unload, gpu, module).atexit = False
            self.handle = _call("cuModuleGetFunction", module, name.encode())


def _unload(gpu: Gpu, module: object) -> None:
    with gpu.current():
        _release("cuModuleUnload", module)


def free_bytes() -> int:
    return _call("cuMemGetInfo")


@contextlib.contextmanager
def allocated(size: int) -> Iterator[int]:
    """The address of this many bytes on the GPU."""
    address = _call("cuMemAlloc", max(size, 1))
    try:
        yield int(address)
    finally:
        _release("cuMemFree", address)


class Stream(contextlib.AbstractContextManager):
    """Work that the GPU does in order. It waits for no other stream, such as JAX's."""

    def __init__(self) -> None:
        self._handle = _call("cuStreamCreate", _api().CUstream_flags.CU_STREAM_NON_BLOCKING)

    def __exit__(self, *_: object) -> None:
        _release("cuStreamSynchronize", self._handle)
        _release("cuStreamDestroy", self._handle)

    def write(self, address: int, array: np.ndarray) -> None:
        """The array must be contiguous. It is pageable, so the driver reads it before returning."""
        if array.size:
            _call("cuMemcpyHtoDAsync", address, array.ctypes.data, array.nbytes, self._handle)

    def read(self, address: int, array: np.ndarray) -> None:
        """Fill a contiguous array, once all earlier work has ended."""
        if array.size:
            _call("cuMemcpyDtoHAsync", array.ctypes.data, address, array.nbytes, self._handle)
            self.wait()

    def launch(self, function: Function, blocks: int, threads: int, words: Sequence[int]) -> None:
        """Each of the kernel's arguments is a word of 64 bits."""
        values = np.array(words, np.uint64)
        pointers = values.ctypes.data + values.itemsize * np.arange(len(values), dtype=np.uint64)
        shape = (blocks, 1, 1, threads, 1, 1)
        _call("cuLaunchKernel", function.handle, *shape, 0, self._handle, pointers.ctypes.data, 0)

    def wait(self) -> None:
        """Raises if a launch has failed."""
        _call("cuStreamSynchronize", self._handle)

    def is_busy(self) -> bool:
        """After a failure it is not."""
        return _api().cuStreamQuery(self._handle)[0] == _api().CUresult.CUDA_ERROR_NOT_READY
