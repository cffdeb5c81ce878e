"""The first steps of both provers: check the arguments, and prove that the equilibrium exists."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np
from jaxtyping import PyTree

from ..._types import Real
from ...batching import progress_bar
from ...compiler.intervals import Enclosure, Formula, time_limit
from ...numerics import is_traced, positive
from ._budget import Budget
from ._equilibrium import EquilibriumSearch, VerifiedEquilibrium
from ._format import state_text
from ._squares import SumOfSquares, decay_rates, quadratic
from ._states import Box
from ._system import Candidate, Field, SymbolicSystem


class ProofTask:
    """A system with its equilibrium, the claimed rate and the budget.

    Attributes:
        energy: The user's candidate, if there is one.
        point: An approximate equilibrium, if one was found.
        equilibrium: That equilibrium, if it is proved to exist.
        centre_known: Whether V* is known: an equilibrium is proved to exist, or proved not to.
        obstacle: Why there can be no proof, or "".
        undefined: Why F or V has no enclosure anywhere in the box, or "".
    """

    exclusion_budget = 0.3
    """The fraction of the budget that may go to proving that the box holds no equilibrium."""

    def __init__(self, system: SymbolicSystem, rate: Real, budget: Budget) -> None:
        self.system, self.budget = system, budget
        self.rate = float(positive(rate, "rate", or_zero=True))
        self.energy: Formula | None = None
        self.equilibrium: VerifiedEquilibrium | None = None
        self.point: np.ndarray | None = None
        self.centre_known, self.obstacle, self.undefined = False, "", ""

    def prepare(self, candidate: Candidate | None) -> None:
        """Translate the functions and find the equilibrium. This may raise `OutOfTime`."""
        system = self.system
        self.energy = None if candidate is None else system.energy(candidate)
        formulas = system.field + ([] if self.energy is None else [self.energy])
        self.obstacle = self.undefined = _nowhere_defined(system, formulas)
        if not self.obstacle:
            self._search = EquilibriumSearch(system)
            self._find_equilibrium()

    def _find_equilibrium(self) -> None:
        self.point = self._anywhere() if self.system.guess is None else self._near_guess()
        if self.equilibrium is None and self.point is not None:
            self.equilibrium = self._search.verified(self.point)
        if self.equilibrium is not None:
            self.point, self.centre_known = self.equilibrium.point, True
        elif self.point is not None:
            self.obstacle = (
                f"the equilibrium near {state_text(self.system, self.point)} cannot be proved to "
                "exist, since the field jumps there, or its Jacobian is singular or nearly so"
            )

    def _anywhere(self) -> np.ndarray | None:
        """Of the equilibria in the box, the lowest for the candidate, or else a stable one."""
        search = self._search
        if not len(points := search.approximate()):
            starts = search.not_excluded(self.budget.part(self.exclusion_budget))
            self.centre_known = not len(starts)
            points = points if self.centre_known else search.approximate(starts)
        if not len(points):
            return None
        if self.energy is not None:
            ranks = Enclosure([self.energy]).ranges(points).middle[0]
        else:
            ranks = [decay_rates(search.jacobians(y), self.system.sides)[0] <= 0 for y in points]
        return points[np.argsort(ranks, kind="stable")[0]]

    def _near_guess(self) -> np.ndarray | None:
        system, search, guess = self.system, self._search, np.asarray(self.system.guess)
        complete = system.specified.all()
        if complete and (exact := search.exact(guess.tolist())):
            self.equilibrium = exact
            return guess
        points, tolerance = search.approximate(), search.max_distance * system.sides
        if len(points) and (np.abs(points[0] - guess) <= tolerance)[system.specified].all():
            return points[0]
        other = f"; there is one at {state_text(system, points[0])}" if len(points) else ""
        self.obstacle = (
            f"no equilibrium was found in the box near {state_text(system, guess)}{other}"
        )
        if complete and (cause := search.fault(guess)):
            self.obstacle = f"at the equilibrium {cause}"
        return None

    @functools.cached_property
    def jacobian(self) -> np.ndarray:
        assert self.point is not None
        return self._search.jacobians(self.point)

    @property
    def equilibrium_state(self) -> PyTree:
        """The proved equilibrium in the user's structure, with no negative zeros; or None."""
        return None if self.equilibrium is None else self.system.state(self.equilibrium.point + 0.0)

    def quadratic(self) -> SumOfSquares:
        """The quadratic Lyapunov function of the linearisation."""
        assert self.point is not None
        return quadratic(self.point, self.jacobian, self.system.sides, self.rate)

    @property
    def rate_margin(self) -> float:
        """2α − rate, where α is the slowest mode's decay rate. No quadratic beats 2α."""
        return 2 * decay_rates(self.jacobian, self.system.sides)[0] - self.rate

    def linear_obstacle(self) -> str:
        """Why the linearisation rules the claim out (Khalil, 2002, Theorem 4.7), or ""."""
        if self.equilibrium is None or not self._search.is_smooth(self.equilibrium.bounds):
            return ""
        slowest = decay_rates(self.jacobian, self.system.sides)[0]
        if slowest < 0:
            return f"the equilibrium is unstable, with a mode that grows at the rate {-slowest:.4g}"
        if 0 < 2 * slowest <= self.rate:
            return f"a quadratic's rate must be under {2 * slowest:.6g}, twice the slowest mode's"
        return ""


def _nowhere_defined(system: SymbolicSystem, formulas: list[Formula]) -> str:
    """Why no sampled point has an enclosure, if an operation with no interval rule is the cause."""
    bounds = Enclosure(formulas)
    if not bounds.missing:
        return ""
    points = system.sample(np.random.default_rng(0), 256)
    return "" if bounds.ranges(points).known.all(0).any() else bounds.fault(points[0], points[0])


@contextlib.contextmanager
def started(
    system: Field,
    box: Box,
    equilibrium: PyTree,
    rate: Real,
    limits: tuple[int, float, float],
    progress: bool | None,
) -> Iterator[ProofTask]:
    """A task, with its progress bar and its deadline. `limits` are the arguments of `Budget`.

    JAX's precision is left alone, so that the function that is proved is the one that is simulated.
    JAX also remembers a captured NumPy array in whichever precision it first saw it.
    """
    if is_traced((system, box, equilibrium, rate)):
        raise TypeError("A proof needs numbers, so it cannot run under jit, vmap or grad.")
    with np.errstate(all="ignore"):
        budget = Budget(*limits)
        with (
            progress_bar(budget.most, "box", progress) as budget.bar,
            time_limit(budget.hard_deadline),
        ):
            yield ProofTask(SymbolicSystem(system, box, equilibrium), rate, budget)
