"""A JAX primitive that runs a function as a native kernel on a CPU, and on XLA anywhere else.

Under `vmap` it stays one equation, and the kernel takes the batch: a row in each lane, and a new
row as soon as one ends. Like `numerics.detached`, it has no derivative.
"""

import functools
import logging
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
from jax.core import ShapedArray
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir
from jaxtyping import Array

from ..numerics import ClosedJaxpr, is_traced
from ._axes import Axes, define_batching, over_axes, with_axes
from ._interpreter import NATIVE_CALL, merged, selected, shaped
from .native import ForeignTarget, foreign_kernel
from .scalars import CannotLower

T = TypeVar("T")

_log = logging.getLogger("neurodyn")
# A kernel for fewer rows is tuned for compile time, and not for speed.
_MANY_ROWS = 256

_native_call = Primitive(NATIVE_CALL)
_native_call.multiple_results = True


def natively(fn: Callable[[], T]) -> T:
    """`fn()`, with derivatives cut off from all that it closes over."""
    # The `jit` makes it one equation, which is quick to trace again.
    closed, shapes = jax.make_jaxpr(jax.jit(lambda: fn()), return_shape=True)()
    traced = list(map(is_traced, closed.consts))
    args = [jax.lax.stop_gradient(value) for value in selected(closed.consts, traced)]
    fixed = selected(closed.consts, traced, False)
    run = lambda *own: jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, merged(traced, own, fixed)))()
    if jax.sharding.get_abstract_mesh().empty:
        body = jax.make_jaxpr(run)(*args)
        results = _native_call.bind(*args, body=body, axes=())
    else:
        results = run(*args)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _by_xla(*args: Array, body: ClosedJaxpr, axes: Axes) -> list[Array]:
    return over_axes(jaxpr_as_fun(body), axes)(*args)


@_native_call.def_abstract_eval
def _(*args: object, body: ClosedJaxpr, axes: Axes) -> list[ShapedArray]:
    return with_axes(map(shaped, body.out_avals), axes)


@functools.lru_cache(maxsize=64)
def _kernel(body: ClosedJaxpr, alone: bool) -> ForeignTarget | None:
    try:
        return foreign_kernel(body, alone)
    except CannotLower as error:
        _log.info("XLA runs in place of the native kernel, because it holds %s.", error)
        return None


def _lower_for_cpu(
    context: mlir.LoweringRuleContext, *operands: object, **params: object
) -> Sequence:
    module = context.module_context
    # An exported program must run without us, and XLA cannot divide a kernel among devices.
    portable = (
        module.lowering_parameters.for_export or getattr(module.axis_context, "num_devices", 0) != 1
    )

    def call(*args: Array, body: ClosedJaxpr, axes: Axes) -> list[Array]:
        rows = math.prod(axis.size for axis in axes)
        if portable or (kernel := _kernel(body, rows < _MANY_ROWS)) is None:
            return _by_xla(*args, body=body, axes=axes)
        return kernel(args, axes, list(map(shaped, body.out_avals)))

    return mlir.lower_fun(call, multiple_results=True)(context, *operands, **params)


_native_call.def_impl(_by_xla)
define_batching(_native_call)
mlir.register_lowering(_native_call, mlir.lower_fun(_by_xla, multiple_results=True))
mlir.register_lowering(_native_call, _lower_for_cpu, platform="cpu")
