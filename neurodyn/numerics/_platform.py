"""The devices that JAX computes on by default, and the precision of their matrix products."""

import os
from contextlib import AbstractContextManager, nullcontext

import jax


def cores() -> int:
    """How many this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def default_devices() -> list[jax.Device]:  # pyright: ignore[reportInvalidTypeForm]
    """The device that `jax.default_device` names, or else all of this process's on its platform.

    `jax.default_backend()` and `jax.local_devices()` ignore that setting.
    """
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def platform() -> str:
    """The kind of those devices, such as "cpu" or "gpu"."""
    chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
    return jax.default_backend() if chosen is None else default_devices()[0].platform


def on_cpu() -> AbstractContextManager:
    """Make the CPU the default device, for work that an accelerator would hand to the host."""
    if platform() == "cpu":
        return nullcontext()
    return jax.default_device(jax.local_devices(backend="cpu")[0])


def full_precision() -> AbstractContextManager:
    """Trace matrix products in full precision, unless the user has set JAX's own option.

    Recent GPUs otherwise round float32 operands to 10 bits (TF32), which is above every tolerance.
    """
    chosen = jax.config.jax_default_matmul_precision  # pyright: ignore[reportAttributeAccessIssue]
    return jax.default_matmul_precision(chosen or "highest")
