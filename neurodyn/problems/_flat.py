"""A problem as functions of one flat vector, which is how the mathematics is written."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..compiler import reaches_output
from ..numerics import dot, largest
from ._functions import call
from ._problem import Problem, extra_arguments

Vector = Float[Array, " _"]


class Multipliers(NamedTuple):
    """Multipliers in the user's terms.

    Attributes:
        eq: One for each of the problem's equalities.
        ineq: One for each of its inequalities.
        bound: One for each variable: positive at an upper bound, and negative at a lower one.
    """

    eq: Vector
    ineq: Vector
    bound: Vector

    @property
    def of_rows(self) -> Vector:
        """Internal: those of the equalities and then the inequalities, as in `Flat.rows`."""
        return jnp.concatenate([self.eq, self.ineq])


class Flat:
    """The problem at time `t`, as functions of one flat vector, for variables shaped like `x`.

    `eq` and `ineq` are the user's constraints. `h` and `g` append the bounds to them: a fixed
    variable is an equality, and each other finite bound is an inequality.

    Attributes:
        x: The given x, as one vector.
        unravel: A function that puts such a vector back into the user's structure.
        problem: The problem.
    """

    matrix_free = False
    """Internal: whether the optimality test is to form no matrix."""

    def __init__(self, problem: Problem, x: PyTree, t: ArrayLike = 0.0) -> None:
        self.problem = problem
        self.x, self.unravel = ravel_pytree(x)
        self.like, self.t = x, t
        self.args = extra_arguments(problem, t)
        self.below, self.above, self.fixed = problem.box.indices(x)

    def moved_to(self, x: Vector) -> "Flat":
        """Internal: the same at another x."""
        other = copy.copy(self)
        other.x, other.like = x, self.unravel(x)
        return other

    def pooled(self, sizes: Vector) -> Vector:
        """Internal: these sizes, or their maximum if a regulariser couples the variables."""
        term = self.problem.regularizer
        return sizes if term is None or term.separable else jnp.full_like(sizes, largest(sizes))

    @cached_property
    def n_eq(self) -> int:
        """Internal: the length of `eq`."""
        return 0 if self.problem.eq is None else jax.eval_shape(self.eq, self.x).size

    @cached_property
    def n_ineq(self) -> int:
        """Internal: the length of `ineq`."""
        return 0 if self.problem.ineq is None else jax.eval_shape(self.ineq, self.x).size

    @property
    def m(self) -> int:
        """The length of h."""
        return self.n_eq + self.fixed.size

    @property
    def p(self) -> int:
        """The length of g."""
        return self.n_ineq + self.below.size + self.above.size

    def bounds(self) -> tuple[Vector, Vector]:
        """The lower and the upper bound of each variable, which may be infinite."""
        return self.problem.box.vectors(self.like)

    def evaluate(self, fn: Callable, x: Vector) -> PyTree:
        """Internal: one of the problem's functions at x."""
        return call(fn, self.unravel(x), *self.args)

    def f(self, x: Vector) -> Array:
        """The objective, without any regulariser.

        For a variational inequality or a game its value is NaN, and its gradient is the operator.
        """
        if not self.problem.has_objective:
            return _no_value(x, self.gradient(x))
        value = jnp.asarray(self.evaluate(self.problem.objective, x))
        return value.reshape(()).astype(x.dtype)

    def gradient(self, x: Vector) -> Vector:
        """∇f, or the operator F that takes its place."""
        if self.problem.has_objective:
            return jax.grad(self.f)(x)
        return self._rows(self.problem.defining_function()[1], x)

    def r(self, x: Vector) -> Array:
        """The regulariser, or 0."""
        term = self.problem.regularizer
        return jnp.reshape(0 if term is None else term(self.unravel(x)), ()).astype(x.dtype)

    def objective(self, x: Vector) -> Array:
        """f + r. It is NaN for a variational inequality or a game."""
        return self.f(x) if self.problem.regularizer is None else self.f(x) + self.r(x)

    def is_defined(self, x: Vector) -> Array:
        """Internal: whether the objective, or else the operator, is finite at x."""
        return jnp.isfinite(self.f(x) if self.problem.has_objective else jnp.sum(self.gradient(x)))

    def prox(self, v: Vector, step: ArrayLike = 1.0, bounded: bool = True) -> Vector:
        """The x within the bounds that minimises step·r(x) + ½‖x − v‖².

        `step` may be a vector, whose entries must be equal unless r is separable. Without
        `bounded`, the bounds are ignored.
        """
        if (term := self.problem.regularizer) is not None:
            if jnp.ndim(step):
                steps = jnp.asarray(step)
                step = self.unravel(steps) if term.separable else steps[0]
            v = ravel_pytree(term.prox(self.unravel(v), step))[0].astype(v.dtype)
        if self.problem.bounds is None or not bounded:
            return v
        # `clip` would have the derivative ½ at a point that only touches a bound.
        lower, upper = self.bounds()
        return jnp.where((v < lower) | (lower == upper), lower, jnp.where(v > upper, upper, v))

    def _rows(self, fn: Callable | None, x: Vector) -> Vector:
        leaves = [] if fn is None else jax.tree.leaves(self.evaluate(fn, x))
        return jnp.concatenate(
            [jnp.ravel(jnp.asarray(v)).astype(x.dtype) for v in leaves] or [x[:0]]
        )

    def eq(self, x: Vector) -> Vector:
        """The user's equalities."""
        return self._rows(self.problem.eq, x)

    def ineq(self, x: Vector) -> Vector:
        """The user's inequalities."""
        g = self._rows(self.problem.ineq, x)
        return _closed(g, self.problem._unlimited(g))

    def rows(self, x: Vector) -> Vector:
        """Internal: the user's equalities, and then the inequalities."""
        return jnp.concatenate([self.eq(x), self.ineq(x)])

    def as_written(self, x: Vector) -> Vector:
        """Internal: `rows`, with any that is −∞ left so."""
        return jnp.concatenate([self.eq(x), self._rows(self.problem.ineq, x)])

    def h(self, x: Vector) -> Vector:
        """All that must be zero."""
        if not self.fixed.size:
            return self.eq(x)
        return jnp.concatenate([self.eq(x), (x - self.bounds()[0])[self.fixed]])

    def g(self, x: Vector) -> Vector:
        """All that must be zero or less."""
        if not self.below.size + self.above.size:
            return self.ineq(x)
        lower, upper = self.bounds()
        low, high = _closed(lower - x, lower == -jnp.inf), _closed(x - upper, upper == jnp.inf)
        return jnp.concatenate([self.ineq(x), _take(low, self.below), _take(high, self.above)])

    def constraints(self, x: Vector) -> Vector:
        """h, and then g."""
        return jnp.concatenate([self.h(x), self.g(x)])

    def breaches(self, x: Vector) -> Vector:
        """The violations: h, and then max(g, 0)."""
        return jnp.concatenate([self.h(x), jnp.maximum(self.g(x), 0)])

    def has_affine_equalities(self) -> bool:
        """Whether `eq` is affine, exactly: its traced Jacobian must not read x."""
        return not reaches_output(jax.make_jaxpr(lambda x: jacobian(self.eq, x)[1])(self.x), [True])

    def violation(self) -> Array:
        """Internal: the largest violation at `self.x`, in the user's own units."""
        worst, term = largest(self.breaches(self.x)), self.problem.regularizer
        return worst if term is None else jnp.maximum(worst, term.violation(self.like))

    def split(self, lam: Vector, u: Vector) -> Multipliers:
        """The multipliers of h and g, as `Multipliers`."""
        u = jnp.maximum(u, 0)
        ineq, low, high = jnp.split(u, [self.n_ineq, self.n_ineq + self.below.size])
        bound = jnp.zeros_like(self.x)
        for where, value in (
            (self.below, -low),
            (self.above, high),
            (self.fixed, lam[self.n_eq :]),
        ):
            bound = bound.at[where].add(value) if where.size else bound
        return Multipliers(eq=lam[: self.n_eq], ineq=ineq, bound=bound)

    def join(self, multipliers: Multipliers) -> tuple[Vector, Vector]:
        """Internal: the inverse of `split`."""
        bound = multipliers.bound
        u = jnp.concatenate([multipliers.ineq, -bound[self.below], bound[self.above]])
        return jnp.concatenate([multipliers.eq, bound[self.fixed]]), jnp.maximum(u, 0)


@jax.custom_jvp
def _no_value(x: Vector, gradient: Vector) -> Array:
    """Stands for a function with this gradient, so that all that needs only ∇f takes any F."""
    return jnp.full((), jnp.nan, x.dtype)


@_no_value.defjvp
def _(primals: tuple, tangents: tuple) -> tuple:
    return _no_value(*primals), dot(primals[1], tangents[0])


def _take(values: Vector, indices: np.ndarray) -> Vector:
    # A gather is slow in a batch, and most problems bound every variable or none.
    return values[: indices.size] if indices.size in (0, values.size) else values[indices]


def _closed(g: Vector, unlimited: Array) -> Vector:
    """An infinite right-hand side becomes a constraint that always holds."""
    return jnp.where(unlimited, -1, g)


def jacobian(fn: Callable[[Vector], Vector], x: Vector) -> tuple[Vector, Float[Array, "m n"]]:
    """The value and the Jacobian of a function of a vector, by reverse mode."""
    value, pullback = jax.vjp(fn, x)  # Only this mode serves every custom derivative rule.
    if value.size == 0:
        return value, jnp.zeros((0, x.size), x.dtype)
    return value, jax.vmap(lambda row: pullback(row)[0])(jnp.eye(value.size, dtype=x.dtype))
