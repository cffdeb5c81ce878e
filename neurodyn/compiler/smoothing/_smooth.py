"""The entry points: whether a function has kinks, and its value with them smoothed."""

from collections.abc import Callable

import jax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array, PyTree

from ..._types import Real
from ...numerics import ClosedJaxpr
from ._analysis import Plan, Trait, analyse
from ._check import converges_to_original
from ._regularity import CountingSmoothing
from ._transform import Smoothing, unsmoothed


def _checked(closed: ClosedJaxpr) -> tuple[Trait, Plan]:
    """The analysis, with `KINKED` withdrawn if the smoothed function fails its check."""
    found, plan = analyse(closed)
    if Trait.KINKED in found and not converges_to_original(closed, plan):
        found = found & ~Trait.KINKED | Trait.SWITCHED | Trait.UNSMOOTHABLE
    return found, plan


def traits(fn: Callable, x: PyTree) -> Trait:
    """The union of the traits of the results of `fn`, as a function of x."""
    return _checked(jax.make_jaxpr(fn)(x))[0]


def smoothed(fn: Callable, x: PyTree, epsilon: Real, counter: Array | None = None) -> PyTree:
    """`fn(x)`, with every kink that depends on x smoothed with the parameter ε.

    Kinks in the data are left alone, and so is a function that fails the test of `_check.py`. With
    a `counter`, the derivative of the result by it is the number of concave kinks: see
    `_regularity.py`.
    """
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(x)
    (found, plan), leaves = _checked(closed), jax.tree.leaves(x)
    if Trait.KINKED in found:
        smoothing = Smoothing(epsilon) if counter is None else CountingSmoothing(epsilon, counter)
        outputs = [out.smooth for out in smoothing.call(closed, plan, [*map(unsmoothed, leaves)])]
    else:
        outputs = jaxpr_as_fun(closed)(*leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
