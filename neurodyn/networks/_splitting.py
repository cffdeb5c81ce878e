"""Any problem as the inclusion 0 ∈ T(z) + ∂R(z), for operator splitting methods.

They take a forward step along the operator T, and a backward (proximal) step on the function R.
"""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array, PyTree

from ..numerics import by_precision, dot, machine_eps
from ..problems import Flat, Multipliers, Problem, Vector
from ._base import AbstractNetwork, State, as_start
from ._energies import difference, gap_energy, half_square, monotone_along, monotone_between

# A step α is too long once αL reaches this. At αL = 1 the extragradient method stands still.
_MAX_ALPHA_L = 0.999
# A move of fewer roundings (float64, float32) than this gives no estimate of L.
_MIN_MOVE_ULPS = (1e4, 1e2)


class Splitting:
    """The problem at a state z, which is x or `State(x, lam=, u=)`, as 0 ∈ T(z) + ∂R(z).

    T = (F + Jᵀλ + Gᵀu, −h, −g), where F is ∇f or the operator, and h and g are `eq` and `ineq`.
    R holds the regulariser, the bounds and u ≥ 0. T is monotone if F is and the set is convex.

    Args:
        problem: The problem.
        state: The state.
        operator: In place of T, a function from a state to something shaped like it.
        copies: Whether the state's x has a row for each agent, to which the bounds all apply.

    Attributes:
        z: The state, as one vector.
        state: A function that gives such a vector the state's structure.
        flat: The `Flat` problem.
    """

    def __init__(
        self,
        problem: Problem,
        state: PyTree,
        operator: Callable[[PyTree], PyTree] | None = None,
        copies: bool = False,
    ) -> None:
        self.z, self.state = ravel_pytree(state)
        x = state.x if isinstance(state, State) else state
        self.flat = Flat(problem, jax.tree.map(lambda leaf: leaf[0], x) if copies else x)
        self._n, self._given = sum(leaf.size for leaf in jax.tree.leaves(x)), operator
        sides = self.flat.bounds()
        if copies:
            each = lambda side: jax.tree.map(jnp.broadcast_to, side, jax.tree.map(jnp.shape, x))
            sides = (ravel_pytree(each(self.flat.unravel(side)))[0] for side in sides)
        signed = 0 if operator is not None else self.flat.n_ineq
        rest = jnp.full(self.z.size - self._n, jnp.inf, self.z.dtype)
        self._lower, self._upper = map(
            jnp.append, sides, (-rest.at[rest.size - signed :].set(0), rest)
        )
        self._unbounded = problem.bounds is None and not signed

    @staticmethod
    def start(problem: Problem, x0: PyTree) -> PyTree:
        """x0, or a `State` with multipliers of zero if the problem has `eq` or `ineq`."""
        flat = Flat(problem, x0 := as_start(x0))
        if not flat.n_eq + flat.n_ineq:
            return x0
        return State(x0, lam=jnp.zeros(flat.n_eq), u=jnp.zeros(flat.n_ineq))

    def operator(self, z: Vector) -> Vector:
        """T(z)."""
        if self._given is not None:
            return ravel_pytree(self._given(self.state(z)))[0]
        x, weights = z[: self._n], z[self._n :]
        if not weights.size:
            return self.flat.gradient(x)
        rows, pullback = jax.vjp(self.flat.rows, x)
        return jnp.concatenate([self.flat.gradient(x) + pullback(weights)[0], -rows])

    def move(self, force: Vector, alpha: Array | float) -> Vector:
        """prox(z − α·force) − z, where prox is that of αR."""
        # Clipping the move, and not the point, keeps the digits of a small step from a large z.
        move = -alpha * force
        if not self._unbounded:
            distance = lambda side: jnp.where(jnp.abs(side) == jnp.inf, side, side - self.z)
            move = jnp.clip(move, distance(self._lower), distance(self._upper))
        if self.flat.problem.regularizer is None:
            return move
        n, step = self._n, jnp.asarray(alpha)[: self._n] if jnp.ndim(alpha) else alpha
        proximal = self.flat.prox(self.z[:n] - step * force[:n], step)
        return jnp.concatenate([proximal - self.z[:n], move[n:]])

    def forward(self, alpha: Array | float) -> Vector:
        """prox(z − αT(z)) − z, which is zero exactly at an answer."""
        return self.move(self.operator(self.z), alpha)

    def inside(self, z: Vector) -> Vector:
        """The nearest point within the bounds, and with u ≥ 0."""
        return z if self._unbounded else jnp.clip(z, self._lower, self._upper)

    def multipliers(self, alpha: Array | float) -> Multipliers:
        """Those in the state. A bound's is the part of −T(z) that the projection removes."""
        n, m, force = self._n, self._n + self.flat.n_eq, self.operator(self.z)
        cut = (-alpha * force - self.move(force, alpha)) / alpha
        return Multipliers(eq=self.z[n:m], ineq=self.z[m:], bound=cut[:n])

    def overshoots(self, alpha: Array | float) -> Array:
        """Whether α‖T(y) − T(z)‖ ≥ ‖y − z‖ for y = prox(z − αT(z)). That shows that αL ≥ 1."""
        force = self.operator(self.z)
        move = self.move(force, alpha)
        square = lambda v: dot(v, v / alpha)
        change = square(alpha * (self.operator(self.z + move) - force))
        resolved = square(move) > (by_precision(*_MIN_MOVE_ULPS) * machine_eps()) ** 2 * square(
            self.z
        )
        return resolved & (change >= _MAX_ALPHA_L**2 * square(move))

    def energy(self, alpha: Array | float, equilibrium: PyTree) -> Array:
        """`gap_energy`, which falls along ż = `forward(alpha)`."""
        force = self.operator(self.z)
        move, x = self.move(force, alpha), self.z[: self._n]
        value = gap_energy(alpha * force, move, difference(self.state(self.z), equilibrium))
        if self.flat.problem.regularizer is None:
            return value
        return value + alpha * (self.flat.r(x) - self.flat.r(x + move[: self._n]))

    def energy_applies(self, alpha: Array | float, equilibrium: PyTree) -> Array:
        """Whether z is in R's domain, and T is monotone towards the equilibrium and along ż."""
        there = ravel_pytree(equilibrium)[0]
        monotone = monotone_between(self.operator, self.z, there)
        return (
            self.is_inside() & monotone & monotone_along(self.operator, self.z, self.forward(alpha))
        )

    def is_inside(self) -> Array:
        """Whether R(z) is finite."""
        within = (self.inside(self.z) == self.z).all()
        if self.flat.problem.regularizer is None:
            return within
        return within & jnp.isfinite(self.flat.r(self.z[: self._n]))

    def restricted(self) -> PyTree:
        """The nearest state at which R is finite."""
        z = self.inside(self.z)
        if self.flat.problem.regularizer is not None:
            z = z.at[: self._n].set(self.flat.prox(z[: self._n], jnp.zeros((), z.dtype)))
        return self.state(z)


