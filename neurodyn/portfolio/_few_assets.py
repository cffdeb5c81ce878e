"""Choosing at most so many assets, by collaborative search (Leung and Wang).

A particle gives every asset a priority. The network runs on the assets that come first, and its
equilibrium is the particle's end. A particle that repeats a choice is scattered: it takes a best
choice with a few assets exchanged, picked by the chaotic map. Half are then screened for better
exchanges, before the network runs.
"""

import itertools
import math
from collections.abc import Generator, Iterable

import numpy as np

from ..batching import progress_bar
from ..integrate import Status
from ..solving import Swarm
from ._model import Model
from ._program import Aim, solve_each
from ._screen import improved

Choice = tuple[int, ...]
_Rounds = Generator[list[Choice], None, None]

_PARTICLES, _PATIENCE, _ROUNDS = 32, 10, 200
# With no more choices than this, all are tried.
_FEW_CHOICES = 500
# The single exchanges of the best choice that are tried before the search ends.
_EXCHANGES = 600
# A choice with no portfolio ranks after all that have one, by how far it is from having one.
_FAILED = 1e9
_GAIN = 1e-9


class Quest:
    """The search for one aim. `tried` has each choice's value, shares and status."""

    def __init__(self, model: Model, aim: Aim, most: int, relaxed: np.ndarray) -> None:
        self.model, self.aim, self.relaxed = model, aim, relaxed
        self.forced = model.forced
        self.optional = ~self.forced & (model.lower < model.upper)
        self.size = min(most, int((self.forced | self.optional).sum()))
        self.room = self.size - int(self.forced.sum())
        self.tried: dict[Choice, tuple[float, np.ndarray, int]] = {}
        self.best: Choice = self._choose(np.abs(relaxed))
        self.choices = math.comb(int(self.optional.sum()), self.room)

    @property
    def value(self) -> float:
        return self.tried[self.best][0]

    @property
    def found(self) -> bool:
        return self.value < _FAILED

    def shares(self, choice: Choice) -> np.ndarray:
        z = np.zeros(self.model.mean.size)
        z[list(choice)] = self.tried[choice][1]
        return z

    def record(self, choice: Choice, part: Model, z: np.ndarray, status: int) -> None:
        if status == Status.SOLVED:
            value = self._merit(part, z)
        elif status == Status.UNBOUNDED:
            value = -np.inf
        else:
            value = _FAILED * (1 + np.nan_to_num(self._breach(part, z), nan=1e3))
        self.tried[choice] = value, z, status
        if self.best not in self.tried or value < self.value:
            self.best = choice

    def _merit(self, model: Model, z: np.ndarray) -> float:
        """Lower is better, and it has no unit."""
        gain, variance = float(model.expected_return(z)), float(model.variance(z))
        if self.aim.sharpe:
            return (self.aim.target - gain) / max(variance**0.5, 1e-300)
        if self.aim.target == np.inf:
            return -gain / self.model.unit
        return variance / float(np.trace(self.model.cov) or 1)

    def _breach(self, part: Model, z: np.ndarray) -> float:
        short = self.aim.target - part.expected_return(z) if np.isfinite(self.aim.target) else 0
        limits = np.maximum(part.groups.rows @ z - part.groups.limits, 0).sum()
        limits += part.excess_turnover(z)
        return float(max(short, 0) / self.model.unit + limits + max(1 - z.sum(), 0))

    def hopeless(self, part: Model) -> np.ndarray | None:
        """The shares that come nearest to a limit, if even those fail it. That saves a run."""
        if part.exceeds_turnover():
            return part.least_traded()
        if part.credit or not np.isfinite(part.lower).all():
            return None
        order = np.argsort(-part.mean)
        filled = np.minimum(np.cumsum((part.upper - part.lower)[order]), 1 - part.lower.sum())
        z = part.lower.copy()
        z[order] += np.diff(filled, prepend=0)
        target = self.aim.target if np.isfinite(self.aim.target) else -np.inf
        short = z @ part.mean - part.sold < target - 1e-9 * part.unit
        return z if short or z.sum() < 1 - 1e-9 else None

    def _choose(self, priority: np.ndarray) -> Choice:
        ranked = np.where(self.forced, np.inf, np.where(self.optional, priority, -np.inf))
        return tuple(sorted(np.argsort(-ranked, kind="stable")[: self.size].tolist()))

    def _priority(self, choice: Choice) -> np.ndarray:
        """The position that makes this choice, with its larger holdings further from the edge."""
        own = np.abs(self.tried[choice][1]) if choice in self.tried else np.ones(self.size)
        priority = np.full(self.model.mean.size, 0.25)
        priority[list(choice)] = 0.5 + 0.5 * own / (own.max() or 1)
        return priority

    def _entrants(self) -> np.ndarray:
        """The assets outside the best choice, with the likeliest to help first."""
        model, z = self.model, self.shares(self.best)
        if self.found and self.aim.target != np.inf:
            # What the limits do not explain of the slope is what an asset would save.
            limits = np.c_[np.ones(z.size), model.mean / model.unit, model.groups.rows.T]
            held, slope = np.abs(z) > 1e-7, model.cov @ z
            slope = slope - limits @ np.linalg.lstsq(limits[held], slope[held])[0]
            saving = np.where(model.lower < 0, np.abs(slope), -slope)
            saving = saving / np.sqrt(np.maximum(np.diag(model.cov), 1e-300))
        else:
            saving = model.mean
        place = lambda merit: np.argsort(np.argsort(-merit, kind="stable"))
        wanted = np.where(np.abs(self.relaxed) > 1e-7, place(np.abs(self.relaxed)), z.size)
        order = np.argsort(np.minimum(place(saving), wanted), kind="stable")
        return order[self.optional[order] & ~np.isin(order, self.best)]

    def _exchanged(
        self, base: Choice, entrants: np.ndarray, chaos: np.ndarray, count: int
    ) -> Choice:
        """`chaos` has a number in [0, 1] for each asset. The lowest leave, and enter."""
        leaving = sorted((i for i in base if self.optional[i]), key=lambda i: chaos[i])
        outside = entrants[~np.isin(entrants, base)]
        entering = outside[np.argsort((0.05 + chaos[outside]) * (2 + np.arange(outside.size)))]
        count = min(count, len(leaving), len(entering))
        return tuple(sorted({*base} - {*leaving[:count]} | {*entering[:count].tolist()}))

    def _neighbours(self) -> list[Choice]:
        leaving = [i for i in self.best if self.optional[i]]
        entering = self._entrants()[: -(-_EXCHANGES // len(leaving))].tolist()
        return [tuple(sorted({*self.best} - {i} | {j})) for j in entering for i in leaving]

    def _ideal(self) -> bool:
        """Whether the best is as good as the answer with no limit on the count."""
        bound = self._merit(self.model, self.relaxed) if self.relaxed.any() else -np.inf
        return self.value == -np.inf or self.value <= bound + _GAIN * abs(self.value)

    def rounds(self, rng: np.random.Generator, seeds: Iterable[Choice]) -> _Rounds:
        """Each round's choices. They are in `tried` when it resumes."""
        if self.model.max_turnover is not None:
            # Keeping the largest holdings sells the least.
            seeds = [*seeds, self._choose(np.abs(self.model.holdings) + 1e-9 * abs(self.relaxed))]
        yield [self.best, *seeds]
        if self._ideal():
            return
        if self.choices <= _FEW_CHOICES:
            forced, optional = (np.flatnonzero(m).tolist() for m in (self.forced, self.optional))
            yield [
                tuple(sorted([*forced, *c])) for c in itertools.combinations(optional, self.room)
            ]
            return
        n, idle = self.relaxed.size, 0
        swarm = Swarm(np.zeros(n), np.ones(n), _PARTICLES, rng)
        # Half begin among the assets that are held with no limit on the count.
        swarm.starts[::2] *= (
            0.2 + 0.8 * (np.abs(self.relaxed) / (np.abs(self.relaxed).max() or 1)) ** 0.25
        )
        choices = [self.best, *map(self._choose, swarm.starts[1:])]
        for _ in range(_ROUNDS):
            before = self.value
            yield choices
            if (idle := idle + 1) >= _PATIENCE and self.value >= before:
                neighbours = self._neighbours()
                yield neighbours
                choices[0] = self.best
            if self.value < before - _GAIN * abs(before):
                idle = 0
            if idle >= _PATIENCE or self._ideal():
                return
            values = np.array([self.tried[choice][0] for choice in choices])
            swarm.advance(np.array([self._priority(choice) for choice in choices]), values)
            choices = self._next_choices(swarm, rng)

    def _next_choices(self, swarm: Swarm, rng: np.random.Generator) -> list[Choice]:
        choices, entrants = [], self._entrants()
        for i in range(_PARTICLES):
            choice = self._choose(swarm.starts[i])
            if i % 4 == 0:  # Assets that only hedge each other are not reached by small changes.
                choice = self._choose(swarm.chaos[i])
            for attempt in range(4):
                if choice not in self.tried and choice not in choices:
                    break
                base = self.best if i % 4 > 1 else self._choose(swarm.personal_best[i])
                chaos = np.roll(swarm.chaos[i], attempt)
                choice = self._exchanged(base, entrants, chaos, int(rng.choice([1, 2, 2, 3])))
            choices.append(choice)
        if self.aim.target != np.inf:
            screened = improved(self.model, self.aim, np.array(choices[::2]), self.optional, rng)
            for i, choice in enumerate(map(tuple, screened.tolist())):
                choices[2 * i] = choices[2 * i] if choice in self.tried else choice
        for i, choice in enumerate(choices):
            if choice != self._choose(swarm.starts[i]):
                swarm.scatter(i, self._priority(choice))
        return choices


def search(
    quests: list[Quest],
    network: type | None,
    rng: np.random.Generator,
    seeds: Iterable[Choice] = (),
) -> None:
    """Run the quests together, so that each round of them all is one batch."""
    going = {quest: quest.rounds(rng, seeds) for quest in quests}
    with progress_bar(len(quests), " portfolios", None) as bar:
        while going:
            asked = {quest: next(rounds, None) for quest, rounds in going.items()}
            going = {quest: going[quest] for quest in going if asked[quest] is not None}
            _run([(quest, choice) for quest in going for choice in asked[quest] or ()], network)
            bar.update(len(asked) - len(going))
    # A choice that is best at one target may beat what the search found at another.
    _run([(quest, other.best) for quest in quests for other in quests], network)


def _run(asked: list[tuple[Quest, Choice]], network: type | None) -> None:
    fresh = []
    for quest, choice in dict.fromkeys(asked):
        if choice not in quest.tried:
            part = quest.model.part(np.array(choice))
            if (z := quest.hopeless(part)) is None:
                fresh.append((quest, choice, part))
            else:
                quest.record(choice, part, z, Status.INFEASIBLE)
    if fresh:
        aims, parts = [quest.aim for quest, _, _ in fresh], [part for _, _, part in fresh]
        results = solve_each(parts, aims, network, fresh[0][0].model)
        for (quest, choice, part), z, status in zip(fresh, *results, strict=True):
            quest.record(choice, part, z, status)
