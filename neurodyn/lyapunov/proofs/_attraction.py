"""A region from which every start is proved to converge."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from ...compiler.intervals import Enclosure, Interval, OutOfTime, until
from ._budget import MAX_BOXES, MAX_MEMORY, MAX_SECONDS
from ._conditions import Conditions
from ._level import Level, highest_level
from ._region_learning import RegionLearner
from ._rest import Rest
from ._results import RegionOfAttraction
from ._system import System
from ._task import Task, started
from ._verdicts import obstacle
from ._volume import Extent, measure

# The search ends when a higher level could add no more than about this share to the volume.
# There is one for 1, 2, 3 and more states.
_GIVEN, _LEARNED = (1e-3, 1e-3, 1e-2, 2e-2), (2e-3, 2e-3, 3e-2, 5e-2)
_ROUNDS = 5
# With no Jacobian to go by, the pace of the flow is read at this many points.
_PACED = 1024
# Learning ends once the prover has found no flaw under this level. V is trained up to 1.
_FLAWLESS = 0.995


class _Found(NamedTuple):
    candidate: Any
    reason: str
    energy: Enclosure | None = None
    level: float = np.nan
    extent: Extent | None = None
    search: Level | None = None
    modes: np.ndarray | None = None
    blur: float = 0.0

    @property
    def volume(self) -> float:
        return 0.0 if self.extent is None else self.extent.volume


def region_of_attraction(
    system: Any,
    box: Any,
    equilibrium: PyTree,
    candidate: Callable | None = None,
    *,
    rate: Any = 0.0,
    max_boxes: int = MAX_BOXES,
    max_seconds: float = MAX_SECONDS,
    max_memory: float = MAX_MEMORY,
    progress: bool | None = None,
) -> RegionOfAttraction:
    """Find the highest level of V under which every start in the box is proved to converge.

    Under that level V falls, and the set keeps off the box's faces. If a budget runs out, any
    level that is given is lower, and is still proved.

    Args:
        system: A network, or a function `field(t, y, args)`, which gets None for `args`.
        box: (lower, upper) on the whole state. Each is a state, a flat vector or one number.
        equilibrium: A state, or a network's x, at or near the equilibrium. With None, one is
            looked for in the box.
        candidate: A function `fn(t, state)`. By default a sum of squares is learned.
        rate: Prove also that V, less its value at the equilibrium, falls at this exponential rate.
        max_boxes: How many boxes may be tested.
        max_seconds: How long it may take.
        max_memory: How many bytes the waiting boxes may take.
        progress: Show a bar; by default only on a terminal, for a long job.
    """
    limits = max_boxes, max_seconds, max_memory
    with started(system, box, equilibrium, rate, limits, progress) as task:
        try:
            found = _find(task, candidate)
        except OutOfTime:
            found = _Found(candidate, task.budget.ended())
        name = "the candidate" if candidate is not None else found.candidate
        return RegionOfAttraction(
            found.extent is not None,
            found.candidate,
            found.level,
            found.volume,
            0.0 if found.extent is None else found.extent.error,
            found.reason,
            task.equilibrium,
            task.rate,
            task.budget.boxes,
            task.budget.seconds,
            task.system.subject(name),
            task.system,
            found.energy,
            found.extent and (found.extent.lower, found.extent.upper),
            found.modes,
            found.blur,
        )


def _find(task: Task, candidate: Callable | None) -> _Found:
    task.prepare(candidate)
    if task.rest is None:
        return _Found(candidate, task.doubt or "no equilibrium was found in the box")
    if edge := _on_edge(task.system, task.rest):
        return _Found(candidate, edge)
    return _learned(task) if candidate is None else _prove(task, candidate, _GIVEN)


def _on_edge(system: System, rest: Rest) -> str:
    touching = np.flatnonzero((rest.bounds.lo <= system.lower) | (system.upper <= rest.bounds.hi))
    if not touching.size:
        return ""
    name = system.names[touching[0]]
    return f"the equilibrium is on the edge of the box; widen it in {name}, past any bound"


def _prove(task: Task, candidate: Callable, shares: tuple) -> _Found:
    system, budget, n = task.system, task.budget, len(task.system.sides)
    formula = system.energy(candidate)
    conditions, energy = Conditions(system, formula, task.rest, task.rate), Enclosure([formula])
    if reason := obstacle(conditions, budget):
        return _Found(candidate, "; ".join(filter(None, [reason, task.linear_limit()])), energy)
    search = highest_level(conditions, budget, shares[min(n, len(shares)) - 1] * min(1, 2 / n))
    # Wherever V is at most this, W is under the level that was proved.
    level = float((Interval(search.value) + conditions.base - conditions.lean).lo)
    if not level > conditions.base.hi:
        return _Found(candidate, search.limit, energy, search=search)
    # A region that is proved is not thrown away for want of its volume.
    with until(np.inf):
        extent = measure(energy, level, conditions)
        modes = _modes(task, conditions, extent, search.value)
    blur = conditions.blur.max()
    return _Found(candidate, search.limit, energy, level, extent, search, modes, blur)


def _modes(task: Task, conditions: Conditions, extent: Extent, top: float) -> np.ndarray:
    """The Jacobian's eigenvalues; or, if they do not make it stable, the pace of V's fall."""
    if task.spare_rate > 0:
        return np.linalg.eigvals(task.jacobian * task.system.sides / task.system.sides[:, None])
    draws = np.random.default_rng(0).random((2, _PACED, len(extent.lower)))
    points = extent.lower + (extent.upper - extent.lower) * draws[0]
    points = task.point + (points - task.point) * draws[1, :, :1]
    height, change = conditions.bounds.ranges(points).middle
    paces = (change / height)[(height > 0) & (height < top)] - task.rate
    return np.full(len(extent.lower), np.quantile(paces, 0.7) / 2 if paces.size else -1.0)


def _learned(task: Task) -> _Found:
    """The largest region that is proved, of the first quadratic's and each round's."""
    budget, start = task.budget, task.quadratic()
    best = first = _prove(task, start, _LEARNED)
    if first.search is None or first.modes is None or first.search.cut_short:
        return best
    learner, flaws = None, first.search.flaws[:0]
    for _ in range(_ROUNDS):
        if budget.ended():
            break
        try:
            own = task.system, start, first.level, first.modes, task.rate
            learner = learner or RegionLearner(*own)
            found = _prove(task, learner.improved(flaws), _LEARNED)
        except OutOfTime:
            break
        best = max(best, found, key=lambda each: each.volume)
        if found.search is not None and not found.search.cut_short:
            flaws = found.search.flaws
            if found.search.ceiling > _FLAWLESS:
                return best
    if (limit := budget.ended()) and limit != best.reason:
        return best._replace(reason=f"{best.reason}. Learning was cut short, since {limit}")
    return best