class AbstractCorrectedNetwork(AbstractNetwork):
    """A network on a `Splitting` that corrects the step y = prox(z − αT(z)) by T(y).

    A subclass defines `__call__`, and has the gain `alpha`. Its energy is ½‖z − z*‖², which is
    claimed where T is monotone between y and z*, and α is short enough between z and y.
    """

    alpha: Array
    proximal: ClassVar[bool] = True
    matrix_free: ClassVar[bool] = True

    def init(self, x0: PyTree) -> PyTree:
        return Splitting.start(self.problem, x0)

    def lyapunov(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        return half_square(difference(state, equilibrium))

    def lyapunov_applies(self, t: ArrayLike, state: PyTree, equilibrium: PyTree = None) -> Array:
        s, there = Splitting(self.problem, state), ravel_pytree(equilibrium)[0]
        monotone = monotone_between(s.operator, s.z + s.forward(self.alpha), there)
        return monotone & ~s.overshoots(self.alpha)

    def multipliers(self, t: ArrayLike, state: PyTree) -> Multipliers:
        return Splitting(self.problem, state).multipliers(self.alpha)

    def overshoots(self, t: ArrayLike, state: PyTree) -> Array:
        return Splitting(self.problem, state).overshoots(self.alpha)

    def advice(self, status: str) -> str:
        if status in ("diverged", "orbiting", "stalled"):
            return f"{type(self).__name__} is sure to converge only if the operator is monotone."
        if status == "max steps":
            return "It is slow if the problem is badly scaled. solve(problem) scales it."
        return ""


def check_only_bounds(network: AbstractNetwork) -> None:
    """Raise a clear error if the network's problem has `eq` or `ineq`."""
    if network.problem.eq is not None or network.problem.ineq is not None:
        raise ValueError(
            f"{type(network).__name__} takes only a regularizer and bounds. Extragradient and "
            "ForwardBackwardForward take equalities and inequalities too, as does solve(problem)."
        )


def projection_advice(network: AbstractNetwork, status: str) -> str:
    """What to try when a flow ẋ = prox(x − αF) − x ends with this status."""
    name, unsettled = type(network).__name__, ("orbiting", "max steps", "unfinished", "diverged")
    if status in unsettled and network.problem.can_rotate:
        return f"{name} can orbit if the operator rotates. Extragradient damps that."
    if status == "max steps":
        return "A step alpha far above 1/L, for the steepest curvature L, is stiff. Lower alpha."
    return ""
