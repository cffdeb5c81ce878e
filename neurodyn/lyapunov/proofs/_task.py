"""What both entry points do first: check the arguments, and prove that the equilibrium exists."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import PyTree

from ...batching import progress_bar
from ...compiler.intervals import Enclosure, Formula, until
from ...numerics import is_traced, positive
from ._budget import Budget
from ._rest import NEAR, Equilibria, Rest
from ._squares import SumOfSquares, decay_rates, quadratic
from ._system import System
from ._words import where


class Task:
    """The system, and what is claimed of it.

    Attributes:
        energy: The user's candidate, if there is one.
        point: Where the equilibrium seems to be, if anywhere.
        doubt: Why there can be no proof, or "".
        nowhere: The same, if no state has bounds at all.
        anchored: Whether V* is sure: the equilibrium is proved, or there is surely none.
    """

    def __init__(self, system: System, rate: Any, budget: Budget) -> None:
        self.system, self.budget = system, budget
        self.rate = float(positive(rate, "rate", or_zero=True))
        self.energy: Formula | None = None
        self.rest: Rest | None = None
        self.point: np.ndarray | None = None
        self.anchored, self.doubt, self.nowhere = False, "", ""

    def prepare(self, candidate: Any) -> None:
        system = self.system
        self.energy = None if candidate is None else system.energy(candidate)
        own = system.field + ([] if self.energy is None else [self.energy])
        self.doubt = self.nowhere = _nowhere_defined(system, own)
        if not self.doubt:
            self._search = Equilibria(system)
            self._find_rest()

    def _find_rest(self) -> None:
        self.point = self._any_rest() if self.system.guess is None else self._given_rest()
        if self.rest is None and self.point is not None:
            self.rest = self._search.proved(self.point)
        if self.rest is not None:
            self.point, self.anchored = self.rest.point, True
        elif self.point is not None:
            self.doubt = (
                f"the equilibrium near {where(self.system, self.point)} cannot be proved to exist, "
                "since the field jumps there, or its Jacobian is singular or nearly so"
            )

    def _any_rest(self) -> np.ndarray | None:
        if not len(points := self._search.found()):
            suspects = self._search.suspects(self.budget.part(0.3))
            self.anchored = not len(suspects)
            points = points if self.anchored else self._search.found(suspects)
        return points[np.argsort(self._ranks(points), kind="stable")[0]] if len(points) else None

    def _given_rest(self) -> np.ndarray | None:
        system, guess, whole = self.system, np.asarray(self.system.guess), self.system.stated.all()
        if whole and (rest := self._search.exact(guess.tolist())):
            self.rest = rest
            return guess
        points = self._search.found()
        if len(points) and (np.abs(points[0] - guess) <= NEAR * system.sides)[system.stated].all():
            return points[0]
        other = f"; there is one at {where(system, points[0])}" if len(points) else ""
        self.doubt = f"no equilibrium was found in the box near {where(system, guess)}{other}"
        if whole and (cause := self._search.fault(guess)):
            self.doubt = f"at the equilibrium {cause}"
        return None

    def _ranks(self, points: np.ndarray) -> Any:
        """Of several equilibria, the lowest for the candidate is meant, or else a stable one."""
        if self.energy is not None:
            return Enclosure([self.energy]).ranges(points).middle[0]
        return [decay_rates(self._search.slopes(y), self.system.sides)[0] <= 0 for y in points]

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        assert self.point is not None
        return self._search.slopes(self.point)

    @property
    def equilibrium(self) -> PyTree:
        return None if self.rest is None else self.system.state(self.rest.point + 0.0)

    def quadratic(self) -> SumOfSquares:
        assert self.point is not None
        return quadratic(self.point, self.jacobian, self.system.sides, self.rate)

    @property
    def spare_rate(self) -> float:
        """By how much the best quadratic beats the claimed rate, at the equilibrium."""
        return 2 * decay_rates(self.jacobian, self.system.sides)[0] - self.rate

    def linear_limit(self) -> str:
        """What the Jacobian says against the claim, which no finer search can mend; or ""."""
        if self.rest is None or not self._search.is_smooth(self.rest.bounds):
            return ""
        slowest = decay_rates(self.jacobian, self.system.sides)[0]
        if slowest < 0:
            return f"the equilibrium is unstable, with a mode that grows at the rate {-slowest:.4g}"
        if 0 < 2 * slowest <= self.rate:
            return f"a quadratic's rate must be under {2 * slowest:.6g}, twice the slowest mode's"
        return ""


def _nowhere_defined(system: System, formulas: list[Formula]) -> str:
    """Why no point of the box has bounds, if an operation with no rule is the cause."""
    bounds = Enclosure(formulas)
    if not bounds.missing:
        return ""
    points = system.draw(np.random.default_rng(0), 256)
    return "" if bounds.ranges(points).known.all(0).any() else bounds.fault(points[0], points[0])


@contextlib.contextmanager
def started(
    system: Any,
    box: Any,
    equilibrium: PyTree,
    rate: Any,
    limits: tuple,
    progress: bool | None,
) -> Iterator[Task]:
    """JAX's precision is left alone, so that the function is the one that is simulated.

    JAX also remembers a captured NumPy array in whichever precision it first saw it.
    """
    if is_traced((system, box, equilibrium, rate)):
        raise TypeError("A proof needs numbers, so it cannot run under jit, vmap or grad.")
    with np.errstate(all="ignore"):
        budget = Budget(*limits)
        with progress_bar(budget.most, "box", progress) as budget.bar, until(budget.cut_off):
            yield Task(System(system, box, equilibrium), rate, budget)
