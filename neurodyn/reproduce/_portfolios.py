"""Keyshamsvand and Nazemi's portfolios of Markowitz's nine stocks."""

import warnings

import numpy as np
from matplotlib.axes import Axes

from ..examples import markowitz_market
from ..examples._markowitz import TRADING
from ..networks import FischerBurmeister
from ..plot._style import axes, legend, line
from ..portfolio import Band, CostWarning, band
from ._claims import Claim, Paper, Picture, Section, located, printed

_MEANS = [0.07099, 0.07012, 0.19645, 0.20610, 0.23390, 0.05317, 0.13619, 0.21603, 0.14386]
_COVARIANCES = {(1, 1): "0.04042", (5, 8): "0.08600", (7, 9): "0.00790"}
_TARGETS = (0.05, 0.10, 0.15)
_VARIANCES = dict(
    optimistic=("0.0161", "0.0161", "0.0190"), pessimistic=("0.0161", "0.0197", "0.0559")
)


def _draw(bands: dict[str, Band]) -> Axes:
    ax = axes(None)
    sides = {
        f"{name}, {label}": side
        for label, both in bands.items()
        for name, side in vars(both).items()
    }
    for i, (label, side) in enumerate(sides.items()):
        ax.plot(side.variance, side.expected_return, label=label, **line(i))
    ax.set(xlabel="variance", ylabel="expected return")
    legend(ax)
    return ax


def estimates() -> Section:
    market = markowitz_market()
    claims = [located("Markowitz's stocks: the weighted means", _MEANS, market.mean, 1e-5)]
    claims += [
        printed(
            f"Markowitz's stocks: the covariance of {i} and {j}",
            value,
            market.cov.iloc[i - 1, j - 1],
        )
        for (i, j), value in _COVARIANCES.items()
    ]
    return Section("Estimates", "The grades rise linearly from 0.1 in 1937 to 0.4 in 1954.", claims)


def costs() -> Section:
    market = markowitz_market()
    # The lowest published targets do not bind, as the remark says.
    with warnings.catch_warnings(action="ignore", category=CostWarning):
        table = band(market, _TARGETS, network=FischerBurmeister, **TRADING)
    claims = [
        printed(f"With costs: {name} variance at {target:.2f}", value, ours)
        for name, side in vars(table).items()
        for target, value, ours in zip(_TARGETS, _VARIANCES[name], side.variance, strict=True)
    ]
    free = band(market, bounds=TRADING["bounds"])
    ax = _draw({"with costs": band(market, **TRADING), "without": free})
    # A target under the least variance's return does not bind, so its mark is left out.
    marks = [
        (float(value), target)
        for name, side in vars(table).items()
        for target, value, gain in zip(
            _TARGETS, _VARIANCES[name], side.expected_return, strict=True
        )
        if gain < target + 1e-6
    ]
    ax.plot(*np.transpose(marks), "kx", label="published")
    legend(ax)
    picture = Picture(
        "costs",
        "The frontiers with and without costs, and the published points whose target binds.",
        ax.figure,
    )
    setting = "FischerBurmeister, with the published holdings and bounds, and costs of 0.01."
    remark = (
        "Each of ours is lower: the published portfolios are a little short of optimal. The cost "
        "is not published; the tables imply 0.0099. Costs have no effect where the variance stays "
        "at its least, since those targets do not bind."
    )
    return Section("Transaction costs", setting, claims, [picture], remark)


def borrowing() -> Section:
    market, loan = markowitz_market(), dict(wealth=100_000, credit=100_000, rate=0.04)
    side = band(market, [0.1, 0.2, 0.3], network=FischerBurmeister, **loan).optimistic
    least = float(side.weights.to_numpy().min())
    variances = ", ".join(f"{value:.5f}" for value in side.variance)
    claim = Claim(
        "With borrowing: the optimistic portfolio",
        "has negative holdings",
        f"the least holding is {round(least):,}; variances {variances}",
        least < -1,
        "by the sign",
    )
    ax = _draw({"with credit": band(market, **loan), "without": band(market)})
    picture = Picture("borrowing", "The frontiers with and without a credit line.", ax.figure)
    setting = "Wealth and credit of 100,000, interest of 4%, and targets of 10, 20 and 30%."
    remark = (
        "The model forbids negative holdings. Only the printed optimistic portfolio has them, but "
        "the pessimistic one is no reference either."
    )
    return Section("Borrowing", setting, [claim], [picture], remark)


PAPER = Paper(
    "Admissible portfolios, after Zhang and Nie",
    "Keyshamsvand and Nazemi, 2019",
    (estimates, costs, borrowing),
)
