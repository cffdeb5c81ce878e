"""`prove_lyapunov`: the choice of a candidate V, and its proof or refutation on a whole box.

With no candidate from the user, it tries the network's own function, then the quadratic of the
linearisation, and then sums of squares that are learned from counterexamples.
"""

import contextlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._types import Real
from ...compiler.intervals import Enclosure, Formula, OutOfTime
from ...networks import AbstractNetwork, has_energy
from ...numerics import machine_eps
from .._energy import DecreaseCondition, Energy
from ._box_learning import box_candidates
from ._branch_and_bound import SearchOutcome, all_undecided, branch_and_bound
from ._budget import MAX_BOXES, MAX_MEMORY, MAX_SECONDS
from ._conditions import LyapunovConditions, Violation
from ._results import LyapunovProof
from ._states import Box
from ._system import Candidate, Field
from ._task import ProofTask, started

# Any free constant in a network's own function is fitted to this many random states.
_FITTED_STATES = 256
# The fraction of the budget that the network's own function may use.
_OWN_BUDGET = 0.5


def prove_lyapunov(
    system: Field,
    box: Box,
    candidate: Candidate | None = None,
    equilibrium: PyTree = None,
    rate: Real = 0.0,
    *,
    max_boxes: int = MAX_BOXES,
    max_seconds: float = MAX_SECONDS,
    max_memory: float = MAX_MEMORY,
    progress: bool | None = None,
) -> LyapunovProof:
    """Prove that V is least at an equilibrium and falls everywhere else in a box, or refute it.

    The claim is V(y) > V* and dV/dt < −rate·(V(y) − V*) for y ≠ y*, where y* is the equilibrium and
    V* = V(y*). These are the conditions of Lyapunov's theorem (Khalil, 2002, Theorem 4.1). They are
    verified by interval branch and bound on the traced functions, with outward rounding. If ∇V(y*)
    is zero only to rounding, then within a very small distance of y*, which the summary gives, the
    claim is about V(y) − ∇V(y*)ᵀ(y − y*).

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
        max_memory: How many bytes the undecided boxes may take.
        progress: Show a bar; by default only on a terminal, for a long job.
    """
    limits = max_boxes, max_seconds, max_memory
    with started(system, box, equilibrium, rate, limits, progress) as task:
        try:
            return _decide(task, candidate)
        except OutOfTime:
            outcome = all_undecided(task.system, task.budget.exhausted())
            return _result(task, outcome, candidate=candidate)


def _decide(task: ProofTask, candidate: Candidate | None) -> LyapunovProof:
    task.prepare(candidate)
    if task.energy is not None:
        outcome = _verify(task, task.energy)
        return _result(task, outcome, candidate=candidate, name="the candidate", energy=task.energy)
    if task.equilibrium is None:
        reason = task.obstacle or "no equilibrium was found in the box, so pass a candidate"
        return _result(task, all_undecided(task.system, reason))
    return _with_own_energy(task) or _with_squares(task)


def _verify(task: ProofTask, energy: Formula) -> SearchOutcome:
    if task.undefined:
        return all_undecided(task.system, task.undefined)
    conditions = LyapunovConditions(
        task.system, energy, task.equilibrium, task.rate, task.centre_known
    )
    outcome = branch_and_bound(conditions, task.budget, task.obstacle)
    if task.centre_known or task.obstacle:
        return outcome
    return outcome._replace(hint="an equilibrium can be neither found nor ruled out, so pass one")


@eqx.filter_jit
def _violated(network: AbstractNetwork, limit: PyTree, state: PyTree) -> Array:
    energy = Energy(network, DecreaseCondition(), equilibrium=limit, error=4 * machine_eps())
    return energy.violated(jnp.zeros(()), state)


def _with_own_energy(task: ProofTask) -> LyapunovProof | None:
    """The result for a network's own function, or None if that decides nothing."""
    system, limit = task.system, task.equilibrium_state
    if system.network is None or not has_energy(system.network):
        return None
    states = jax.vmap(system.state)(system.sample(np.random.default_rng(0), _FITTED_STATES))
    network = eqx.filter_jit(type(system.network).along)(system.network, states)
    candidate = lambda t, state: network.lyapunov(t, state, limit)
    energy = system.energy(candidate)
    conditions = LyapunovConditions(system, energy, task.equilibrium, task.rate)

    def refutes(violation: Violation | None) -> bool:
        """Whether V̇ > 0 by more than rounding, where the network asserts that V̇ ≤ 0."""
        if violation is None or violation.kind != "increases":
            return False
        return bool(_violated(network, limit, system.state(violation.point)))

    # Many such functions have only V̇ ≤ 0, or a kink at y*, and are not worth a full search.
    outcome = branch_and_bound(conditions, task.budget.part(_OWN_BUDGET), brief=True)
    if outcome.proved or refutes(outcome.violation):
        return _result(task, outcome, candidate=candidate, name="its own energy", energy=energy)
    return None


def _with_squares(task: ProofTask) -> LyapunovProof:
    """The result for the linearisation's quadratic, or for a learned V if that is better."""
    start, hint = task.quadratic(), task.linear_obstacle()
    first = _verify(task, energy := task.system.energy(start))
    if not first.proved and task.rate_margin > 0 and not task.budget.exhausted():
        candidates = box_candidates(task.system, start, task.rate_margin, task.rate)
        with contextlib.suppress(StopIteration):
            learned = next(candidates)
            while not task.budget.exhausted():
                outcome = _verify(task, formula := task.system.energy(learned))
                if outcome.violation is None and (outcome.proved or first.violation is not None):
                    return _result(
                        task, outcome, candidate=learned, name=repr(learned), energy=formula
                    )
                if outcome.violation is None:
                    break
                learned = candidates.send(outcome.violation.point)
        hint = "no V that was learned did better, so shrink the box or use region_of_attraction"
    first = first._replace(hint=hint or first.hint)
    return _result(
        task, first, candidate=start, name="a quadratic from its Jacobian", energy=energy
    )


def _failure(task: ProofTask, violation: Violation) -> str:
    if violation.kind == "below":
        least = "zero" if task.equilibrium is None else "its value at the equilibrium"
        return f"V is {violation.amount:.3g} under {least}"
    if violation.kind == "slow":
        return f"V falls more slowly than claimed, by {violation.amount:.3g}"
    return f"V rises, with dV/dt = {violation.amount:.3g}"


def _result(
    task: ProofTask,
    outcome: SearchOutcome,
    *,
    candidate: Candidate | None = None,
    name: str = "",
    energy: Formula | None = None,
) -> LyapunovProof:
    system, violation, hull = task.system, outcome.violation, outcome.hull
    reason = outcome.reason if violation is None else _failure(task, violation)
    return LyapunovProof(
        proved=outcome.proved,
        counterexample=None if violation is None else system.state(violation.point),
        undecided=float(outcome.undecided),
        reason=f"{reason}; {outcome.hint}" if reason and outcome.hint else reason,
        where=hull and (system.state(hull[0]), system.state(hull[1])),
        equilibrium=task.equilibrium_state,
        candidate=candidate,
        rate=task.rate,
        boxes=task.budget.boxes,
        seconds=task.budget.seconds,
        _subject=system.subject(name),
        _system=system,
        _energy=None if energy is None else Enclosure([energy]),
        _open=outcome.outline,
        _inner_radius=outcome.inner_radius,
    )
