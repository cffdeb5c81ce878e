"""Problems that have an operator in place of an objective's gradient."""

from collections.abc import Callable, Sequence
from typing import ClassVar, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ._bound_forms import BoundsLike
from ._functions import AbstractBuiltIn, as_pytree, call, traced
from ._problem import Problem, Values
from ._regularizer import AbstractRegularizer


class _NoObjective(eqx.Module):
    def __call__(self, *args: PyTree) -> NoReturn:
        raise TypeError(
            "A variational inequality or a game has no objective. In a network of your own, take "
            "the operator from toolkit.Flat(problem, x).gradient, or from toolkit.at."
        )


class VariationalInequality(Problem):
    """Find a feasible x with F(x)ᵀ(y − x) ≥ 0 for every feasible y.

    F takes the place of ∇f in the KKT conditions, which are what is solved. They are the same
    thing if the feasible set is convex. With `bounds=(0, None)` it is the complementarity problem
    x ≥ 0, F(x) ≥ 0, xᵀF(x) = 0. There is no objective, so a result's `objective` is NaN and its
    `kind` is "none".

    Args:
        operator: F. It returns something shaped like x.
        eq: As for `Problem`.
        ineq: Likewise.
        bounds: Likewise.
        args: Likewise.
        regularizer: A convex term r, which adds r(y) − r(x) to the left side.
    """

    operator: Callable[..., PyTree] | AbstractBuiltIn
    has_objective: ClassVar[bool] = False
    can_rotate: ClassVar[bool] = True

    def __init__(
        self,
        operator: Callable,
        eq: Callable | None = None,
        ineq: Callable | None = None,
        bounds: BoundsLike = None,
        args: PyTree = (),
        regularizer: AbstractRegularizer | None = None,
    ) -> None:
        self.operator = as_pytree(operator, "operator")
        super().__init__(_NoObjective(), eq, ineq, bounds, args, regularizer=regularizer)

    def require_objective(self, needed_by: str, advice: str) -> None:
        """Internal: see `Problem`."""
        kind = type(self).__name__
        raise ValueError(f"{needed_by} needs an objective, and a {kind} has none. {advice}")

    def objective_or_zero(self, values: Values) -> Values:
        """Internal: see `Problem`."""
        return np.zeros_like(values) if isinstance(values, np.ndarray) else jnp.zeros_like(values)

    def cost_functions(self) -> tuple[Callable, ...]:
        """Internal: see `Problem`."""
        return ()

    def defining_function(self) -> tuple[str, Callable]:
        """Internal: see `Problem`."""
        return "operator", self.operator


class _PseudoGradient(AbstractBuiltIn):
    """Each player's gradient of their own cost: the pseudo-gradient of Rosen (1965)."""

    costs: tuple[Callable, ...]

    def cost(self, player: int, x: PyTree, *args: PyTree) -> Array:
        value = jnp.asarray(call(self.costs[player], x, *args))
        return value.reshape(()).astype(jax.tree.leaves(x)[0].dtype)

    def __call__(self, x: PyTree, *args: PyTree) -> PyTree:
        own = [
            jax.grad(lambda x, i=i: self.cost(i, x, *args))(x)[i] for i in range(len(self.costs))
        ]
        return type(x)(own) if type(x) in (list, tuple) else jnp.stack(own)

    def traced(self, *args: PyTree) -> "_PseudoGradient":
        return _PseudoGradient(tuple(traced(cost, *args) for cost in self.costs))


class Game(VariationalInequality):
    """Player i chooses `x[i]` to minimise the function `costs[i]` of x, given the others' choices.

    The operator holds each player's gradient of their own cost. The answer is Rosen's equilibrium,
    at which all the players pay the same multipliers for the shared constraints. A result's
    `players` says whether each is at a minimum of their own cost.

    Args:
        costs: A list with a function for each player. x is a vector, a matrix with a row for each
            player, or a list of arrays.
        eq: Shared equalities, as for `Problem`.
        ineq: Shared inequalities.
        bounds: As for `Problem`.
        args: Data that every function receives, as `fn(x, *args)`.
        regularizer: A convex term that the players pay too. It should be a sum of a term for each,
            as `prox.L1` and `prox.Simplex(each=True)` are.
    """

    operator: _PseudoGradient

    def __init__(
        self,
        costs: Sequence[Callable],
        eq: Callable | None = None,
        ineq: Callable | None = None,
        bounds: BoundsLike = None,
        args: PyTree = (),
        regularizer: AbstractRegularizer | None = None,
    ) -> None:
        if not isinstance(costs, list | tuple) or not costs:
            raise TypeError(
                f"costs must be a list with a function for each player, but it is {costs!r:.40}."
            )
        own = _PseudoGradient(tuple(as_pytree(fn, f"costs[{i}]") for i, fn in enumerate(costs)))
        super().__init__(own, eq, ineq, bounds, args, regularizer)

    @property
    def costs(self) -> tuple[Callable, ...]:
        """Each player's cost function."""
        return self.operator.costs

    def cost_functions(self) -> tuple[Callable, ...]:
        """Internal: see `Problem`."""
        return self.costs


def positions(game: Game, x: PyTree) -> list[np.ndarray]:
    """Where each player's choice lies in the flattened x."""
    count = len(game.costs)
    if type(x) in (list, tuple):
        sizes = [sum(leaf.size for leaf in jax.tree.leaves(part)) for part in x]
    else:
        rows = len(x) if getattr(x, "ndim", 0) else 0
        sizes = [x.size // rows] * rows if rows else []
    if len(sizes) != count:
        shape = jax.tree.map(lambda leaf: str(leaf.shape), x)
        raise ValueError(
            f"The game has {count} players, but x has shape {shape}. Give a vector with an entry "
            "for each player, or a list with an array for each."
        )
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
