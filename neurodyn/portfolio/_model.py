"""The portfolio model as a QP, per unit of wealth.

    minimise zᵀVz  subject to  aᵀz + r(1 − Σz) − Σkᵢ|zᵢ − zᵢ⁰| ≥ target,
                               1 ≤ Σz ≤ 1 + credit,  l ≤ z ≤ u

Each |·| that has a cost gets a variable of its own.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..batching._backend import Backend
from ..batching._chunks import chunk_size, map_rows
from ..numerics._arrays import positive
from ..problems._bound_forms import as_sides, from_pairs
from ..problems._quadratic import QuadraticProgram
from ..solving._choice import QP_NETWORK
from ..solving._solve import solve
from ._market import Market, per_asset


def share_bounds(bounds: Any) -> tuple[Any, Any]:
    """`(lower, upper)`, from any form that `Problem` takes, or from pairs by asset."""
    if not isinstance(bounds, Mapping):
        return as_sides(bounds)
    lower, upper = from_pairs(list(bounds.values()))
    return dict(zip(bounds, lower, strict=True)), dict(zip(bounds, upper, strict=True))


@dataclass(frozen=True)
class Model:
    mean: np.ndarray
    cov: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    holdings: np.ndarray
    costs: np.ndarray
    credit: float
    rate: float

    @staticmethod
    def of(
        market: Market, bounds: Any, holdings: Any, costs: Any, wealth: Any, credit: Any, rate: Any
    ) -> "Model":
        if not isinstance(market, Market):
            raise TypeError("Expected a Market. Make one from a table of returns with estimate().")
        assets, bounds = market.mean.index, share_bounds(bounds)
        # An asset that a dictionary leaves out keeps the default: no short sale, and no cap.
        lower = per_asset(
            bounds[0], assets, "The lower bound", 0.0 if isinstance(bounds[0], dict) else -np.inf
        )
        upper = per_asset(bounds[1], assets, "The upper bound", np.inf)
        holdings, costs = (
            per_asset(holdings, assets, "holdings", 0.0),
            per_asset(costs, assets, "costs", 0.0),
        )
        if costs.min() < 0 or not np.isfinite([*costs, *holdings, rate]).all():
            raise ValueError("costs must be zero or more, and costs, holdings and rate finite.")
        if np.abs(holdings).max() > 100:
            raise ValueError("holdings are shares of wealth, not money: divide them by the wealth.")
        credit = float(positive(credit, "credit", or_zero=True) / positive(wealth, "wealth"))
        if (lower > upper).any():
            raise ValueError(
                f"The lower bound of {assets[lower > upper][0]!r} is above its upper bound."
            )
        if upper.sum() < 1 - 1e-12 or lower.sum() > 1 + credit + 1e-12:
            raise ValueError(
                f"No portfolio fits the bounds: they allow between {lower.sum():g} and "
                f"{upper.sum():g} times the wealth, and all of it must be invested."
            )
        moments = market.mean.to_numpy(), market.cov.to_numpy()
        return Model(*moments, lower, upper, holdings, costs, credit, float(rate))

    def expected_return(self, z: np.ndarray) -> np.ndarray:
        interest = self.rate * (1 - z.sum(-1)) if self.credit else 0
        return z @ self.mean + interest - np.abs(z - self.holdings) @ self.costs

    def variance(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(((z @ self.cov) * z).sum(-1), 0)

    def violation(self, z: np.ndarray, targets: np.ndarray, wealth: float) -> np.ndarray:
        """Each row's largest breach, with each limit in the units in which the user gave it."""
        total = z.sum(-1)
        money = wealth * np.maximum(1 - total, total - 1 - self.credit)
        shares = np.maximum(self.lower - z, z - self.upper).max(-1)
        return np.maximum(np.max([money, shares, targets - self.expected_return(z)], 0), 0)

    @property
    def unit(self) -> float:
        """A typical return, by which the target's row is scaled."""
        return float(np.abs([*self.mean, *self.costs, self.rate * bool(self.credit)]).max()) or 1.0

    def program(self, target: float = 0.0, scaled: bool = True) -> QuadraticProgram:
        """The first inequality is the target."""
        n, paid = self.mean.size, np.flatnonzero(self.costs)
        k, pick = paid.size, np.eye(n)[paid]
        rate, total = self.rate * bool(self.credit), np.r_[np.ones(n), np.zeros(k)]
        G = [np.r_[rate - self.mean, self.costs[paid]][None] / self.unit]
        G += [np.c_[pick, -np.eye(k)], np.c_[-pick, -np.eye(k)]]
        h = np.r_[(rate - target) / self.unit, self.holdings[paid], -self.holdings[paid]]
        if self.credit:
            G, h = [*G, [total, -total]], np.r_[h, 1 + self.credit, -1]
        A, b = (None, None) if self.credit else (total, 1)
        P = np.pad(2 * self.cov, (0, k)) / ((np.trace(self.cov) / n or 1) if scaled else 1)
        bounds = np.r_[self.lower, np.full(k, -np.inf)], np.r_[self.upper, np.full(k, np.inf)]
        return QuadraticProgram(P, np.zeros(n + k), np.concatenate(G), h, A, b, bounds)

    def solve(self, targets: np.ndarray, network: type | None) -> tuple[np.ndarray, np.ndarray]:
        """The weights and the status for each target, as one batch.

        A target of −∞ asks for the least variance, and +∞ for the highest return.
        """
        free = np.isneginf(targets)
        if free.any() and self.costs.any():
            # With no target nothing holds the cost variables down, so they are left out.
            weights, status = np.zeros((len(targets), self.mean.size)), np.zeros(len(targets), int)
            for rows, model in ((free, replace(self, costs=0 * self.costs)), (~free, self)):
                if rows.any():
                    weights[rows], status[rows] = model.solve(targets[rows], network)
            return weights, status
        qp = self.program()
        # The chunk depends on the model alone, so that more targets do not recompile.
        chunk = chunk_size(10**6, 8 * qp.q.size, 16)
        shared = (qp, None if network is QP_NETWORK else network)
        # A few dense problems suit LAPACK, and would leave a kernel's lanes empty.
        with Backend("xla").in_use():
            x, status = map_rows(_point, shared, targets / self.unit, chunk)
        return np.clip(x[:, : self.mean.size], self.lower, self.upper), status


def _point(qp: QuadraticProgram, network: type | None, target: Array) -> tuple[Array, Array]:
    data, highest = qp.args[0], target == jnp.inf
    data = data._replace(
        P=jnp.where(highest, 0, data.P),
        q=jnp.where(highest, data.G[0], 0),
        h=data.h.at[0].add(jnp.where(highest, jnp.inf, -target)),
    )
    posed = eqx.tree_at(lambda qp: qp.args, qp, (data,))
    result = solve(posed if network is None else network(posed), max_steps=10_000)
    return result.x, result.status_code
