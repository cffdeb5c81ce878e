"""What the portfolio functions return."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._text import Tabular, number
from ._market import Market

PER_PERIOD = "Returns and variances are per period, and per unit of wealth."
_TRADE = ("turnover", "cost")


@dataclass(frozen=True, repr=False, eq=False)
class Portfolio(Tabular):
    """The result of `optimize`, `max_sharpe` or `max_return`.

    Attributes:
        weights: The money in each asset, as a Series. They sum to the wealth, plus what is
            borrowed.
        variance: Per period, for a unit of wealth.
        expected_return: Likewise, after interest and one period's part of the costs.
        success: Whether the network's answer passed the KKT test.
        message: The status in a sentence.
        target: The target that was given to `optimize`, or None.
        violation: The weights' largest breach of the budget or the credit, in money; of a bound,
            a group's limit or `max_turnover`, as a share; or of the target or the volatility, as a
            return. NaN if there are no weights.
        max_assets: If a search chose the assets, their limit. The answer is then not proved
            optimal.
        risk_free: The rate that was given to `max_sharpe`, or None.
        turnover: Purchases plus sales, as a share of the wealth: Σ|shares − holdings|.
        cost: The money that those trades cost. It is the whole amount, paid once.
        holding_period: The periods over which `expected_return` spreads that cost.
        trades: A DataFrame of each asset's part of the turnover and of the cost. None if there are
            no holdings, no costs and no limit on turnover.
        notes: What any `CostWarning` said.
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
    turnover: float = np.nan
    cost: float = np.nan
    holding_period: float = 1.0
    trades: pd.DataFrame | None = None
    notes: tuple[str, ...] = ()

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
        before, total = [head], self.weights.sum()
        if self.trades is not None and self.success:
            turnover, cost = _trade(self.turnover, self.cost, total)
            before.append(f"Turnover {turnover}, cost {cost}. {_paid(self.holding_period)}")
        before += [*self.notes, *_searched(self.max_assets), *_breach(self.violation), PER_PERIOD]
        header, records = self._records()
        rows = [
            [asset, _money(weight, total), *(_trade(trade[0], trade[1], total) if trade else ())]
            for asset, weight, *trade in records
            if self.max_assets is None or weight != 0 or any(trade)
        ]
        return before, header, rows, [] if self.success else [self.message]

    def _records(self) -> tuple:
        columns = {} if self.trades is None else {name: self.trades[name] for name in _TRADE}
        rows = zip(self.weights.index, self.weights, *columns.values(), strict=True)
        return ["asset", "weight", *columns], list(rows)


@dataclass(frozen=True, repr=False, eq=False)
class Frontier(Tabular):
    """The result of `frontier`: one entry for each target. A target that failed has NaN.

    `to_csv` gives each target's return, variance and weights; then, with `trading`, its turnover
    and cost.

    Attributes:
        targets: The least expected return asked of each portfolio.
        weights: A DataFrame of money, with a row for each target and a column for each asset.
        variance: Per period, for a unit of wealth.
        expected_return: Likewise, after interest and one period's part of the costs.
        success: Whether each passed the KKT test.
        message: Each status in a sentence.
        market: The market that it was found for.
        violation: Each portfolio's largest breach, as for `Portfolio`.
        max_assets: As for `Portfolio`.
        turnover: Each portfolio's purchases plus sales, as a share of the wealth.
        cost: The money that each portfolio's trades cost, paid once.
        holding_period: As for `Portfolio`.
        trading: Whether there are holdings, costs or a limit on turnover. The tables then show the
            turnover and the cost.
        notes: As for `Portfolio`.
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
    turnover: np.ndarray = field(default_factory=lambda: np.array(np.nan))
    cost: np.ndarray = field(default_factory=lambda: np.array(np.nan))
    holding_period: float = 1.0
    trading: bool = False
    notes: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("violation", *_TRADE):
            each = np.broadcast_to(getattr(self, name), len(self.targets)).copy()
            object.__setattr__(self, name, each)

    def _records(self) -> tuple:
        header = ["target", "expected_return_per_period", "variance_per_period", *self.weights]
        table = np.c_[self.targets, self.expected_return, self.variance, self.weights]
        if not self.trading:
            return header, table
        # They come last, and yield their names to assets, so that the other columns never change.
        header += [_unused(name, header) for name in _TRADE]
        return header, np.c_[table, self.turnover, self.cost]

    def _layout(self) -> tuple:
        count = len(self.targets)
        shown = np.unique(np.linspace(0, count - 1, min(count, 12)).round().astype(int))
        rows = [
            [
                number(self.expected_return[i], 5),
                number(self.variance[i], 5),
                number(self.variance[i] ** 0.5),
                *_trade(self.turnover[i], self.cost[i], self.weights.iloc[i].sum()) * self.trading,
                _largest(self.weights.iloc[i]),
            ]
            for i in shown
        ]
        part = f"; {len(shown)} are shown" if len(shown) < count else ""
        before = [f"{self.success.sum()} of {count} portfolios solved{part}. {PER_PERIOD}"]
        before += [_paid(self.holding_period)] * self.trading
        before += [*self.notes, *_searched(self.max_assets), *_breach(self.violation)]
        failures = dict.fromkeys(
            m for m, ok in zip(self.message, self.success, strict=True) if not ok
        )
        return (
            before,
            ["return", "variance", "std dev", *_TRADE * self.trading, "largest weights"],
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


def _breach(violation: float | np.ndarray) -> list[str]:
    if np.isnan(violation).all():
        return []
    worst = number(np.nanmax(violation), 2)
    return [f"Largest violation of a limit: {worst}."]


def _paid(holding_period: float) -> str:
    part = "all" if holding_period == 1 else f"1/{holding_period:g}"
    return f"The cost is money, paid once, and {part} of it is taken from a period's return."


def _trade(turnover: float | np.ndarray, cost: float | np.ndarray, total: float) -> list[str]:
    """The two as text. The solver's rounding shows as 0."""
    if np.isnan(turnover):
        return ["-", "-"]
    small = number(0 if cost < 1e-10 * total else cost)
    return [f"{turnover:.2%}", small if total < 100 else _money(float(cost), total)]


def _unused(name: str, header: list) -> str:
    taken = {str(column).strip().casefold() for column in header}
    while name in taken:
        name = f"portfolio_{name}"
    return name


def _money(weight: float, total: float) -> str:
    return f"{round(weight, 4) + 0:,.4f}" if total < 100 else f"{round(weight, 2) + 0:,.2f}"


def _largest(weights: pd.Series) -> str:
    if weights.isna().any():
        return "not solved"
    held = weights[weights.abs() > 5e-5 * weights.sum()].sort_values(key=np.abs, ascending=False)  # pyright: ignore
    parts = [f"{asset} {_money(weight, weights.sum())}" for asset, weight in held.iloc[:4].items()]
    return ", ".join(parts + [f"{len(held) - 4} more"] * (len(held) > 4))
