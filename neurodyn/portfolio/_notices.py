"""Saying when costs, a holding period or a limit on turnover have no effect.

Costs have no effect if the weights found are also optimal with no costs. In a convex problem an
inactive target proves that. Otherwise the problem is solved again without them.
"""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from .._text import counted, some
from ..integrate import Status
from ._model import Model
from ._program import Aim, solve_each
from ._task import Answer, Task, shares

# A target is inactive if the return exceeds it by this fraction of a typical return.
_INACTIVE = 1e-4
# Shares this near are the same.
_SAME_SHARES = 1e-6
# So are variances whose relative difference is this small.
_SAME_VARIANCE = 1e-9
# A variance is clearly above another if it is by this fraction.
_HIGHER_VARIANCE = 1e-6


class CostWarning(UserWarning):
    """`costs`, `holding_period` or `max_turnover` was given, and does not restrain trading."""


def warn(notes: Iterable[str]) -> None:
    """Call it from a public function, whose caller is blamed."""
    for note in notes:
        warnings.warn(note, CostWarning, stacklevel=3)


def by_side(notes: Mapping[str, tuple[str, ...]]) -> list[str]:
    """The notes of several markets. One that is not true of all is labelled with its market."""
    shared = lambda note: all(note in own for own in notes.values())
    labelled = (
        note if shared(note) else f"{side.title()}: {note}"
        for side, own in notes.items()
        for note in own
    )
    return list(dict.fromkeys(labelled))


def target_notes(
    task: Task, targets: np.ndarray, answers: list[Answer], automatic: bool = False
) -> tuple[str, ...]:
    """For the least variance at each target. `automatic` says that a frontier chose its targets."""
    model, notes = task.model, _argument_notes(task.model)
    solved = np.array([answer.solved for answer in answers])
    if not (model.costs_per_period.any() and solved.any()):
        return notes
    z = shares(answers)
    returns = model.expected_return(z)
    # If several portfolios have the least variance, costs may still choose among them.
    what = "variance" if model.singular else "weights"
    if np.isneginf(targets).all():
        remedy = _to_trade_less(model)
        if task.highest() - returns[0] > _INACTIVE * model.unit:
            remedy = f"For them to count, give a target above {returns[0]:.6g}. {remedy}"
        why = "they count only against a target, and there is none"
        return *notes, _no_effect(task, remedy, why=why)
    same = _same_at_targets(task, targets, answers)
    # A frontier begins at the least variance by definition, which needs no warning.
    if not same.any() or (automatic and same.size > 1 and not same[1:].any()):
        return notes + _shifted_frontier_notes(model, z[solved]) * automatic
    listed = some([f"{target:g}" for target in targets[same]], 3)
    where = f" at {same.sum()} of {counted(len(targets), 'target')} ({listed})" * (len(targets) > 1)
    remedy = _to_trade_less(model)
    if task.most is None and (returns - targets > _INACTIVE * model.unit)[same].any():
        remedy = (
            f"A target under {returns[same].min():.6g} does not bind, even after costs. {remedy}"
        )
    return *notes, _no_effect(task, remedy, what + where)


def _shifted_frontier_notes(model: Model, z: np.ndarray) -> tuple[str, ...]:
    """With equal costs k and a limit τ on turnover that binds throughout, every point pays kτ.

    The frontier is then the one with no costs, with kτ taken from each return.
    """
    if model.max_turnover is None or np.ptp(model.costs_per_period) or _only_buys(model):
        return ()
    if (model.turnover(z) < model.max_turnover - _SAME_SHARES).any():
        return ()
    return (_same_amount("max_turnover binds at every point", model.fees(z[0]).sum()),)


def aim_notes(
    task: Task, answer: Answer, aim: Aim, solve: Callable[[Task], Answer]
) -> tuple[str, ...]:
    """For the best ratio or return, which `solve` finds. With no costs, `aim` would give it too."""
    model, notes = task.model, _argument_notes(task.model)
    if not (model.costs_per_period.any() and answer.solved):
        return notes
    costless = replace(task, model=model.without_costs())
    if task.most is not None and _changes_within_choice(costless, [aim], [answer])[0]:
        return notes
    if not _same(model, answer, solve(costless), by_variance=False):
        return notes
    return *notes, _no_effect(task, _to_trade_less(model))


