"""Problems whose objective is a sum over agents, each of whom knows only their own data."""

import numbers
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._types import Numbers
from ..numerics import host_floats, is_traced
from ._bound_forms import BoundsLike
from ._bounds import inside
from ._functions import AbstractBuiltIn, as_pytree, built_in, call, traced
from ._problem import Problem


class _Sum(AbstractBuiltIn):
    """Σᵢ local(x, dataᵢ), or with `own` Σᵢ local(xᵢ, dataᵢ)."""

    local: Callable
    own: bool = eqx.field(static=True)

    def __call__(self, x: PyTree, data: PyTree, total: Array | None = None) -> Array:
        if total is not None and jnp.shape(x) != (wanted := (_count(data), *total.shape)):
            raise ValueError(f"it must be {wanted}, with a row like `total` for each agent")
        one = lambda x, row: jnp.asarray(call(self.local, x, row))
        costs = jax.vmap(one, (0 if self.own else None, 0))(x, data)
        if costs.size != len(costs):
            raise ValueError(f"local must return one number, but its shape is {costs.shape[1:]}")
        return jnp.sum(costs)

    def traced(self, x: PyTree, data: PyTree, total: Array | None = None) -> "_Sum":
        row = lambda tree: jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), tree)
        return _Sum(traced(self.local, row(x) if self.own else x, row(data)), self.own)


def _balance(x: Array, data: PyTree, total: Array) -> Array:
    return jnp.sum(x, 0) - total


def _count(data: PyTree) -> int:
    return len(jax.tree.leaves(data)[0])


def _rows(data: PyTree) -> PyTree:
    """A list holds rows. A tuple or a dictionary holds columns, each with a row for each agent."""
    numeric = lambda items: all(isinstance(item, numbers.Number) for item in items)
    is_rows = lambda node: type(node) is list or (type(node) is tuple and numeric(node))

    def column(rows: PyTree) -> PyTree:
        if is_rows(rows) and rows and isinstance(rows[0], tuple | dict):
            joined = lambda *cells: column(list(cells))
            return jax.tree.map(joined, *rows, is_leaf=lambda node: type(node) is list)
        array = host_floats(rows, "data")
        if not is_traced(array) and not np.isfinite(np.asarray(array)).all():
            row = np.argwhere(~np.isfinite(np.atleast_1d(np.asarray(array))))[0, 0]
            raise ValueError(f"data holds NaN or infinity, in the row of agent {row}.")
        # Whole numbers may be indices or labels.
        whole = jnp.result_type(rows if eqx.is_array(rows) else float).kind in "biu"
        return jnp.asarray(rows if whole else array)

    data = jax.tree.map(column, data, is_leaf=is_rows)
    lengths = {leaf.shape[:1] for leaf in jax.tree.leaves(data)}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        shapes = jax.tree.map(lambda leaf: str(leaf.shape), data)
        raise ValueError(f"data must have one row for each agent, but its shape is {shapes}.")
    return data


class _AgentProblem(Problem):
    @property
    def data(self) -> PyTree:
        """The data, with a row for each agent."""
        return self.args[0]

    @property
    def agents(self) -> int:
        """How many agents there are."""
        return _count(self.data)


class SumProblem(_AgentProblem):
    """Minimise Σᵢ local(x, dataᵢ), where agent i knows only row i of `data`.

    `Consensus` solves it over a graph. It is a `Problem`, with `args` = (data,), so any central
    network solves it too.

    Args:
        local: One agent's cost, from x and their row.
        data: An array or a list with a row for each agent, or a tuple or a dictionary of those.
        bounds: Bounds on x that every agent knows, as for `Problem`.
    """

    def __init__(self, local: Callable, data: PyTree, bounds: BoundsLike = None) -> None:
        objective = _Sum(as_pytree(local, "local"), False)
        Problem.__init__(self, objective, bounds=bounds, args=(_rows(data),))

    def gradients(self, copies: PyTree) -> PyTree:
        """Each agent's ∇fᵢ at their own copy of x. Both have a row for each agent."""

        alone = lambda x, row: self.objective(x, jax.tree.map(lambda leaf: leaf[None], row))
        return jax.vmap(jax.grad(alone))(copies, self.data)


class ResourceProblem(_AgentProblem):
    """Minimise Σᵢ local(xᵢ, dataᵢ) subject to Σᵢ xᵢ = total, where agent i chooses xᵢ.

    `Allocation` solves it over a graph. It is a `Problem`, with `args` = (data, total), so any
    central network solves it too. The price of the resource is minus the equality's multiplier.

    Args:
        local: One agent's cost, from their share and their row.
        data: An array or a list with a row for each agent, or a tuple or a dictionary of those.
        total: A number, or a vector for several resources. x has a row like it for each agent.
        bounds: Bounds on x, as for `Problem`.
    """

    def __init__(
        self, local: Callable, data: PyTree, total: Numbers, bounds: BoundsLike = None
    ) -> None:
        amount = host_floats(total, "total")
        if not is_traced(amount) and not np.isfinite(np.asarray(amount)).all():
            raise ValueError(f"total must be finite, but it is {amount}.")
        objective, args = _Sum(as_pytree(local, "local"), True), (_rows(data), jnp.asarray(amount))
        Problem.__init__(self, objective, built_in(_balance), bounds=bounds, args=args)
        self.box.indices(jnp.zeros((self.agents, *amount.shape)))

    @property
    def total(self) -> Array:
        """What there is to share out."""
        return self.args[1]

    def default_start(self) -> Array:
        """Equal shares, moved strictly inside the bounds where they are not."""
        equal = jnp.broadcast_to(self.total / self.agents, (self.agents, *self.total.shape))
        lower, upper = (side.reshape(equal.shape) for side in self.box.vectors(equal))
        clear = (lower < equal) & (equal < upper)
        return jnp.where(clear, equal, equal + inside(lower - equal, upper - equal))
