"""Problems with kinks, such as `abs` and `maximum`: finding them, and smoothing them.

"Rounded" means smoothed over a width ε, and "sharp" means as the user wrote it.
"""

import copy
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from .._types import Real
from ..compiler import Trait, smoothed, soft_max, trait_union, traits
from ..numerics import dot
from ._flat import Flat, Vector
from ._functions import call
from ._problem import Problem, functions


class Smoothed(Flat):
    """A `Flat` problem with each kink, such as `abs` or `maximum`, rounded over a width ε.

    A network that uses it reports the width in `kink_width`.

    Attributes:
        epsilon: ε.
    """

    def __init__(self, problem: Problem, x: PyTree, t: ArrayLike, epsilon: Real) -> None:
        super().__init__(problem, x, t)
        self.epsilon = epsilon
        self._counter: Array | None = None

    def evaluate(self, fn: Callable, x: Vector) -> PyTree:
        """Internal: the same, with its kinks rounded."""
        own = lambda x: call(fn, x, *self.args)
        return smoothed(own, self.unravel(x), self.epsilon, self._counter)

    def ramp(self, values: Array) -> Array:
        """max(values, 0), rounded over the same width."""
        return soft_max(values, 0.0, self.epsilon)


def rounded(flat: Flat, epsilon: Real | None) -> Flat:
    """`flat`, smoothed unless ε is None."""
    if epsilon is None:
        return flat
    smooth = Smoothed(flat.problem, flat.like, flat.t, epsilon)
    smooth.matrix_free = flat.matrix_free
    return smooth


def sharp(flat: Flat) -> Flat:
    """The inverse of `rounded`."""
    return Flat(flat.problem, flat.like, flat.t) if isinstance(flat, Smoothed) else flat


def may_have_concave_kink(flat: Flat, weights: Vector) -> Array | bool:
    """False if the Lagrangian's kinks are all rounded, and all convex."""
    if not isinstance(flat, Smoothed) or not flat.problem.has_objective:
        return True
    if _traits(flat) & (Trait.SWITCHED | Trait.UNSMOOTHABLE):
        return True

    # The derivative by `counter` is the number of concave kinks in the Lagrangian.
    def lagrangian(counter: Array) -> Array:
        counting = copy.copy(flat)
        counting._counter = counter
        return counting.f(flat.x) + dot(weights, counting.rows(flat.x))

    return jax.grad(lagrangian)(jnp.zeros((), flat.x.dtype)) > 0


def _traits(flat: Flat, operator: bool = False) -> Trait:
    named = functions(flat.problem)
    # A kink in an `operator` is no jump in the field, but one in a player's cost is.
    costs = getattr(named.get("operator"), "costs", ())
    own = [fn for name, fn in named.items() if name != "operator" or (operator and not costs)]
    own += costs
    # One at a time, and just as `Smoothed` traces them, since each is checked on its own.
    x = flat.unravel(flat.x)
    return trait_union([traits(lambda x, fn=fn: call(fn, x, *flat.args), x) for fn in own])


def has_kinks(flat: Flat) -> bool:
    """Whether a function has a kink that can be rounded."""
    return Trait.KINKED in _traits(flat)


def has_sharp_values(flat: Flat) -> bool:
    """Whether it has an objective or costs, and any of its functions may have a kink or a jump."""
    return bool(flat.problem.cost_functions()) and not is_smooth(flat)


def is_smooth(flat: Flat, if_rounded: bool = False) -> bool:
    """Whether no function has a kink or a branch; with `if_rounded`, none that rounding leaves."""
    rough = Trait.SWITCHED | Trait.UNSMOOTHABLE
    return not _traits(flat, operator=True) & (rough if if_rounded else rough | Trait.KINKED)


def kink_advice(flat: Flat, smoothing: bool) -> str:
    """What to tell the user about the kinks, after a run that did not converge."""
    found = _traits(flat)
    if Trait.UNSMOOTHABLE in found:
        return (
            "The problem has kinks that were left sharp, because rounding them changes its values "
            "or its gradient. Look for one under a custom derivative rule, or one whose result "
            "must be exact, as at the edge of a root's domain."
        )
    if Trait.SWITCHED in found:
        return (
            "The problem branches on x, as with jnp.where, sign or sort, and a kink made that way "
            "cannot be smoothed. Rewrite it with jnp.abs, jnp.maximum, jnp.minimum or a norm."
        )
    if Trait.KINKED in found and (flat.problem.regularizer or not flat.problem.has_objective):
        return (
            "A function has kinks, which are not rounded in a game, in a variational inequality or "
            "beside a regularizer. State them as the regularizer, or with extra variables in ineq."
        )
    if Trait.KINKED in found and not smoothing:
        return "The problem has kinks, which need SubgradientInclusion or solve(problem)."
    return ""
