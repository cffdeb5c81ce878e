"""The portfolios with the best Sharpe ratio, and with the best return for a given risk."""

import functools
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import PyTree

from .._types import Seed
from ..integrate import Status
from ..numerics import positive
from ._conflicts import limits_named
from ._labels import GroupLimits, PerAsset
from ._market import Market
from ._model import Model
from ._notices import aim_notes, warn
from ._program import Aim, solve_each, solve_targets
from ._results import Portfolio
from ._task import UNREACHABLE, Answer, Task

# A variance under this share of the assets' is rounding.
_RISKLESS = 1e-13
# Returns this near, as a share of a typical one, are one return. So are variances.
_SAME = 1e-10
# A round tries these shares of its bracket, and as many either side of where the chord crosses.
_EVEN, _NEAR = np.arange(1, 7) / 7, 0.04 ** np.arange(1, 6)
_ROUNDS = 30

_Solve = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def max_sharpe(
    market: Market,
    risk_free: float = 0.0,
    bounds: PyTree = (0, None),
    holdings: PerAsset | None = None,
    costs: PerAsset = 0.0,
    wealth: float = 1.0,
    credit: float = 0.0,
    rate: float = 0.0,
    *,
    groups: GroupLimits | None = None,
    max_assets: int | None = None,
    network: type | str | None = None,
    key: Seed | None = None,
    holding_period: float = 1,
    max_turnover: float | None = None,
) -> Portfolio:
    """The portfolio with the most expected return over `risk_free` for each unit of volatility.

    The return is after costs and interest. The other arguments are those of `optimize`. It is
    refused if no portfolio beats the rate, or if no one portfolio has the best ratio.

    Args:
        risk_free: The rate per period of the data. For daily returns, 4% a year is 0.04 / 252.
    """
    if (
        np.ndim(risk_free)
        or np.asarray(risk_free).dtype.kind not in "fiu"
        or not np.isfinite(risk_free)
    ):
        raise ValueError(f"risk_free must be one finite number, but it is {risk_free!r}.")
    with jax.enable_x64(True):
        terms = bounds, holdings, costs, wealth, credit, rate, groups, holding_period, max_turnover
        task, aim = Task.of(market, terms, max_assets, network, key), Aim(float(risk_free), True)
        (answer,) = task.limited([aim], [_tangent(task, aim)])
        if answer.status == Status.UNBOUNDED:
            raise ValueError(
                f"{UNREACHABLE} has the best Sharpe ratio: it goes on rising with ever larger "
                "short sales. Give bounds, or a lower risk_free."
            )
        if answer.solved and _is_riskless(task.model, answer.z):
            raise ValueError(
                f"{UNREACHABLE} has the best Sharpe ratio: one with no variance beats the "
                "risk-free rate. Leave out cash, or give more periods than there are assets."
            )
        result = task.portfolio(answer, risk_free=aim.target)
        again = lambda free: free.limited([aim], [_tangent(free, aim)], (answer.choice,))[0]
        notes = aim_notes(task, answer, aim, again)
    warn(notes)
    return replace(result, notes=notes)


def _is_riskless(model: Model, z: np.ndarray) -> bool:
    return bool(
        model.variance(z)
        <= _RISKLESS * np.abs(z) @ np.abs(model.cov) @ np.abs(z) + (1e-16 * np.trace(model.cov))
    )


def _tangent(task: Task, aim: Aim) -> Answer:
    model = task.model
    (z,), (status,) = solve_each([model], [aim], task.network, model)
    if status != Status.SOLVED:
        task.check_limits()
        if (top := task.highest()) <= aim.target + _SAME * model.unit:
            raise ValueError(
                f"{UNREACHABLE} beats a risk-free rate of {aim.target:g}: the highest expected "
                f"return is {top:#.6g}. Both are per period of the data."
            )
    return Answer(z, status)


def max_return(
    market: Market,
    volatility: float,
    bounds: PyTree = (0, None),
    holdings: PerAsset | None = None,
    costs: PerAsset = 0.0,
    wealth: float = 1.0,
    credit: float = 0.0,
    rate: float = 0.0,
    *,
    groups: GroupLimits | None = None,
    max_assets: int | None = None,
    network: type | str | None = None,
    key: Seed | None = None,
    holding_period: float = 1,
    max_turnover: float | None = None,
) -> Portfolio:
    """The portfolio of highest expected return whose standard deviation is at most `volatility`.

    It is the point of the frontier with that risk, or the frontier's top if that has less. The
    other arguments are those of `optimize`.

    Args:
        volatility: Per period, and per unit of wealth. One under the least possible is refused.
    """
    with jax.enable_x64(True):
        risk = float(positive(volatility, "volatility", or_zero=True))
        terms = bounds, holdings, costs, wealth, credit, rate, groups, holding_period, max_turnover
        task = Task.of(market, terms, max_assets, network, key)
        answer = _best_return(task, risk)
        if answer.status == Status.UNBOUNDED:
            raise ValueError(
                f"{UNREACHABLE} has the highest return: short sales can raise it without limit "
                "and with no risk. Give bounds, or more periods than there are assets."
            )
        result = task.portfolio(answer)
        aim = Aim(float(task.model.without_costs().expected_return(answer.z)))
        notes = aim_notes(task, answer, aim, lambda free: _best_return(free, risk, answer))
    warn(notes)
    violation = float(np.maximum(result.violation, result.volatility - risk))
    return replace(result, violation=violation, notes=notes)


