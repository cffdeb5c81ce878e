"""The projection network of Xia, Leung and Wang (2002)."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, PyTree

from ..problems import Problem
from ..toolkit import (
    Flat,
    Multipliers,
    difference,
    dot,
    gap_energy,
    largest,
    monotone_along,
    monotone_between,
    projection_advice,
    scalar_gain,
    setting,
    signed_gain,
)
from ._base import AbstractNetwork


class ProjectionNetwork(AbstractNetwork):
    """The projection network on a box or a ball (Xia, Leung and Wang).

        ẋ = κ (Proj(x − α∇f) − x)

    The set attracts every start and is never left. The energy is f, inside the set. With a
    monotone operator F for ∇f it is `toolkit.gap_energy`, and the flow converges if F is strongly
    monotone. Otherwise it can orbit.

    Args:
        problem: It may have bounds, and no other constraint.
        gain: κ.
        alpha: The step α inside the projection.
        ball: `(centre, radius)`, in place of bounds. Success is judged with the ball as one
            more inequality, the last. An `ineq` in the problem should describe this same ball.
    """

    gain: Array
    alpha: Array
    ball: tuple[Array, Array] | None = setting()
    matrix_free: ClassVar[bool] = True

    def __init__(
        self,
        problem: Problem,
        gain: ArrayLike = 1.0,
        alpha: ArrayLike = 1.0,
        ball: Sequence[ArrayLike | Sequence] | None = None,
    ) -> None:
        self.problem = problem
        self.gain, self.alpha = scalar_gain(gain, "gain"), scalar_gain(alpha, "alpha")
        if ball is not None and not (isinstance(ball, tuple | list) and len(ball) == 2):
            raise ValueError("ball must be a pair (centre, radius).")
        self.ball = (
            None
            if ball is None
            else (signed_gain(ball[0], "The centre"), scalar_gain(ball[1], "The radius"))
        )

    def __check_init__(self) -> None:
        problem = self.problem
        if problem.eq is not None or (problem.ineq is not None and self.ball is None):
            raise ValueError(
                "ProjectionNetwork takes only bounds, or ball=(centre, radius). "
                "GradientProjection and Extragradient take equalities and inequalities."
            )
        if self.ball is not None and problem.bounds is not None:
            raise ValueError("ProjectionNetwork takes bounds or a ball, not both.")

    def _offset(self, x: Array) -> Array:
        assert self.ball is not None
        centre = self.ball[0].ravel()
        if centre.size not in (1, x.size):
            raise ValueError(f"The ball's centre has {centre.size} entries, but x has {x.size}.")
        return x - centre

    def _project(self, flat: Flat, x: Array) -> Array:
        if self.ball is None:
            return jnp.clip(x, *flat.bounds())
        offset, radius = self._offset(x), self.ball[1]
        return x - offset * (1 - radius / jnp.sqrt(jnp.maximum(dot(offset, offset), radius**2)))

    def _move(self, flat: Flat) -> Array:
        return self._project(flat, flat.x - self.alpha * flat.gradient(flat.x)) - flat.x

    def __call__(self, t: ArrayLike, state: PyTree, args: PyTree = None) -> PyTree:
        flat = Flat(self.problem, state)
        return flat.unravel(self.gain * self._move(flat))

    def lyapunov(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        flat = Flat(self.problem, state)
        if self.problem.has_objective:
            return flat.f(flat.x)
        step = self.alpha * flat.gradient(flat.x)
        return gap_energy(step, self._move(flat), difference(state, equilibrium))

    def lyapunov_applies(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        flat = Flat(self.problem, state)
        inside = largest(self._project(flat, flat.x) - flat.x) == 0
        if self.problem.has_objective:
            return inside
        monotone = monotone_between(flat.gradient, flat.x, ravel_pytree(equilibrium)[0])
        return inside & monotone & monotone_along(flat.gradient, flat.x, self._move(flat))

    def advice(self, status: str) -> str:
        return projection_advice(self, status)

    def restrict(self, state: PyTree) -> PyTree:
        flat = Flat(self.problem, state)
        return flat.unravel(self._project(flat, flat.x))

    def judged(self, t: ArrayLike, state: PyTree) -> tuple[Flat, Multipliers | None]:
        flat = Flat(self.problem, state)
        if self.ball is None:
            trial = flat.x - self.alpha * flat.gradient(flat.x)
            bound = (trial - self._project(flat, trial)) / self.alpha
            return flat, Multipliers(eq=flat.x[:0], ineq=flat.x[:0], bound=bound)
        radius = self.ball[1]

        def rows(x: PyTree, *args: PyTree) -> list[Array]:
            z = Flat(self.problem, x).x
            return [flat.ineq(z), jnp.sum(self._offset(z) ** 2) - radius**2]

        if not self.problem.has_objective:
            where, is_none = lambda problem: problem.ineq, lambda leaf: leaf is None
            with_ball = eqx.tree_at(where, self.problem, Partial(rows), is_leaf=is_none)
            return Flat(with_ball, state), None
        objective = lambda x: self.problem.objective(x, *self.problem.args)
        return Flat(Problem(Partial(objective), ineq=Partial(rows)), state), None
