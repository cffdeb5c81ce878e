"""A study in progress: what has been learnt so far."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from ..integrate._batch import count_rows, join, take
from ..integrate._run import first_state
from ..integrate._status import STATUSES, Status
from ..networks._base import AbstractNetwork
from ._attractors import SAMPLE, Group, assign
from ._member import Member
from ._rates import DECAYS, UNMEASURED
from ._result import Rows, saved_rows
from ._verdict import LyapunovReport, with_findings


@dataclass
class Tally:
    keep: bool
    done: int = 0
    groups: list[Group] = field(default_factory=list)
    blocks: list[Rows] = field(default_factory=list)
    """Every start's row, or without `keep` only the first few, for the plots."""
    lyapunov: LyapunovReport = field(default_factory=LyapunovReport)
    statuses: np.ndarray = field(default_factory=lambda: np.zeros(len(STATUSES), np.int64))
    decays: np.ndarray = field(default_factory=lambda: np.zeros(len(DECAYS), np.int64))
    violation: float = np.nan
    """The largest among the solved starts at which it is known."""
    old_verdict: int = 0
    """How many of the starts were judged by the KKT test that goes with format 1."""

    def add(self, network: AbstractNetwork, starts: PyTree, m: Member, tol: float) -> None:
        count = count_rows(starts)
        labels = assign(self.groups, network, m, tol, None if self.keep else SAMPLE)
        rate, predicted, decay = m.rate, m.predicted_rate, m.decay
        if m.finding is None:
            (rate, predicted), decay = (
                np.full((2, count), np.nan),
                np.full(count, UNMEASURED, np.int8),
            )
        else:
            self.lyapunov = with_findings(self.lyapunov, m.finding)
        rows = Rows(
            starts,
            m.x,
            m.objective,
            m.status,
            m.error,
            m.steps,
            m.t,
            rate,
            predicted,
            decay,
            labels,
            m.violation,
        )
        if self.keep or not self.done:
            self.blocks.append(rows if self.keep else join([take(rows, slice(SAMPLE))]))
        self.statuses += np.bincount(m.status, minlength=len(STATUSES))
        self.decays += np.bincount(decay, minlength=len(DECAYS))
        solved = m.violation[m.status == Status.SOLVED]
        self.violation = float(np.fmax.reduce(solved, initial=self.violation))
        self.done += count

    def content(self) -> dict[str, Any]:
        """What a checkpoint holds of it."""
        self.blocks = [join(self.blocks)]
        return dict(
            done=self.done,
            groups=[vars(group) for group in self.groups],
            rows=self.blocks[0]._asdict(),
            lyapunov=vars(self.lyapunov),
            statuses=self.statuses,
            decays=self.decays,
            violation=self.violation,
            old_verdict=self.old_verdict,
        )

    def restore(self, saved: dict[str, Any], network: AbstractNetwork, start: PyTree) -> None:
        state = jax.eval_shape(lambda x0: first_state(network, x0)[0], start)
        x = jax.eval_shape(network.output, state)
        shaped = lambda like, tree: (
            None
            if tree is None
            else jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(tree))
        )
        rows, report = saved["rows"], saved["lyapunov"]
        self.blocks = [
            saved_rows(rows | dict(starts=shaped(start, rows["starts"]), x=shaped(x, rows["x"])))
        ]
        self.groups = [Group(**group | dict(x=shaped(x, group["x"]))) for group in saved["groups"]]
        self.lyapunov = LyapunovReport(
            **report | dict(counterexample=shaped(state, report["counterexample"]))
        )
        self.done = saved["done"]
        self.violation = saved.get("violation", np.nan)
        self.old_verdict = saved.get("old_verdict", 0)
        # A later release may know more statuses than the one that wrote this.
        self.statuses[: len(saved["statuses"])] = saved["statuses"]
        self.decays[: len(saved["decays"])] = saved["decays"]
