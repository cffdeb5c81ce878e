"""What the portfolio functions return."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._text import Tabular, number
from ._market import Market

PER_PERIOD = "Returns and variances are per period, and per unit of wealth."


@dataclass(frozen=True, repr=False, eq=False)
class Portfolio(Tabular):
    """The result of `optimize`, `max_sharpe` or `max_return`.

    Attributes:
        weights: The money in each asset, as a Series. They sum to the wealth, plus what is
            borrowed.
        variance: Per period, for a unit of wealth.
        expected_return: Likewise, after interest and costs.
        success: Whether the network's answer passed the KKT test.
        message: The status in a sentence.
        target: The target that was given to `optimize`, or None.
        violation: The weights' largest breach of the budget or the credit, in money; of a bound
            or a group's limit, as a share; or of the target or the volatility, as a return. NaN if
            there are no weights.
        max_assets: If a search chose the assets, their limit. The answer is then not proved
            optimal.
        risk_free: The rate that was given to `max_sharpe`, or None.
    """

    weights: pd.Series
    variance: float
    expected_return: float
    success: bool
    message: str
    target: float | None
    violation: float = np.nan
    max_assets: int | None = None
    risk_free: float | None = None

    @property
    def volatility(self) -> float:
        """The standard deviation, per period."""
        return self.variance**0.5

    @property
    def sharpe(self) -> float:
        """The expected return over `risk_free`, or over 0, divided by the volatility."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.divide(self.expected_return - (self.risk_free or 0), self.volatility))

    def _layout(self) -> tuple:
        head = (
            f"Expected return {number(self.expected_return, 6)}, "
            f"variance {number(self.variance, 6)}, volatility {number(self.volatility, 6)}."
        )
        if self.risk_free is not None:
            head += f" Sharpe ratio {number(self.sharpe, 6)} over a rate of {self.risk_free:g}."
        held = self.weights if self.max_assets is None else self.weights[self.weights != 0]
        rows = [[asset, _money(weight, self.weights.sum())] for asset, weight in held.items()]
        before = [head, *_searched(self.max_assets), *_breach(self.violation), PER_PERIOD]
        return before, ["asset", "weight"], rows, [] if self.success else [self.message]

    def _records(self) -> tuple:
        return ["asset", "weight"], list(self.weights.items())


@dataclass(frozen=True, repr=False, eq=False)
class Frontier(Tabular):
    """The result of `frontier`: one entry for each target. A target that failed has NaN.

    `to_csv` gives each target's return, variance and weights.

    Attributes:
        targets: The least expected return asked of each portfolio.
        weights: A DataFrame of money, with a row for each target and a column for each asset.
        variance: Per period, for a unit of wealth.
        expected_return: Likewise, after interest and costs.
        success: Whether each passed the KKT test.
        message: Each status in a sentence.
        market: The market that it was found for.
        violation: Each portfolio's largest breach, as for `Portfolio`.
        max_assets: As for `Portfolio`.
    """

    targets: np.ndarray
    weights: pd.DataFrame
    variance: np.ndarray
    expected_return: np.ndarray
    success: np.ndarray
    message: list[str]
    market: Market
    violation: np.ndarray = field(default_factory=lambda: np.array(np.nan))
    max_assets: int | None = None

    def __post_init__(self) -> None:
        each = np.broadcast_to(self.violation, len(self.targets)).copy()
        object.__setattr__(self, "violation", each)

    def _records(self) -> tuple:
        header = ["target", "expected_return_per_period", "variance_per_period", *self.weights]
        return header, np.c_[self.targets, self.expected_return, self.variance, self.weights]

    def _layout(self) -> tuple:
        count = len(self.targets)
        shown = np.unique(np.linspace(0, count - 1, min(count, 12)).round().astype(int))
        rows = [
            [
                number(self.expected_return[i], 5),
                number(self.variance[i], 5),
                number(self.variance[i] ** 0.5),
                _largest(self.weights.iloc[i]),
            ]
            for i in shown
        ]
        part = f"; {len(shown)} are shown" if len(shown) < count else ""
        before = [f"{self.success.sum()} of {count} portfolios solved{part}. {PER_PERIOD}"]
        before += [*_searched(self.max_assets), *_breach(self.violation)]
        failures = dict.fromkeys(
            m for m, ok in zip(self.message, self.success, strict=True) if not ok
        )
        return (
            before,
            ["return", "variance", "std dev", "largest weights"],
            rows,
            list(failures)[:3],
        )


@dataclass(frozen=True, repr=False, eq=False)
class Band(Tabular):
    """The result of `band`: the two frontiers between which the true one lies.

    `to_csv` and `to_latex` give both, with a first column that tells them apart.

    Attributes:
        optimistic: The `Frontier` for the highest means and the lowest covariance.
        pessimistic: The `Frontier` for the lowest means and the highest covariance.
    """

    optimistic: Frontier
    pessimistic: Frontier

    def _layout(self) -> tuple:
        return [], *self._joined([side._layout()[1:3] for side in vars(self).values()]), []

    def _records(self) -> tuple:
        return self._joined([side._records() for side in vars(self).values()])

    def _joined(self, tables: list[tuple]) -> tuple:
        named = zip(vars(self), tables, strict=True)
        return ["model", *tables[0][0]], [[name, *row] for name, (_, rows) in named for row in rows]

    def __repr__(self) -> str:
        return "\n\n".join(f"{name.title()}: {side!r}" for name, side in vars(self).items())

    def _repr_html_(self) -> str:
        return "".join(
            f"<h4>{name.title()}</h4>{side._repr_html_()}" for name, side in vars(self).items()
        )


def _searched(most: int | None) -> list[str]:
    return [] if most is None else [unproved(most)]


def unproved(most: int) -> str:
    return f"A search chose at most {most} of the assets, so the answer is not proved optimal."


def _breach(violation: Any) -> list[str]:
    if np.isnan(violation).all():
        return []
    worst = number(np.nanmax(violation), 2)
    return [f"Largest violation of a limit: {worst}."]


def _money(weight: float, total: float) -> str:
    return f"{round(weight, 4) + 0:,.4f}" if total < 100 else f"{round(weight, 2) + 0:,.2f}"


def _largest(weights: pd.Series) -> str:
    if weights.isna().any():
        return "not solved"
    held = weights[weights.abs() > 5e-5 * weights.sum()].sort_values(key=np.abs, ascending=False)  # pyright: ignore
    parts = [f"{asset} {_money(weight, weights.sum())}" for asset, weight in held.iloc[:4].items()]
    return ", ".join(parts + [f"{len(held) - 4} more"] * (len(held) > 4))
