"""Efficient portfolios: one, a frontier, or a band of two frontiers."""

import warnings
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..integrate._status import STATUSES, Status, explain
from ..networks._base import AbstractNetwork, network_named
from ..numerics._arrays import host_floats, whole
from ._market import Market
from ._model import Model, share_bounds
from ._results import Band, Frontier, Portfolio

_UNREACHABLE = "No portfolio reaches"


def optimize(
    market: Market,
    target: float | None = None,
    bounds: Any = (0, None),
    holdings: Any = None,
    costs: Any = 0.0,
    wealth: float = 1.0,
    credit: float = 0.0,
    rate: float = 0.0,
    *,
    network: type | str | None = None,
) -> Portfolio:
    """The portfolio of least variance whose expected return is at least `target`.

    `wealth`, `credit` and the weights are money. All else is per unit of wealth, and per period.
    A value for each asset is a number, a list in the market's order, or a dictionary by name.

    Args:
        market: A `Market`. For admissible errors, pass its `optimistic()` or `pessimistic()`.
        target: None gives the least variance of all. One that cannot be reached is refused.
        bounds: Limits on the shares: `(lower, upper)`, a pair for each asset, or SciPy's `Bounds`.
            The default forbids short sales.
        holdings: The shares held now; none by default.
        costs: What trading one unit of each asset takes from the return.
        wealth: The money to invest, all of which is invested.
        credit: The most that may be borrowed.
        rate: The interest on what is borrowed.
        network: A network's class or name, such as `FischerBurmeister`. The default, long steps
            along `ComplementarityNewton`, is the fastest.
    """
    if target is not None and (np.ndim(target) or not np.isfinite(target)):
        raise ValueError(f"target must be one finite number, or None, but it is {target}.")
    targets = np.array([-np.inf if target is None else target], float)
    line = _trace(market, targets, 0, (bounds, holdings, costs, wealth, credit, rate), network)
    if line.message[0].startswith(_UNREACHABLE):
        raise ValueError(line.message[0])
    figures = float(line.variance[0]), float(line.expected_return[0]), bool(line.success[0])
    weights = line.weights.iloc[0].rename(None)
    return Portfolio(weights, *figures, line.message[0], target, float(line.violation[0]))


def frontier(
    market: Market,
    targets: Any = None,
    bounds: Any = (0, None),
    holdings: Any = None,
    costs: Any = 0.0,
    wealth: float = 1.0,
    credit: float = 0.0,
    rate: float = 0.0,
    *,
    points: int = 50,
    network: type | str | None = None,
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
    terms = (bounds, holdings, costs, wealth, credit, rate)
    return _trace(market, targets, whole(points, "points"), terms, network)


def band(market: Market, targets: Any = None, **options: Any) -> Band:
    """The optimistic and pessimistic frontiers of a market with admissible errors.

    The options are those of `frontier`.
    """
    if "bounds" in options:  # Read once, so that a doubt about them is raised once.
        options["bounds"] = share_bounds(options["bounds"])
    return Band(
        *(
            frontier(side, targets, **options)
            for side in (market.optimistic(), market.pessimistic())
        )
    )


def _trace(market: Market, targets: Any, points: int, terms: tuple, network: Any) -> Frontier:
    network = network_named(network) if isinstance(network, str) else network
    if network is not None and not (
        isinstance(network, type) and issubclass(network, AbstractNetwork)
    ):
        raise TypeError("network must be a network's class or name, such as FischerBurmeister.")
    with jax.enable_x64(True):
        model = Model.of(market, *terms)
        _warn_if_singular(model.cov)
        targets = _spread(model, points) if targets is None else targets
        z, status = model.solve(targets, network)
        messages = [explain(STATUSES[code]) for code in status]
        if (status != Status.SOLVED).any():
            top = _highest(model)
            # A target that was printed from the highest return may exceed it by rounding.
            beyond, edge = (
                targets > top + 1e-9 * model.unit,
                np.abs(targets - top) <= 1e-9 * model.unit,
            )
            if (again := edge & (status != Status.SOLVED)).any():
                z[again], status[again] = model.solve(
                    np.full(again.sum(), top - 1e-12 * model.unit), network
                )
            refusal = (
                f"{_UNREACHABLE} a target of {{:g}}: the highest expected "
                f"return is {top:#.6g} per period."
            )
            messages = [
                refusal.format(t) if out else explain(STATUSES[code])
                for t, out, code in zip(targets, beyond, status, strict=True)
            ]
    success = status == Status.SOLVED
    z[~success] = np.nan
    weights = pd.DataFrame(terms[3] * z, pd.Index(targets, name="target"), market.mean.index)
    figures = model.variance(z), model.expected_return(z), success
    violation = model.violation(z, targets, float(terms[3]))
    return Frontier(targets, weights, *figures, messages, market, violation)


def _highest(model: Model) -> float:
    z, status = model.solve(np.array([np.inf]), None)
    return float(model.expected_return(z)[0]) if status[0] == Status.SOLVED else np.inf


def _spread(model: Model, points: int) -> np.ndarray:
    z, status = model.solve(np.array([-np.inf, np.inf]), None)
    low, high = model.expected_return(z)
    if status[1] != Status.SOLVED:
        high = model.mean.max() if model.mean.max() > low else low + np.ptp(model.mean)
    return np.linspace(min(low, high), high, points)


def _warn_if_singular(cov: np.ndarray) -> None:
    values = np.linalg.eigvalsh(cov)
    if values[0] <= 1e-12 * values[-1]:
        warnings.warn(
            "The covariance is singular, as when there are more assets than periods. Some "
            "portfolios may show a variance of zero, and the weights may not be unique.",
            stacklevel=4,
        )
