"""The portfolio model, per unit of wealth.

minimise zᵀVz  subject to  aᵀz + r(1 − Σz) − Σkᵢ|zᵢ − zᵢ⁰| / holding_period ≥ target,
                           1 ≤ Σz ≤ 1 + credit,  l ≤ z ≤ u,  each group's limits,
                           and Σ|zᵢ − zᵢ⁰| ≤ max_turnover
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from ..numerics import positive
from ..problems import as_sides, from_pairs
from ._groups import Groups
from ._labels import GroupLimits, PerAsset, per_asset
from ._market import Market


def share_bounds(bounds: PyTree) -> tuple[PerAsset | None, PerAsset | None]:
    """`(lower, upper)`, from any form that `Problem` takes, or from pairs by asset."""
    if not isinstance(bounds, Mapping):
        return as_sides(bounds)
    lower, upper = from_pairs(list(bounds.values()))
    return dict(zip(bounds, lower, strict=True)), dict(zip(bounds, upper, strict=True))


@dataclass(frozen=True)
class Model:
    """The data of the problem above. z is each asset's share of the wealth, and z⁰ the `holdings`.

    Attributes:
        costs_per_period: kᵢ / holding_period.
        charged: The assets that were given a cost. It outlasts `without_costs`.
        assets: The names of all the market's assets, also in a `part`.
        sold: In a `part`, the cost per period of selling the assets that it leaves out.
        sold_shares: The turnover of those sales.
    """

    mean: np.ndarray
    cov: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    holdings: np.ndarray
    costs_per_period: np.ndarray
    credit: float
    rate: float
    groups: Groups
    assets: pd.Index
    charged: np.ndarray
    holding_period: float = 1.0
    max_turnover: float | None = None
    sold: float = 0.0
    sold_shares: float = 0.0

    @staticmethod
    def of(
        market: Market,
        bounds: PyTree,
        holdings: PerAsset | None,
        costs: PerAsset,
        wealth: float,
        credit: float,
        rate: float,
        groups: GroupLimits | None = None,
        holding_period: float = 1,
        max_turnover: float | None = None,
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
        holding_period = float(positive(holding_period, "holding_period"))
        if max_turnover is not None:
            max_turnover = float(positive(max_turnover, "max_turnover", or_zero=True))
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
        return Model(
            *moments,
            lower,
            upper,
            holdings,
            costs / holding_period,
            credit,
            float(rate),
            Groups.of(groups, assets),
            assets,
            costs > 0,
            holding_period,
            max_turnover,
        )

    def expected_return(self, z: np.ndarray) -> np.ndarray:
        interest = self.rate * (1 - z.sum(-1)) if self.credit else 0
        return z @ self.mean + interest - self.cost_per_period(z)

    def cost_per_period(self, z: np.ndarray) -> np.ndarray:
        """What trading takes from each period's return."""
        return np.abs(z - self.holdings) @ self.costs_per_period + self.sold

    def variance(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(((z @ self.cov) * z).sum(-1), 0)

    def turnover(self, z: np.ndarray) -> np.ndarray:
        """Purchases plus sales."""
        return np.abs(z - self.holdings).sum(-1) + self.sold_shares

    def fees(self, z: np.ndarray) -> np.ndarray:
        """What is paid, once, to trade each asset."""
        return np.abs(z - self.holdings) * self.costs_per_period * self.holding_period

    def excess_turnover(self, z: np.ndarray) -> np.ndarray:
        limit = np.inf if self.max_turnover is None else self.max_turnover
        return np.maximum(self.turnover(z) - limit, 0)

    def least_traded(self) -> np.ndarray:
        """Shares of least turnover within the bounds and the budget. Groups are ignored."""
        z = np.clip(self.holdings, self.lower, self.upper)
        # Each further unit bought or sold to meet the budget adds one unit of turnover, whichever
        # asset it is. So the assets are filled in order.
        gap = np.clip(z.sum(), 1, 1 + self.credit) - z.sum()
        room = self.upper - z if gap > 0 else z - self.lower
        return z + np.sign(gap) * np.diff(np.minimum(np.cumsum(room), abs(gap)), prepend=0)

    def exceeds_turnover(self) -> bool:
        """Whether the bounds and the budget alone force more turnover than is allowed."""
        return bool(self.excess_turnover(self.least_traded()) > 1e-12)

    def violation(self, z: np.ndarray, targets: np.ndarray, wealth: float) -> np.ndarray:
        """Each row's largest breach, with each limit in the units in which the user gave it."""
        total = z.sum(-1)
        money = wealth * np.maximum(1 - total, total - 1 - self.credit)
        shares = np.maximum(self.lower - z, z - self.upper).max(-1)
        shares = np.maximum(
            shares, (z @ self.groups.rows.T - self.groups.limits).max(-1, initial=0)
        )
        shortfall = targets - self.expected_return(z)
        return np.max([money, shares, shortfall, self.excess_turnover(z)], 0)

    @property
    def unit(self) -> float:
        """A typical return, by which the target's row is scaled."""
        returns = [*self.mean, *self.costs_per_period, self.rate * bool(self.credit)]
        return float(np.abs(returns).max()) or 1.0

    @property
    def singular(self) -> bool:
        """Whether the covariance is, so that the weights may not be unique."""
        values = np.linalg.eigvalsh(self.cov)
        return bool(values[0] <= 1e-12 * values[-1])

    @property
    def forced(self) -> np.ndarray:
        """The assets that their bounds keep from zero."""
        return (self.lower > 0) | (self.upper < 0)

    @property
    def split(self) -> np.ndarray:
        """The assets whose |zᵢ − zᵢ⁰| is a variable of the QP."""
        return self.charged | (self.max_turnover is not None)

    def without_costs(self) -> "Model":
        """Its QP has the same variables, so it needs no new compilation."""
        return replace(self, costs_per_period=0 * self.costs_per_period, sold=0.0)

    def part(self, held: np.ndarray) -> "Model":
        """The model in which only these assets are held, and the others are sold."""
        fees = self.costs_per_period * np.abs(self.holdings)
        each = ("mean", "lower", "upper", "holdings", "costs_per_period", "charged")
        return replace(
            self,
            cov=self.cov[np.ix_(held, held)],
            groups=self.groups._replace(rows=self.groups.rows[:, held]),
            sold=self.sold + np.delete(fees, held).sum(),
            sold_shares=self.sold_shares + np.abs(np.delete(self.holdings, held)).sum(),
            **{name: getattr(self, name)[held] for name in each},
        )
