"""A driver that XLA compiles, and whose external functions are native code."""

import contextvars
import functools
import threading
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jax.interpreters import mlir
from jax.typing import ArrayLike
from jaxtyping import Array

from ...numerics import ClosedJaxpr, float_type
from .._axes import Axes
from ..linking import EXTERNAL, ExternalFunction
from ..scalars import MIN_LANES
from ._ffi import ForeignTarget
from ._function import Convention, Link
from ._target import host

# Operations on up to this many elements are unrolled.
_UNROLLED = 4
# A function that operates on more elements would run much slower here than XLA runs it.
_MAX_ELEMENTS = 200_000

_lowering: contextvars.ContextVar[dict[ExternalFunction, int]] = contextvars.ContextVar("externals")


@functools.cache
def _target(index: int) -> ForeignTarget:
    """All drivers share the targets, so that their code is the same in every process."""
    return ForeignTarget(f"external_{index}")


def _lower(
    context: mlir.LoweringRuleContext, *operands: object, function: ExternalFunction, axes: Axes
) -> Sequence:
    """The index is chosen outside the traced function, whose trace JAX might reuse."""
    target = _target((indices := _lowering.get()).setdefault(function, len(indices)))
    call = lambda *args: target(args, axes, function.types[1])
    return mlir.lower_fun(call, multiple_results=True)(context, *operands)


mlir.register_lowering(EXTERNAL, _lower, platform="cpu")


class XlaDriver:
    """Since the targets are shared, one driver runs at a time."""

    _lock = threading.Lock()
    _last_run: tuple = ((), ())
    """Its results and its frames. After Ctrl-C it may still be running."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        mask = np.dtype(f"i{float_type().itemsize}")
        self.convention = Convention(host(), MIN_LANES, mask, _UNROLLED, _MAX_ELEMENTS, by_xla=True)
        token = _lowering.set(indices := {})
        try:
            lowered = jax.jit(jaxpr_as_fun(closed)).lower(*closed.in_avals)
        finally:
            _lowering.reset(token)
        self._compiled, self.externals = lowered.compile(), list(indices)

    def __call__(self, args: Sequence[ArrayLike], links: Sequence[Link]) -> list[Array]:
        """There must be a link for each of `externals`."""
        assert len(links) == len(self.externals)
        frames = [link.function.frame(link.constants) for link in links]
        with self._lock:
            jax.block_until_ready(XlaDriver._last_run[0])
            XlaDriver._last_run = (), (links, frames)
            for index, (link, frame) in enumerate(zip(links, frames, strict=True)):
                _target(index).point_to(link.function.address, frame.ctypes.data)
            results = self._compiled(*args)
            XlaDriver._last_run = results, (links, frames)
            try:
                return jax.block_until_ready(results)
            except Exception:
                XlaDriver._last_run = (), ()
                raise