def _argument_notes(model: Model) -> tuple[str, ...]:
    """What the arguments show before anything is solved."""
    notes, total = [], model.holdings.sum()
    if total > 2 + model.credit:
        notes.append(
            f"The holdings sum to {total:g}, so every portfolio must sell more than the whole "
            "wealth. They are fractions of it, such as 0.25 for 25%."
        )
    if model.holding_period != 1 and not model.costs_per_period.any():
        notes.append("holding_period has no effect: there are no costs to spread. Give costs.")
    if model.costs_per_period.any() and np.ptp(model.costs_per_period) == 0 and _only_buys(model):
        why = "no holding may be sold" if model.holdings.any() else "there are no holdings"
        remedy = "Check holdings and bounds" if model.holdings.any() else "Give holdings"
        notes.append(f"{_same_amount(why, model.fees(model.least_traded()).sum())} {remedy}.")
    if model.max_turnover is not None:
        # Σ|z − z⁰| ≤ Σ|z| + Σ|z⁰|, and Σ|z| is Σz plus twice the short sales.
        ceiling = 1 + model.credit + 2 * np.maximum(-model.lower, 0).sum()
        ceiling += np.abs(model.holdings).sum()
        if model.max_turnover >= ceiling - 1e-12:
            remedy = "It is a fraction of the wealth, such as 0.2 for 20%."
            notes.append(
                f"max_turnover has no effect: no portfolio turns over more than {ceiling:g}. "
                + (remedy if model.holdings.any() else "Give holdings.")
            )
        elif not model.holdings.any():
            notes.append(
                "With no holdings, max_turnover limits only the gross exposure, Σ|shares|. "
                "Give holdings to limit trading."
            )
    return tuple(notes)


def _only_buys(model: Model) -> bool:
    """Whether every portfolio sells nothing, and buys the same amount."""
    return bool((model.lower >= model.holdings).all() and not model.credit)


def _same_amount(why: str, paid: float) -> str:
    return (
        "Costs only lower every portfolio's return by the same amount, and do not discourage "
        f"trading: {why}, so each pays {paid:.6g} of the wealth."
    )


def _same_at_targets(task: Task, targets: np.ndarray, answers: list[Answer]) -> np.ndarray:
    """Whether each answer is also optimal with no costs."""
    model, z = task.model, shares(answers)
    costless = replace(task, model=model.without_costs())
    solved = np.array([answer.solved for answer in answers])
    if task.most is None:
        same = solved & (model.expected_return(z) - targets > _INACTIVE * model.unit)
        # A portfolio that pays a cost would beat its target without it. It could then be optimal
        # only by having the least variance of all, so the riskier ones need no second solve.
        pays = model.cost_per_period(z) > _INACTIVE * model.unit
        riskier = model.variance(z) > (1 + _HIGHER_VARIANCE) * model.variance(z[solved]).min()
        rows = np.flatnonzero(solved & ~same & ~(pays & riskier))
    else:
        # An inactive target proves nothing here: costs may have ruled out a safer choice of assets.
        same, rows = np.zeros(len(answers), bool), np.flatnonzero(solved)
        aims = [Aim(target) for target in targets[rows]]
        rows = rows[~_changes_within_choice(costless, aims, [answers[i] for i in rows])]
    if rows.size:
        others = costless.at(targets[rows], tuple(answers[i].choice for i in rows))
        for i, other in zip(rows, others, strict=True):
            same[i] = _same(model, answers[i], other, by_variance=True)
    return same


def _changes_within_choice(costless: Task, aims: list[Aim], answers: list[Answer]) -> np.ndarray:
    """Whether each answer's own assets get other shares with no costs. That saves a search."""
    held = [np.array(answer.choice) for answer in answers]
    parts = [costless.model.part(own) for own in held]
    others = zip(*solve_each(parts, aims, costless.network, costless.model), strict=True)
    return np.array(
        [
            status == Status.SOLVED
            and not _same(part, Answer(answer.z[own], status), Answer(z, status), not aim.sharpe)
            for part, own, aim, answer, (z, status) in zip(
                parts, held, aims, answers, others, strict=True
            )
        ]
    )


def _same(model: Model, answer: Answer, other: Answer, by_variance: bool) -> bool:
    """Where the variance is the objective, a tie in it counts, since minima may not be unique."""
    tie = model.variance(answer.z) <= (1 + _SAME_VARIANCE) * model.variance(other.z)
    near = np.abs(answer.z - other.z).max() <= _SAME_SHARES
    return bool(other.solved and (near or (by_variance and tie)))


def _no_effect(task: Task, remedy: str, on: str = "weights", why: str = "") -> str:
    if task.most is None:
        why = why or "the same weights are optimal with no costs"
    else:
        why = why or "a search with no costs found none better"
    return f"Costs have no effect on the {on}: {why}. {remedy}"


def _to_trade_less(model: Model) -> str:
    if not model.holdings.any():
        return f"To trade less, give holdings{' and max_turnover' * (model.max_turnover is None)}."
    if model.max_turnover is None:
        return "To trade less, give max_turnover."
    if model.max_turnover <= model.turnover(model.least_traded()) + _SAME_SHARES:
        return "To allow more trading, raise max_turnover."
    return "To trade less, lower max_turnover."
