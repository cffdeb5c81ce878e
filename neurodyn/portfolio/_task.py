"""A model with the means to solve it, and the answers with what to say of each."""

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._types import Seed
from ..integrate import STATUSES, Status, explain
from ..networks import AbstractNetwork, network_named
from ..numerics import numpy_generator, whole
from ._conflicts import check_count, check_turnover, conflict, limits_named
from ._few_assets import Choice, Quest, search
from ._market import Market
from ._model import Model
from ._program import Aim, solve_targets
from ._results import Frontier, Portfolio, unproved

# A message that begins so is raised, when one portfolio was asked for.
UNREACHABLE = "No portfolio"


class Answer(NamedTuple):
    """`choice` is the assets that a search ended with."""

    z: np.ndarray
    status: int
    message: str = ""
    choice: Choice = ()

    @property
    def solved(self) -> bool:
        return self.status == Status.SOLVED


def shares(answers: list[Answer]) -> np.ndarray:
    """A row for each answer, which is NaN if it failed."""
    return np.array([np.where(answer.solved, answer.z, np.nan) for answer in answers])


def _after_costs(model: Model) -> str:
    return f", after costs spread over holding_period={model.holding_period:g}" * bool(
        model.costs_per_period.any()
    )


@dataclass(frozen=True)
class Task:
    """`most` is the limit on the number of assets, or None if there is in effect none."""

    market: Market
    model: Model
    wealth: float
    network: type | None
    most: int | None
    rng: np.random.Generator

    @staticmethod
    def of(
        market: Market,
        terms: tuple,
        max_assets: int | None,
        network: type | str | None,
        key: Seed | None,
    ) -> "Task":
        """`terms` are the other arguments of `Model.of`."""
        network = network_named(network) if isinstance(network, str) else network
        if network is not None and not (
            isinstance(network, type) and issubclass(network, AbstractNetwork)
        ):
            raise TypeError("network must be a network's class or name, such as FischerBurmeister.")
        model = Model.of(market, *terms)
        most = None if max_assets is None else whole(max_assets, "max_assets")
        if most is not None and most >= model.mean.size:
            most = None
        check_turnover(model)
        if most is not None:
            check_count(model, most)
        if model.singular:
            warnings.warn(
                "The covariance is singular, as when there are more assets than periods. Some "
                "portfolios may show a variance of zero, and the weights may not be unique.",
                stacklevel=3,
            )
        return Task(market, model, float(terms[3]), network, most, numpy_generator(key))

    @property
    def coupled(self) -> bool:
        """Whether any limit but the budget ties the assets together."""
        return bool(self.model.groups.names) or self.model.max_turnover is not None

    def check_limits(self) -> None:
        """After a failure: raise if the limits leave no portfolio at all."""
        if self.coupled and (named := conflict(self.model)):
            raise ValueError(f"These limits cannot all hold: {named}.")

    def highest(self) -> float:
        """The highest expected return, with no limit on the number of assets."""
        z, status = solve_targets(self.model, np.array([np.inf]), None)
        return float(self.model.expected_return(z)[0]) if status[0] == Status.SOLVED else np.inf

    def relaxed(self, targets: np.ndarray) -> list[Answer]:
        """The least variance at each target, with no limit on the number of assets."""
        model = self.model
        z, status = solve_targets(model, targets, self.network)
        messages, missed = [""] * len(targets), (status != Status.SOLVED) & (targets < np.inf)
        if (status != Status.SOLVED).any():
            self.check_limits()
        if missed.any():
            # A target that was printed from the highest return may exceed it by rounding.
            top, slack = self.highest(), 1e-9 * model.unit
            if (again := missed & (np.abs(targets - top) <= slack)).any():
                edge = np.full(again.sum(), top - 1e-12 * model.unit)
                z[again], status[again] = solve_targets(model, edge, self.network)
            beyond = np.flatnonzero(missed & (targets > top + slack))
            named = conflict(model, targets[beyond].min()) if beyond.size and self.coupled else ""
            for i in beyond:
                messages[i] = (
                    f"{UNREACHABLE} reaches a target of {targets[i]:g}: the highest expected "
                    f"return is {top:#.6g} per period{_after_costs(model)}."
                    + f" The limits in the way: {named}."
                    * bool(named)
                )
        return [Answer(*parts) for parts in zip(z, status, messages, strict=True)]

    def at(self, targets: np.ndarray, seeds: tuple[Choice, ...] = ()) -> list[Answer]:
        """The least variance at each target, under every limit."""
        return self.limited([Aim(target) for target in targets], self.relaxed(targets), seeds)

    def limited(self, aims: list[Aim], relaxed: list[Answer], seeds: tuple = ()) -> list[Answer]:
        """The answers with at most `most` assets, given those with any number."""
        if self.most is None:
            return relaxed
        quests = {
            i: Quest(self.model, aim, self.most, free.z if free.solved else 0 * self.model.mean)
            for i, (aim, free) in enumerate(zip(aims, relaxed, strict=True))
            if not free.message and free.status != Status.INFEASIBLE
        }
        search(list(quests.values()), self.network, self.rng, seeds)
        answers = list(relaxed)
        for i, quest in quests.items():
            z, status = quest.shares(quest.best), quest.tried[quest.best][2]
            # Each explanation takes searches of its own, so a long frontier's are not narrowed.
            why = self._refusal(quest, len(quests) <= 2) if status == Status.INFEASIBLE else ""
            answers[i] = Answer(z, status, why, quest.best)
        return answers

    def _rules_out(self, model: Model, target: float) -> bool:
        quest = Quest(model, Aim(target), self.most or 0, 0 * model.mean)
        search([quest], None, self.rng)
        return not quest.found

    def _refusal(self, quest: Quest, narrowed: bool) -> str:
        aim, asked, named = quest.aim, "", ""
        if narrowed:
            named = conflict(self.model, -np.inf, self._rules_out)
        if not named and np.isfinite(aim.target):
            asked = "a return over the risk-free rate" if aim.sharpe else "a target"
            asked = f"{asked} of {aim.target:g}; "
            named = conflict(self.model, aim.target, self._rules_out) if narrowed else ""
        every = all(own[2] == Status.INFEASIBLE for own in quest.tried.values())
        if every and len(quest.tried) == quest.choices:
            head = "exists. These limits cannot all hold"
        else:
            head = (
                "was found, though the search is no proof. These limits seem not to hold together"
            )
        limits = f"max_assets={self.most}; {asked}{named or limits_named(self.model)}"
        return f"{UNREACHABLE} {head}: {limits}."

    def frontier(self, targets: np.ndarray, answers: list[Answer]) -> Frontier:
        model, success = self.model, np.array([answer.solved for answer in answers])
        z = shares(answers)
        weights = pd.DataFrame(self.wealth * z, pd.Index(targets, name="target"), model.assets)
        messages = [answer.message or explain(STATUSES[answer.status]) for answer in answers]
        if self.most is not None:
            caveat = " " + unproved(self.most)
            messages = [
                text + caveat * bool(ok) for text, ok in zip(messages, success, strict=True)
            ]
        figures = model.variance(z), model.expected_return(z), success, messages
        violation = model.violation(z, targets, self.wealth)
        return Frontier(
            targets,
            weights,
            *figures,
            self.market,
            violation,
            max_assets=self.most,
            turnover=model.turnover(z),
            cost=self.wealth * model.fees(z).sum(-1),
            holding_period=model.holding_period,
            trading=bool(model.holdings.any() or model.split.any()),
        )

    def portfolio(self, answer: Answer, target: float | None = None, **asked: Any) -> Portfolio:
        if answer.message.startswith(UNREACHABLE):
            raise ValueError(answer.message)
        line = self.frontier(np.array([-np.inf if target is None else target], float), [answer])
        figures = float(line.variance[0]), float(line.expected_return[0]), bool(line.success[0])
        weights, violation = line.weights.iloc[0].rename(None), float(line.violation[0])
        model, z = self.model, weights.to_numpy() / self.wealth
        each = dict(turnover=np.abs(z - model.holdings), cost=self.wealth * model.fees(z))
        return Portfolio(
            weights,
            *figures,
            line.message[0],
            target,
            violation,
            max_assets=self.most,
            turnover=float(line.turnover[0]),
            cost=float(line.cost[0]),
            holding_period=model.holding_period,
            trades=pd.DataFrame(each, model.assets) if line.trading else None,
            **asked,
        )
