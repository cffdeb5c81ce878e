"""Proving that a function is a Lyapunov function on a box."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...compiler.intervals import Enclosure, Formula, OutOfTime
from ...networks import AbstractNetwork
from ...numerics import machine_eps
from .._energy import DecreaseCondition, Energy
from ._box_learning import box_candidates
from ._budget import MAX_BOXES, MAX_MEMORY, MAX_SECONDS
from ._conditions import Breach, Conditions
from ._cover import Outcome, cover, untried
from ._results import LyapunovProof
from ._task import Task, started

# Any constant in a network's own energy is fitted to this many states.
_FITTED = 256


def prove_lyapunov(
    system: Any,
    box: Any,
    candidate: Callable | None = None,
    equilibrium: PyTree = None,
    rate: Any = 0.0,
    *,
    max_boxes: int = MAX_BOXES,
    max_seconds: float = MAX_SECONDS,
    max_memory: float = MAX_MEMORY,
    progress: bool | None = None,
) -> LyapunovProof:
    """Prove that V is least at an equilibrium and falls everywhere else in a box, or refute it.

    The claim is V > V* and dV/dt < −rate·(V − V*), where V* is V at the equilibrium. The traced
    functions are bounded on ever smaller boxes, in arithmetic that rounds outwards. If V is centred
    only to rounding, then within a tiny distance, which the summary gives, the claim is on V less
    its slope at the equilibrium.

    Args:
        system: A network, or a function `field(t, y, args)`, which gets None for `args`.
        box: (lower, upper) on the whole state. Each is a state, a flat vector or one number.
        candidate: A function `fn(t, state)`. By default it is a network's own energy, if that
            falls strictly near the equilibrium, and otherwise a sum of squares is found.
        equilibrium: A state, or a network's x, at or near the equilibrium. By default one is
            looked for in the box. If there is none, V* is zero.
        rate: The exponential rate at which V − V* is claimed to fall.
        max_boxes: How many boxes may be tested.
        max_seconds: How long it may take.
        max_memory: How many bytes the waiting boxes may take.
        progress: Show a bar; by default only on a terminal, for a long job.
    """
    limits = max_boxes, max_seconds, max_memory
    with started(system, box, equilibrium, rate, limits, progress) as task:
        try:
            return _decide(task, candidate)
        except OutOfTime:
            return _result(task, candidate, "", None, untried(task.system, task.budget.ended()))


def _decide(task: Task, candidate: Callable | None) -> LyapunovProof:
    task.prepare(candidate)
    if task.energy is not None:
        return _result(task, candidate, "the candidate", task.energy, _cover(task, task.energy))
    if task.rest is None:
        reason = task.doubt or "no equilibrium was found in the box, so pass a candidate"
        return _result(task, None, "", None, untried(task.system, reason))
    return _with_own_energy(task) or _with_squares(task)


def _cover(task: Task, energy: Formula) -> Outcome:
    if task.nowhere:
        return untried(task.system, task.nowhere)
    conditions = Conditions(task.system, energy, task.rest, task.rate, task.anchored)
    outcome = cover(conditions, task.budget, task.doubt)
    lost = "an equilibrium can be neither found nor ruled out, so pass one"
    return outcome if task.anchored or task.doubt else outcome._replace(hint=lost)


@eqx.filter_jit
def _violated(network: AbstractNetwork, limit: PyTree, state: PyTree) -> Array:
    return Energy(network, DecreaseCondition(), limit, 4 * machine_eps()).violated(
        jnp.zeros(()), state
    )


def _with_own_energy(task: Task) -> LyapunovProof | None:
    """The result for a network's own energy, unless that is of no use for this claim."""
    system, limit = task.system, task.equilibrium
    if system.network is None:
        return None
    states = jax.vmap(system.state)(system.draw(np.random.default_rng(0), _FITTED))
    network = eqx.filter_jit(type(system.network).along)(system.network, states)
    own = lambda t, state: network.lyapunov(t, state, limit)
    energy = system.energy(own)
    conditions = Conditions(system, energy, task.rest, task.rate)

    def refutes(breach: Breach | None) -> bool:
        """Whether the energy rises where the network says that it cannot, and not by rounding."""
        if breach is None or breach.slow or not breach.rises:
            return False
        return bool(_violated(network, limit, system.state(breach.point)))

    # Many an energy falls only weakly, or has a kink at the equilibrium. Those get a glance.
    outcome = cover(conditions, task.budget.part(0.5), brief=True)
    decisive = outcome.proved or refutes(outcome.breach)
    return _result(task, own, "its own energy", energy, outcome) if decisive else None


def _with_squares(task: Task) -> LyapunovProof:
    """The quadratic from the Jacobian, or else one that is learned, if that fares better."""
    start, hint = task.quadratic(), task.linear_limit()
    first = _cover(task, energy := task.system.energy(start))
    if not first.proved and task.spare_rate > 0 and not task.budget.ended():
        candidates = box_candidates(task.system, start, task.spare_rate, task.rate)
        with contextlib.suppress(StopIteration):
            learned = next(candidates)
            while not task.budget.ended():
                outcome = _cover(task, own := task.system.energy(learned))
                if outcome.breach is None and (outcome.proved or first.breach is not None):
                    return _result(task, learned, repr(learned), own, outcome)
                if outcome.breach is None:
                    break
                learned = candidates.send(outcome.breach.point)
        hint = "no V that was learned did better, so shrink the box or use region_of_attraction"
    return _result(task, start, "a quadratic from its Jacobian", energy, first, hint)


def _failure(task: Task, breach: Breach) -> str:
    if not breach.rises:
        least = "zero" if task.rest is None else "its value at the equilibrium"
        return f"V is {breach.amount:.3g} under {least}"
    if breach.slow:
        return f"V falls more slowly than claimed, by {breach.amount:.3g}"
    return f"V rises, with dV/dt = {breach.amount:.3g}"


def _result(
    task: Task, candidate: Any, name: str, energy: Formula | None, outcome: Outcome, hint: str = ""
) -> LyapunovProof:
    system, breach = task.system, outcome.breach
    reason = outcome.reason if breach is None else _failure(task, breach)
    hint = hint or outcome.hint
    return LyapunovProof(
        outcome.proved,
        None if breach is None else system.state(breach.point),
        float(outcome.share),
        f"{reason}; {hint}" if reason and hint else reason,
        outcome.where and (system.state(outcome.where[0]), system.state(outcome.where[1])),
        task.equilibrium,
        candidate,
        task.rate,
        task.budget.boxes,
        task.budget.seconds,
        system.subject(name),
        system,
        None if energy is None else Enclosure([energy]),
        outcome.open,
        outcome.blur,
    )
