"""Naming limits that cannot all hold."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._text import some
from ..integrate import Status
from ._model import Model
from ._program import solve_targets

_BUDGET = "all the wealth invested"
# A bound is lifted by moving it this far, which needs no new compilation.
_LIFT = 1e3


def _infeasible(model: Model, target: float) -> bool:
    if model.exceeds_turnover():
        return True
    return solve_targets(model, np.array([target]), None)[1][0] == Status.INFEASIBLE


def conflict(model: Model, target: float = -np.inf, rules_out: Callable = _infeasible) -> str:
    """The limits that together rule out the target, or every portfolio; "" if there are none.

    Each is lifted in turn, and stays lifted if there is still no portfolio (Chinneck's deletion
    filter). So every one that is named is needed, apart from the budget.
    """
    count = len(model.groups.names)
    names = _limits(model)
    kept = np.array([bool(name) for name in names])

    def impossible() -> bool:
        limits = np.where(kept[:count], model.groups.limits, np.inf)
        lower, upper = model.lower - _LIFT * ~kept[-2], model.upper + _LIFT * ~kept[-1]
        own = replace(model, groups=model.groups._replace(limits=limits), lower=lower, upper=upper)
        if model.max_turnover is not None and not kept[count]:
            own = replace(own, max_turnover=model.max_turnover + _LIFT * model.mean.size)
        return rules_out(own, target)

    if not impossible():
        return ""
    for i in np.flatnonzero(kept)[::-1]:
        kept[i] = False
        kept[i] = not impossible()
    budget = _BUDGET + (f", with credit of up to {model.credit:g} of it" if model.credit else "")
    return "; ".join([*(name for name, own in zip(names, kept, strict=True) if own), budget])


def _limits(model: Model) -> list[str]:
    """A limit that was not given has an empty name."""
    turnover = "" if model.max_turnover is None else f"max_turnover={model.max_turnover:g}"
    return [*model.groups.names, turnover, _bounds(model, "lower"), _bounds(model, "upper")]


def _bounds(model: Model, side: str) -> str:
    values = getattr(model, side)
    known = np.isfinite(values)
    if not known.any():
        return ""
    if (values == values[0]).all():
        return f"the {side} bounds of {values[0]:g}" + " (no short sales)" * bool(values[0] == 0)
    shown = np.flatnonzero(known & (values != 0) | (side == "upper") & known)
    listed = some([f"{model.assets[i]} {values[i]:g}" for i in shown.tolist()])
    return f"the {side} bounds" + (f" ({listed})" if listed else "")


def check_count(model: Model, most: int) -> None:
    """Refuse a `max_assets` that mere counting rules out."""
    refusal = f"These limits cannot all hold: max_assets={most}; "
    if (forced := model.forced).sum() > most:
        names = some([str(asset) for asset in model.assets[forced]])
        raise ValueError(f"{refusal}the bounds, which keep {forced.sum()} assets from 0 ({names}).")
    others = np.sort(model.upper[~forced])[::-1][: most - forced.sum()]
    if (room := model.upper[forced].sum() + others.sum()) < 1 - 1e-12:
        raise ValueError(
            f"{refusal}the upper bounds, which let so few hold only {room:g}; {_BUDGET}."
        )
    # At best the smallest holdings are sold, and what the largest lack of the budget is bought.
    sold = np.sort(np.abs(model.holdings))[:-most].sum()
    least = sold + max(1 - np.sort(np.maximum(model.holdings, 0))[-most:].sum(), 0)
    if model.max_turnover is not None and least > model.max_turnover + 1e-12:
        raise ValueError(
            f"{refusal}max_turnover={model.max_turnover:g}; {_BUDGET}. "
            f"The turnover is at least {least:.12g}."
        )


def check_turnover(model: Model) -> None:
    """Refuse a `max_turnover` that the bounds and the budget rule out."""
    if not model.exceeds_turnover():
        return
    named = conflict(model, rules_out=lambda own, _: own.exceeds_turnover())
    least, total = model.turnover(model.least_traded()), model.holdings.sum()
    why = ""
    if not model.holdings.any():
        why = " With no holdings the whole portfolio is bought: give holdings."
    elif not 1 - 1e-12 <= total <= 1 + model.credit + 1e-12:
        why = f" The holdings sum to {total:.12g}."
    raise ValueError(
        f"These limits cannot all hold: {named}. The turnover is at least {least:.12g}.{why}"
    )


def limits_named(model: Model) -> str:
    return "; ".join(filter(None, [*_limits(model), _BUDGET]))
