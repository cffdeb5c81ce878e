"""The JAX primitive for a call of an external function, and its rules for `grad` and `vmap`.

Each rule binds the primitive again, on a function that stands for the derivative or the transpose.
"""

from collections.abc import Sequence
from typing import NoReturn

import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad
from jaxtyping import Array

from .._axes import Axes, Axis, define_batching, with_axes
from .._interpreter import is_inexact, merged, selected
from ._functions import ExternalFunction, Jvp, Transpose

EXTERNAL = Primitive("external")
EXTERNAL.multiple_results = True


def call_external(function: ExternalFunction, args: Sequence, axes: Axes = ()) -> list[Array]:
    return EXTERNAL.bind(*args, function=function, axes=axes)


@EXTERNAL.def_impl
def _(*args: Array, function: ExternalFunction, axes: Axes) -> NoReturn:
    raise NotImplementedError("an external function has no value until it is linked")


@EXTERNAL.def_abstract_eval
def _types(*args: object, function: ExternalFunction, axes: Axes) -> list[ShapedArray]:
    return with_axes(function.types[1], axes)


def _jvp(primals: Sequence, tangents: Sequence, *, function: ExternalFunction, axes: Axes) -> tuple:
    varied = tuple(type(tangent) is not ad.Zero for tangent in tangents)
    wider = tuple(Axis(size, mapped + selected(mapped, varied)) for size, mapped in axes)
    found = call_external(Jvp(function, varied), [*primals, *selected(tangents, varied)], wider)
    types = _types(function=function, axes=axes)
    zeros = [ad.Zero(aval.to_tangent_aval()) for aval in types if not is_inexact(aval)]
    return call_external(function, primals, axes), merged([*map(is_inexact, types)], found, zeros)


def _transpose(cotangents: Sequence, *args: Array, function: ExternalFunction, axes: Axes) -> list:
    linear = tuple(map(ad.is_undefined_primal, args))
    used = tuple(type(cotangent) is not ad.Zero for cotangent in cotangents)
    if not any(used):
        return [None] * len(args)
    given = [*selected(args, linear, False), *selected(cotangents, used)]
    own = tuple(
        Axis(n, selected(mapped, linear, False) + (True,) * sum(used)) for n, mapped in axes
    )
    found = call_external(Transpose(function, linear, used), given, own)
    # The transpose of broadcasting an operand along an axis is a sum over that axis.
    broadcast = lambda i: tuple(k for k, axis in enumerate(axes) if not axis.mapped[i])
    pairs = zip(selected(range(len(args)), linear), found, strict=True)
    return merged(linear, [jnp.sum(value, broadcast(i)) for i, value in pairs], [None] * len(args))


ad.primitive_jvps[EXTERNAL] = _jvp
ad.primitive_transposes[EXTERNAL] = _transpose
define_batching(EXTERNAL)
