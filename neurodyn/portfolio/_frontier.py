"""Efficient portfolios: one, a frontier, or a band of two frontiers."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from .._types import Seed
from ..integrate import Status
from ..numerics import host_floats, whole
from ._labels import GroupLimits, PerAsset
from ._market import Market
from ._model import share_bounds
from ._notices import CostWarning, by_side, target_notes, warn
from ._results import Band, Frontier, Portfolio
from ._task import UNREACHABLE, Task


def optimize(
    market: Market,
    target: float | None = None,
    bounds: PyTree = (0, None),
    holdings: PerAsset | None = None,
    costs: PerAsset = 0.0,
    wealth: float = 1.0,
    credit: float = 0.0,
    rate: float = 0.0,
    *,
    network: type | str | None = None,
    groups: GroupLimits | None = None,
    max_assets: int | None = None,
    key: Seed | None = None,
    holding_period: float = 1,
    max_turnover: float | None = None,
) -> Portfolio:
    """The portfolio of least variance whose expected return is at least `target`.

    `wealth`, `credit` and the weights are money. All else is per unit of wealth, and per period.
    A value for each asset is a number, a list in the market's order, or a dictionary by name.
    If costs have no effect on the weights, a `CostWarning` and the result's `notes` say so.

    Args:
        market: A `Market`. For admissible errors, pass its `optimistic()` or `pessimistic()`.
        target: None gives the least variance of all. One that cannot be reached is refused.
        bounds: Limits on the shares: `(lower, upper)`, a pair for each asset, or SciPy's `Bounds`.
            The default forbids short sales.
        holdings: The shares held now; none by default.
        costs: What it costs to buy or sell one unit of each asset. They are taken from the
            return, so they act only through a target that binds.
        wealth: The money to invest, all of which is invested.
        credit: The most that may be borrowed.
        rate: The interest on what is borrowed.
        network: A network's class or name, such as `FischerBurmeister`. The default, long steps
            along `ComplementarityNewton`, is the fastest.
        groups: Limits on the total shares of sets of assets: a list of (assets, lower, upper), with
            the assets by name or position, and None for no limit.
        max_assets: The most assets to hold. A collaborative search chooses them, so the answer is
            not proved optimal.
        key: A JAX key or a seed, for that search.
        holding_period: The periods of the data over which the costs are spread. The default takes
            them all from one period's return, as the published model does.
        max_turnover: The most that may be bought and sold: a limit on Σ|shares − holdings|.
    """
    if target is not None and (np.ndim(target) or not np.isfinite(target)):
        raise ValueError(f"target must be one finite number, or None, but it is {target}.")
    with jax.enable_x64(True):
        terms = bounds, holdings, costs, wealth, credit, rate, groups, holding_period, max_turnover
        task = Task.of(market, terms, max_assets, network, key)
        targets = np.array([-np.inf if target is None else target], float)
        (answer,) = task.at(targets)
        result = task.portfolio(answer, target)
        notes = target_notes(task, targets, [answer])
    warn(notes)
    return replace(result, notes=notes)


def frontier(
    market: Market,
    targets: Any = None,
    bounds: PyTree = (0, None),
    holdings: PerAsset | None = None,
    costs: PerAsset = 0.0,
    wealth: float = 1.0,
    credit: float = 0.0,
    rate: float = 0.0,
    *,
    points: int = 50,
    network: type | str | None = None,
    groups: GroupLimits | None = None,
    max_assets: int | None = None,
    key: Seed | None = None,
    holding_period: float = 1,
    max_turnover: float | None = None,
) -> Frontier:
    """The efficient frontier, solved as one batch. The other arguments are those of `optimize`.

    Args:
        targets: Expected returns. One that cannot be reached is flagged, and the rest are solved.
        points: With no targets, how many to spread from the least variance to the highest return.
            If short sales are unlimited, they end at the highest mean.
    """
    if targets is not None:
        with jax.enable_x64(True):
            targets = np.atleast_1d(host_floats(targets, "targets"))
        if targets.ndim != 1 or not targets.size or not np.isfinite(targets).all():
            raise ValueError("targets must be a list of finite numbers.")
    points = whole(points, "points")
    with jax.enable_x64(True):
        terms = bounds, holdings, costs, wealth, credit, rate, groups, holding_period, max_turnover
        task = Task.of(market, terms, max_assets, network, key)
        automatic = targets is None
        targets = _spread(task, points) if automatic else targets
        answers = task.at(targets)
        notes = target_notes(task, targets, answers, automatic)
    warn(notes)
    return replace(task.frontier(targets, answers), notes=notes)


def band(market: Market, targets: Any = None, **options: Any) -> Band:
    """The optimistic and pessimistic frontiers of a market with admissible errors.

    The options are those of `frontier`.
    """
    if "bounds" in options:  # Read once, so that a doubt about them is raised once.
        options["bounds"] = share_bounds(options["bounds"])
    sides = market.optimistic(), market.pessimistic()
    with warnings.catch_warnings(action="ignore", category=CostWarning):  # They must name the side.
        result = Band(*(frontier(side, targets, **options) for side in sides))
    warn(by_side({name: side.notes for name, side in vars(result).items()}))
    return result


def _spread(task: Task, points: int) -> np.ndarray:
    mean, ends = task.model.mean, replace(task, network=None).at(np.array([-np.inf, np.inf]))
    if ends[0].message.startswith(UNREACHABLE):
        raise ValueError(ends[0].message)
    low, high = (task.model.expected_return(end.z) for end in ends)
    if ends[1].status != Status.SOLVED:
        high = mean.max() if mean.max() > low else low + np.ptp(mean)
    return np.linspace(min(low, high), high, points)
