"""The entry points: whether a function has kinks, and its value with them smoothed."""

from collections.abc import Callable, Sequence

import jax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, PyTree

from ..._types import Real
from ...numerics import ClosedJaxpr
from ..linking import analysed, transformed
from ._analysis import Trait, analyse
from ._check import converges_to_original
from ._regularity import CountingSmoothing
from ._transform import Smoothing, unsmoothed


def traits(fn: Callable, x: PyTree) -> Trait:
    """Which kinds of nonsmoothness the results of `fn` have, as functions of x."""
    return analysed(_traits, jax.make_jaxpr(fn)(x))


def _traits(closed: ClosedJaxpr) -> Trait:
    """Those of the analysis, with `KINKED` withdrawn if the smoothed function fails its check."""
    found, plan = analyse(closed)
    if Trait.KINKED in found and not converges_to_original(closed, plan):
        found = found & ~Trait.KINKED | Trait.SWITCHED | Trait.UNSMOOTHABLE
    return found & (Trait.KINKED | Trait.SWITCHED | Trait.UNSMOOTHABLE)


def smoothed(fn: Callable, x: PyTree, epsilon: Real, counter: Array | None = None) -> PyTree:
    """`fn(x)`, with every kink that depends on x smoothed with the parameter ε.

    Kinks in the data are left alone, and so is a function that fails the test of `_check.py`. With
    a `counter`, the derivative of the result by it is the number of concave kinks: see
    `_regularity.py`.
    """
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(x)
    leaves, parameters = jax.tree.leaves(x), [epsilon] if counter is None else [epsilon, counter]
    if Trait.KINKED in analysed(_traits, closed):
        outputs = transformed(_smoothed, closed, leaves, *parameters)
    else:
        outputs = jaxpr_as_fun(closed)(*leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _smoothed(
    closed: ClosedJaxpr, args: Sequence[Array], epsilon: Real, counter: Array | None = None
) -> list[Array]:
    smoothing = Smoothing(epsilon) if counter is None else CountingSmoothing(epsilon, counter)
    return [
        out.smooth for out in smoothing.call(closed, analyse(closed)[1], [*map(unsmoothed, args)])
    ]
