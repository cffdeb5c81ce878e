"""The problem, as the user states it."""

import numbers
from collections.abc import Callable
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..numerics import float_leaves, floats
from ._bound_forms import BoundsLike
from ._bounds import Bounds
from ._functions import as_pytree
from ._regularizer import AbstractRegularizer

Values = TypeVar("Values", Array, np.ndarray)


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
        regularizer: A convex term from `prox`, such as `prox.L1(0.5)`, which is added to the
            objective.

    Attributes:
        has_objective: False for a `VariationalInequality` or a `Game`.
    """

    objective: Callable
    eq: Callable | None
    ineq: Callable | None
    box: Bounds
    args: tuple
    regularizer: AbstractRegularizer | None
    time_varying: bool = eqx.field(static=True)
    has_objective: ClassVar[bool] = True
    has_common_scale: ClassVar[bool] = True
    """Whether xⱼ·∇ⱼf has one unit for every j, so that one variable's travel gives others a
    length."""
    can_rotate: ClassVar[bool] = False
    """Internal: whether the field's Jacobian may have a skew part, so that trajectories can spiral.

    A run must then track each variable's furthest excursion for the KKT test, and a method must
    not count on descent. A gradient has a symmetric Jacobian, and an operator need not.
    """

    def __init__(
        self,
        objective: Callable,
        eq: Callable | None = None,
        ineq: Callable | None = None,
        bounds: BoundsLike = None,
        args: PyTree = (),
        time_varying: bool = False,
        regularizer: AbstractRegularizer | None = None,
    ) -> None:
        self.objective = as_pytree(objective, "objective")
        self.eq = None if eq is None else as_pytree(eq, "eq")
        self.ineq = None if ineq is None else as_pytree(ineq, "ineq")
        self.box = Bounds.parse(bounds)
        args = args if type(args) is tuple else (args,)
        self.args = float_leaves(jax.tree.map(_integer_as_array, args))
        self.time_varying = bool(time_varying)
        self.regularizer = _checked(regularizer, self.bounds is not None)

    def __repr__(self) -> str:
        from ._repr import problem_repr  # It imports every subclass.

        return problem_repr(self)

    @property
    def bounds(self) -> tuple[PyTree, PyTree] | None:
        """`(lower, upper)`, or None if there are no bounds."""
        box = self.box
        return None if box.lower is None and box.upper is None else (box.lower, box.upper)

    def default_start(self) -> PyTree:
        """A start, if the problem's data fix the shape of x; otherwise None."""
        return self.box.centre()

    def require_objective(self, needed_by: str, advice: str) -> None:
        """Internal: raise a ValueError if there is no objective.

        The message is "<needed_by> needs an objective, and a Game has none. <advice>"
        """

    def objective_or_zero(self, values: Values) -> Values:
        """Internal: these values of the objective, or zeros for an operator, whose values are NaN.

        Use it where values are compared or summed, so that all of an operator's solutions tie.
        To report a value use `Flat.objective`, which is NaN for an operator.
        """
        return values

    def cost_functions(self) -> tuple[Callable, ...]:
        """Internal: what is minimised. That is the objective, a game's costs, or nothing."""
        return (self.objective,)

    def defining_function(self) -> tuple[str, Callable]:
        """Internal: the objective or the operator, with the name of its attribute."""
        return "objective", self.objective

    def _unlimited(self, g: Array) -> Array:
        """Which rows of `ineq`, whose values are g, have an infinite right-hand side."""
        return g == -jnp.inf


def _checked(regularizer: object, bounded: bool) -> AbstractRegularizer | None:
    if regularizer is None:
        return None
    if not isinstance(regularizer, AbstractRegularizer):
        raise TypeError(
            "regularizer must be one term from neurodyn.prox, such as prox.L1(0.5), or your own "
            f"subclass of prox.AbstractRegularizer, but it is {regularizer!r:.40}."
        )
    if bounded and not regularizer.separable:
        raise ValueError(
            f"{type(regularizer).__name__} couples its variables, so its proximal map cannot be "
            "joined with bounds. Write them as inequalities, such as ineq=lambda x: x - upper."
        )
    return float_leaves(regularizer)


def functions(problem: Problem) -> dict[str, Callable]:
    """The objective or the operator, and any constraints, by name."""
    named = problem.defining_function(), ("eq", problem.eq), ("ineq", problem.ineq)
    return {name: fn for name, fn in named if fn is not None}


def extra_arguments(problem: Problem, t: ArrayLike) -> tuple:
    """What each function takes after x."""
    return (t, *problem.args) if problem.time_varying else problem.args


def own_code(problem: Problem, x: PyTree, t: ArrayLike) -> dict[str, PyTree]:
    """The values at x of all the user's functions, with the regulariser's, by name."""
    values = {name: fn(x, *extra_arguments(problem, t)) for name, fn in functions(problem).items()}
    term = problem.regularizer
    return values if term is None else values | dict(regularizer=(term(x), term.prox(x, 1.0)))


def _integer_as_array(leaf: object) -> object:
    """So that a new value does not recompile. One too large for 32 bits becomes a float."""
    if isinstance(leaf, numbers.Integral) and not isinstance(leaf, bool):
        return jnp.asarray(leaf) if abs(int(leaf)) < 2**31 else floats(leaf, "args")
    return leaf
