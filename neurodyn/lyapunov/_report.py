"""The report of a Lyapunov check."""

from dataclasses import dataclass, replace

import jax
import numpy as np
from jaxtyping import PyTree

from .._text import point
from ..batching import take
from ._energy import WorstCase

_MINIMUM = {
    None: "",
    True: "V has a strict minimum at the equilibrium. ",
    False: "But V has no strict minimum at the equilibrium, and so shows no convergence to it. ",
}


@dataclass(frozen=True)
class LyapunovReport:
    """What a check of a Lyapunov function V found. Passing is evidence, and not proof.

    Attributes:
        worst: The largest dV/dt found, or with a claimed rate r the largest dV/dt + rV. It
            can be above zero by rounding while the claim holds.
        counterexample: A state where the claim fails, or None.
        time: The time at that state.
        failure: What fails there, or "".
        checked: How many states were checked.
        skipped: How many lay where nothing is claimed, or had no equilibrium to measure from.
        strict_minimum: Whether V has a strict local minimum at the equilibrium. None if no
            equilibrium was found, for over 2,000 states of a network that forms no matrix, and in
            the report of a study, which does not test it.
    """

    worst: float = -np.inf
    counterexample: PyTree = None
    time: float = np.nan
    failure: str = ""
    checked: int = 0
    skipped: int = 0
    strict_minimum: bool | None = None

    @property
    def holds(self) -> bool:
        """Whether some states were checked, and the condition held at all of them."""
        return self.checked > 0 and self.counterexample is None

    @property
    def left_out(self) -> float:
        """The fraction of states that were skipped."""
        return self.skipped / max(self.checked + self.skipped, 1)

    @property
    def inconclusive(self) -> bool:
        """Whether no counterexample was found, but most states were left out."""
        return self.counterexample is None and (self.left_out > 0.5 or not self.checked)

    def __repr__(self) -> str:
        if self.counterexample is not None:
            state = point(self.counterexample, 8)
            return (
                f"Lyapunov check fails: {self.failure}, at t = {self.time:.4g} and state {state}."
            )
        if not self.checked:
            return (
                "Inconclusive: Lyapunov check not made, since no state lay where the function is "
                "claimed to fall."
            )
        found = (
            f"Lyapunov check holds at {self.checked:,} states, with {self.left_out:.1%} left out."
        )
        if self.inconclusive:
            found = (
                f"Inconclusive: the Lyapunov check left out {self.left_out:.1%} of its states. "
                f"V did not rise at the other {self.checked:,}."
            )
        return f"{found} {_MINIMUM[self.strict_minimum]}This is evidence, not proof."


def with_worst_cases(
    report: LyapunovReport, found: WorstCase, rate: bool = False
) -> LyapunovReport:
    """Add a batch of worst cases. A violation outranks any value that rounding explains."""
    report = replace(
        report,
        checked=report.checked + int(found.checked.sum(dtype=np.int64)),
        skipped=report.skipped + int(found.skipped.sum(dtype=np.int64)),
    )
    if not found.violated.any():
        worst = np.fmax.reduce(found.worst, initial=report.worst)
        return replace(report, worst=float(worst)) if report.counterexample is None else report
    rows = np.flatnonzero(found.violated)
    i = rows[np.nan_to_num(found.worst[rows], nan=-np.inf).argmax()]
    worst = float(found.worst[i])
    if report.counterexample is not None and not worst > report.worst:
        return report
    failure = f"V rises, with dV/dt = {worst:.3g}"
    failure = f"V falls more slowly than claimed, by {worst:.3g}" if rate else failure
    failure = "dV/dt is NaN" if np.isnan(worst) else failure
    state = jax.tree.map(np.array, take(found.state, i))
    return replace(
        report, worst=worst, counterexample=state, time=float(found.t[i]), failure=failure
    )
