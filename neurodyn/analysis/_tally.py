"""A study in progress: what has been learnt so far, and its checkpoint."""

import hashlib
import os
import re
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params
from jaxtyping import PyTree

from ..integrate._batch import count_rows, join, take
from ..integrate._run import first_state
from ..integrate._status import STATUSES
from ..networks._base import AbstractNetwork
from . import _archive
from ._attractors import SAMPLE, Group, assign
from ._member import Member
from ._rates import DECAYS, UNMEASURED
from ._result import Rows
from ._verdict import LyapunovReport, with_findings

_VERSION = 1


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

    def add(self, network: AbstractNetwork, starts: PyTree, m: Member, tol: float) -> None:
        count = count_rows(starts)
        labels = assign(self.groups, network, starts, m, tol, None if self.keep else SAMPLE)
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
        )
        if self.keep or not self.done:
            self.blocks.append(rows if self.keep else join([take(rows, slice(SAMPLE))]))
        self.statuses += np.bincount(m.status, minlength=len(STATUSES))
        self.decays += np.bincount(decay, minlength=len(DECAYS))
        self.done += count

    def save(self, path: str | os.PathLike, identity: dict[str, str]) -> None:
        self.blocks = [join(self.blocks)]
        content = dict(
            identity=identity,
            done=self.done,
            groups=[vars(group) for group in self.groups],
            rows=self.blocks[0]._asdict(),
            lyapunov=vars(self.lyapunov),
            statuses=self.statuses,
            decays=self.decays,
        )
        _archive.write(path, "checkpoint", _VERSION, content)

    def resume(
        self,
        path: str | os.PathLike,
        identity: dict[str, str],
        network: AbstractNetwork,
        start: PyTree,
    ) -> None:
        saved = _archive.read(path, "checkpoint", _VERSION)
        for part, digest in identity.items():
            if saved["identity"].get(part) != digest:
                raise ValueError(
                    f"The checkpoint {path} is from a study with a different {part}. "
                    "It was left as it is: delete it, or give another name."
                )
        state = jax.eval_shape(lambda x0: first_state(network, x0)[0], start)
        x = jax.eval_shape(network.output, state)
        shaped = lambda like, tree: (
            None
            if tree is None
            else jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(tree))
        )
        rows, report = saved["rows"], saved["lyapunov"]
        self.blocks = [
            Rows(**rows | dict(starts=shaped(start, rows["starts"]), x=shaped(x, rows["x"])))
        ]
        self.groups = [Group(**group | dict(x=shaped(x, group["x"]))) for group in saved["groups"]]
        self.lyapunov = LyapunovReport(
            **report | dict(counterexample=shaped(state, report["counterexample"]))
        )
        self.done = saved["done"]
        # A later release may know more statuses than the one that wrote this.
        self.statuses[: len(saved["statuses"])] = saved["statuses"]
        self.decays[: len(saved["decays"])] = saved["decays"]


def digest(*parts: Any) -> str:
    hasher = hashlib.sha256()
    for leaf in jax.tree.leaves(parts):
        array = np.asarray(leaf)
        hasher.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return hasher.hexdigest()


def network_digest(network: AbstractNetwork, start: PyTree) -> str:
    """From the traced program and its numbers, so that editing a function's body changes it."""

    def program(t: Any, x0: PyTree) -> tuple:
        state = first_state(network, x0)[0]
        flat = network.judged(t, state)[0]
        return state, network(t, state, None), flat.f(flat.x), flat.h(flat.x), flat.g(flat.x)

    closed = jax.make_jaxpr(program)(0.0, start)
    numbers: list = [closed.consts]

    def collect(jaxpr: Any) -> None:
        for eqn in jaxpr.eqns:
            numbers.append([atom.val for atom in eqn.invars if hasattr(atom, "val")])
            numbers.append([getattr(value, "consts", ()) for value in eqn.params.values()])
            for inner in jaxprs_in_params(eqn.params):
                collect(inner)

    collect(closed.jaxpr)
    return digest(re.sub(r" at (0x|\S+\.py)\S*", "", str(closed.jaxpr)), numbers)
