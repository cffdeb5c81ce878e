"""The problem, as the user states it."""

import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..numerics._arrays import float_leaves, floats
from ._bounds import Bounds


class Problem(eqx.Module):
    """Minimise `objective(x)` subject to `eq(x) = 0`, `ineq(x) ≤ 0` and `lower ≤ x ≤ upper`.

    Args:
        objective: A function written with `jax.numpy` that returns one number. `x` is an array
            or a pytree of arrays.
        eq: Returns a scalar, an array or a pytree that must be zero.
        ineq: Returns a scalar, an array or a pytree that must be at most zero.
        bounds: `(lower, upper)`, each broadcast against `x`; a pair for each variable; or SciPy's
            `Bounds`. `None` or infinity is no bound. Two pairs are read whichever way makes a
            proper box; if both do and they differ, as `(lower, upper)`, with a warning.
        args: Data that every function receives, as `fn(x, *args)`. New numbers here do not
            recompile, and answers can be differentiated with respect to them.
        time_varying: Call each function as `fn(x, t, *args)`. Only `Zeroing` solves these.
    """

    objective: Callable
    eq: Callable | None
    ineq: Callable | None
    box: Bounds
    args: tuple
    time_varying: bool = eqx.field(static=True)

    def __init__(
        self,
        objective: Callable,
        eq: Callable | None = None,
        ineq: Callable | None = None,
        bounds: Any = None,
        args: Any = (),
        time_varying: bool = False,
    ) -> None:
        self.objective = as_pytree(objective, "objective")
        self.eq = None if eq is None else as_pytree(eq, "eq")
        self.ineq = None if ineq is None else as_pytree(ineq, "ineq")
        self.box = Bounds.parse(bounds)
        self.args = float_leaves(jax.tree.map(_number, args if type(args) is tuple else (args,)))
        self.time_varying = bool(time_varying)

    @property
    def bounds(self) -> tuple[PyTree, PyTree] | None:
        """`(lower, upper)`, or None if there are no bounds."""
        box = self.box
        return None if box.lower is None and box.upper is None else (box.lower, box.upper)

    def default_start(self) -> PyTree:
        """A start, if the problem's data fix the shape of x; otherwise None."""
        return self.box.centre()


def _number(leaf: Any) -> Any:
    if isinstance(leaf, numbers.Integral) and not isinstance(leaf, bool):
        return jnp.asarray(leaf) if abs(int(leaf)) < 2**31 else floats(leaf, "args")
    return leaf


class _Function(eqx.Module):
    """A function as a pytree with no leaves, so that plain `jax.jit` and `vmap` accept it."""

    fn: Callable = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        return self.fn(*args)


@eqx.filter_jit
def _traced_once(fn: _Function, *args: Any) -> Any:
    return fn(*args)


def call(fn: Callable, *args: Any) -> Any:
    """A solve uses each function dozens of times, and a long one is slow to trace and derive."""
    return _traced_once(fn, *args) if isinstance(fn, _Function) else fn(*args)


def as_pytree(fn: Any, name: str) -> Callable:
    if not callable(fn):
        hint = " Return several constraints from one function." if isinstance(fn, list) else ""
        raise TypeError(f"{name} must be a function, but it is a {type(fn).__name__}.{hint}")
    return _Function(fn) if jax.tree_util.all_leaves([fn]) else fn