def _best_return(task: Task, risk: float, start: Answer | None = None) -> Answer:
    """`start` is a portfolio that meets every limit. By default it is the safest."""
    solve = functools.partial(solve_targets, task.model, network=task.network)
    answer = _riskiest(task.model, solve, start or _safest(replace(task, most=None), risk), risk)
    if task.most is not None and (answer.solved or answer.status == Status.UNBOUNDED):
        answer = _riskiest_of_few(task, start or _safest(task, risk), answer, risk)
    return answer


def _fits(model: Model, z: np.ndarray, risk: float) -> bool:
    return bool(model.variance(z) <= risk**2 * (1 + _SAME)) or _is_riskless(model, z)


def _safest(task: Task, risk: float) -> Answer:
    (answer,) = task.at(np.array([-np.inf]))
    if answer.solved and not _fits(task.model, answer.z, risk):
        least = f"is {task.model.variance(answer.z) ** 0.5:#.6g} per period"
        limits = limits_named(task.model)
        if task.most is not None:
            least, limits = f"that a search found {least}", f"max_assets={task.most}; {limits}"
        raise ValueError(
            f"{UNREACHABLE} has a volatility as low as {risk:g}: the least {least}. "
            f"The limits are: {limits}."
        )
    return answer


def _riskiest(model: Model, solve: _Solve, start: Answer, risk: float) -> Answer:
    """Close in on the target whose least variance is risk², from a portfolio that has no more.

    The volatility is convex in the target, so one crossing is all that there is.
    """
    if not start.solved:
        return start
    best, low, unit = start.z, float(model.expected_return(start.z)), model.unit
    z, (status,) = solve(np.array([np.inf]))
    top = float(model.expected_return(z[0])) if status == Status.SOLVED else np.inf
    over, high, status = None, top - 1e-12 * unit, Status.UNBOUNDED
    for number in range(_ROUNDS):
        if high - low <= _SAME * (unit + abs(low)):
            return Answer(best, Status.SOLVED)
        if over is not None:
            lowest = model.variance(best) ** 0.5
            chord = (risk * (1 + _SAME / 2) - lowest) / max(over - lowest, 1e-300)
            shares = np.r_[_EVEN, chord + _NEAR, chord - _NEAR]
            targets = low + (high - low) * np.unique(shares[(shares > 0) & (shares < 1)])
        elif np.isfinite(high):
            targets = np.linspace(low, high, 17)[1:]
        elif not number:
            targets = low + unit * 4.0 ** np.arange(-3, 13)
        else:
            break
        z, statuses = solve(targets)
        if not (solved := statuses == Status.SOLVED).any():
            return Answer(best, statuses[0])
        for target, shares in zip(targets[solved], z[solved], strict=True):
            if not _fits(model, shares, risk):
                high, over = target, model.variance(shares) ** 0.5
                break
            best, low = shares, target
        status = Status.UNBOUNDED if np.isinf(high) else Status.STALLED
    return Answer(best, status)


def _riskiest_of_few(task: Task, start: Answer, relaxed: Answer, risk: float) -> Answer:
    """Take a choice of assets as far as the risk allows, then look for one that goes further."""
    model = task.model

    def solver(held: np.ndarray) -> _Solve:
        part = model.part(held)
        return lambda ts: solve_each([part] * len(ts), [*map(Aim, ts)], task.network, model)

    def furthest(start: Answer) -> Answer:
        held, z = np.array(start.choice), np.zeros(model.mean.size)
        own = _riskiest(model.part(held), solver(held), start._replace(z=start.z[held]), risk)
        z[held] = own.z
        return Answer(z, own.status, "", start.choice)

    if not start.solved:
        return start
    best = furthest(start)
    if relaxed.solved and best.solved:
        # The best choice for the return that any number of assets would give is often the answer.
        (near,) = task.at(model.expected_return(relaxed.z)[None])
        if near.solved:
            held = np.array(near.choice)
            (z,), (status,) = solver(held)(np.array([-np.inf]))
            if status == Status.SOLVED and _fits(model.part(held), z, risk):
                near.z[held] = z
                other = furthest(near)
                best = max(best, other, key=lambda a: model.expected_return(a.z))
    while best.solved:
        target = model.expected_return(best.z) + 1e-7 * model.unit
        (better,) = task.at(np.array([target]), (best.choice,))
        if not (better.solved and _fits(model, better.z, risk)):
            break
        best = furthest(better)
    return best
