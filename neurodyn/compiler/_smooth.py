"""The kinks of a function: whether it has any, and its value with them rounded off."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun
from jaxtyping import PyTree

from ..numerics import ClosedJaxpr
from ._check_rounding import rounds_faithfully
from ._concave_kinks import CountingRounding
from ._find_kinks import Plan, Trait, survey
from ._round_kinks import Rounding, plain
from ._soft_kinks import soft_max

__all__ = ["Trait", "smoothed", "soft_max", "traits"]


def _checked(closed: ClosedJaxpr) -> tuple[Trait, Plan]:
    found, plan = survey(closed)
    if Trait.KINKED in found and not rounds_faithfully(closed, plan):
        found = found & ~Trait.KINKED | Trait.SWITCHED | Trait.SHARP
    return found, plan


def traits(fn: Callable, x: PyTree) -> Trait:
    return _checked(jax.make_jaxpr(fn)(x))[0]


def smoothed(fn: Callable, x: PyTree, epsilon: Any, counter: Any = None) -> PyTree:
    """`fn(x)` with every kink in x rounded over a width ε.

    Kinks in the data are left alone, and so is a function that rounding would change: see
    `Trait.SHARP`. A `counter` is that of `CountingRounding`.
    """
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(x)
    (found, plan), leaves = _checked(closed), jax.tree.leaves(x)
    if Trait.KINKED in found:
        rounding = Rounding(epsilon) if counter is None else CountingRounding(epsilon, counter)
        outputs = [out.soft for out in rounding.call(closed, plan, [*map(plain, leaves)])]
    else:
        outputs = jaxpr_as_fun(closed)(*leaves)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
