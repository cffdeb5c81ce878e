"""`region_of_attraction`: the largest sublevel set of V on which the conditions are proved.

With no candidate from the user, V is found by counterexample-guided synthesis. It starts from the
quadratic of the linearisation, and alternates between `_region_learning.py` and `_level.py`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..._types import Real
from ...compiler.intervals import Enclosure, Interval, OutOfTime, time_limit
from ._budget import MAX_BOXES, MAX_MEMORY, MAX_SECONDS
from ._conditions import LyapunovConditions
from ._equilibrium import VerifiedEquilibrium
from ._level import LevelBounds, highest_level
from ._reasons import why_not_locally
from ._region_learning import RegionLearner
from ._results import RegionOfAttraction
from ._states import Box
from ._system import Candidate, Field, SymbolicSystem
from ._task import ProofTask, started
from ._volume import Extent, estimate_extent

# The relative tolerance on the volume for the user's candidate, with 1, 2, 3 and more states.
_GIVEN_TOLERANCES = (1e-3, 1e-3, 1e-2, 2e-2)
# The same for a learned one, which is proved again in each round.
_LEARNED_TOLERANCES = (2e-3, 2e-3, 3e-2, 5e-2)
# The most rounds of learning and proving.
_ROUNDS = 5
# V is trained for the level 1. Learning ends when there is no counterexample under this level.
_TRAINED_LEVEL = 0.995
# If the Jacobian gives no time scale, V's rate of decrease is sampled at this many points.
_RATE_SAMPLES = 1024


class _Attempt(NamedTuple):
    """The outcome for one candidate. A region is proved if there is an `extent`."""

    candidate: Candidate | None
    reason: str
    energy: Enclosure | None = None
    level: float = np.nan
    extent: Extent | None = None
    search: LevelBounds | None = None
    modes: np.ndarray | None = None
    inner_radius: float = 0.0

    @property
    def volume(self) -> float:
        return 0.0 if self.extent is None else self.extent.volume


def region_of_attraction(
    system: Field,
    box: Box,
    equilibrium: PyTree,
    candidate: Candidate | None = None,
    *,
    rate: Real = 0.0,
    max_boxes: int = MAX_BOXES,
    max_seconds: float = MAX_SECONDS,
    max_memory: float = MAX_MEMORY,
    progress: bool | None = None,
) -> RegionOfAttraction:
    """Find the highest level of V under which every start in the box is proved to converge.

    On the set {y in the box : V(y) ≤ level}, V > V* and dV/dt < −rate·(V − V*) hold except at the
    equilibrium, where V = V*. The set does not meet the box's faces. So it is invariant, and lies
    in the region of attraction (Khalil, 2002, section 8.2). The level is found by interval branch
    and bound. If a budget runs out, any level that is returned is lower, and is still proved.

    Args:
        system: A network, or a function `field(t, y, args)`, which gets None for `args`.
        box: (lower, upper) on the whole state. Each is a state, a flat vector or one number.
        equilibrium: A state, or a network's x, at or near the equilibrium. With None, one is
            looked for in the box.
        candidate: A function `fn(t, state)`. By default a sum of squares is learned.
        rate: Prove also that V, less its value at the equilibrium, falls at this exponential rate.
        max_boxes: How many boxes may be tested.
        max_seconds: How long it may take.
        max_memory: How many bytes the undecided boxes may take.
        progress: Show a bar; by default only on a terminal, for a long job.
    """
    limits = max_boxes, max_seconds, max_memory
    with started(system, box, equilibrium, rate, limits, progress) as task:
        try:
            found = _find(task, candidate)
        except OutOfTime:
            found = _Attempt(candidate=candidate, reason=task.budget.exhausted())
        name = "the candidate" if candidate is not None else str(found.candidate or "")
        return RegionOfAttraction(
            proved=found.extent is not None,
            candidate=found.candidate,
            level=found.level,
            volume=found.volume,
            volume_error=0.0 if found.extent is None else found.extent.error,
            reason=found.reason,
            equilibrium=task.equilibrium_state,
            rate=task.rate,
            boxes=task.budget.boxes,
            seconds=task.budget.seconds,
            _subject=task.system.subject(name),
            _system=task.system,
            _energy=found.energy,
            _hull=found.extent and (found.extent.lower, found.extent.upper),
            _modes=found.modes,
            _inner_radius=found.inner_radius,
        )


def _find(task: ProofTask, candidate: Candidate | None) -> _Attempt:
    task.prepare(candidate)
    if task.equilibrium is None:
        return _Attempt(
            candidate=candidate, reason=task.obstacle or "no equilibrium was found in the box"
        )
    if edge := _on_edge(task.system, task.equilibrium):
        return _Attempt(candidate=candidate, reason=edge)
    return _learned(task) if candidate is None else _prove(task, candidate, _GIVEN_TOLERANCES)


def _on_edge(system: SymbolicSystem, equilibrium: VerifiedEquilibrium) -> str:
    touching = np.flatnonzero(
        (equilibrium.bounds.lo <= system.lower) | (system.upper <= equilibrium.bounds.hi)
    )
    if not touching.size:
        return ""
    name = system.names[touching[0]]
    return f"the equilibrium is on the edge of the box; widen it in {name}, past any bound"


def _prove(task: ProofTask, candidate: Candidate, tolerances: tuple[float, ...]) -> _Attempt:
    system, budget, n = task.system, task.budget, len(task.system.sides)
    formula = system.energy(candidate)
    conditions = LyapunovConditions(system, formula, task.equilibrium, task.rate)
    energy = Enclosure([formula])
    if not conditions.verify_locally(budget):
        reason = "; ".join(filter(None, [why_not_locally(conditions), task.linear_obstacle()]))
        return _Attempt(candidate=candidate, reason=reason, energy=energy)
    # The volume under a quadratic grows as the level to the power n/2.
    search = highest_level(
        conditions, budget, tolerances[min(n, len(tolerances)) - 1] * min(1, 2 / n)
    )
    attempt = _Attempt(candidate=candidate, reason=search.reason, energy=energy, search=search)
    # Wherever V is at most this, W is under the level that was proved.
    level = float((Interval(search.lower) + conditions.centre_value - conditions.linear_bound).lo)
    if not level > conditions.centre_value.hi:
        return attempt
    # The deadline is lifted, so that a proved region is not lost while its volume is estimated.
    with time_limit(np.inf):
        extent = estimate_extent(energy, level, conditions)
        modes = _modes(task, conditions, extent, search.lower)
    inner_radius = conditions.inner_radius.max()
    return attempt._replace(level=level, extent=extent, modes=modes, inner_radius=inner_radius)


def _modes(
    task: ProofTask, conditions: LyapunovConditions, extent: Extent, level: float
) -> np.ndarray:
    """The Jacobian's eigenvalues; or, if they are too slow for the rate, a typical Ẇ/(2W)."""
    if task.rate_margin > 0:
        return np.linalg.eigvals(task.jacobian * task.system.sides / task.system.sides[:, None])
    draws = np.random.default_rng(0).random((2, _RATE_SAMPLES, len(extent.lower)))
    points = extent.lower + (extent.upper - extent.lower) * draws[0]
    points = task.point + (points - task.point) * draws[1, :, :1]
    value, decrease = conditions.bounds.ranges(points).middle
    rates = (decrease / value)[(value > 0) & (value < level)] - task.rate
    return np.full(len(extent.lower), np.quantile(rates, 0.7) / 2 if rates.size else -1.0)


def _learned(task: ProofTask) -> _Attempt:
    """The largest proved region, among the quadratic's and those of the learned candidates."""
    budget, start = task.budget, task.quadratic()
    best = first = _prove(task, start, _LEARNED_TOLERANCES)
    if first.search is None or first.modes is None or first.search.out_of_budget:
        return best
    learner, counterexamples = None, first.search.counterexamples[:0]
    for _ in range(_ROUNDS):
        if budget.exhausted():
            break
        try:
            if learner is None:
                learner = RegionLearner(task.system, start, first.level, first.modes, task.rate)
            found = _prove(task, learner.improved(counterexamples), _LEARNED_TOLERANCES)
        except OutOfTime:
            break
        best = max(best, found, key=lambda each: each.volume)
        if found.search is not None and not found.search.out_of_budget:
            counterexamples = found.search.counterexamples
            if found.search.upper > _TRAINED_LEVEL:
                return best
    if (limit := budget.exhausted()) and limit != best.reason:
        return best._replace(reason=f"{best.reason}. Learning was cut short, since {limit}")
    return best
