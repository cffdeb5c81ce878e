"""A study's checkpoint: writing it, and resuming it only for the study that wrote it."""

import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import jax
import numpy as np
from jaxtyping import PyTree

from ..._types import FilePath
from ...batching import Starts, check_agreement, flatten_rows
from ...integrate import Settings, first_state, original, variables
from ...networks import AbstractNetwork
from .._summary import Remarks
from . import _archive, _checkpoint_v1, _identity

# The settings whose values a checkpoint holds.
_NUMERIC = ("t1", "tol", "rtol", "atol", "max_steps")


def numeric_settings(settings: Settings) -> dict[str, PyTree]:
    return {name: np.asarray(getattr(settings, name)).tolist() for name in _NUMERIC}


class Resumable(Protocol):
    """The results so far of a study or a sweep."""

    done: int
    blocks: list[PyTree]
    remarks: Remarks

    def content(self) -> dict[str, PyTree]:
        """What to save. Its "rows" hold the "x" at which runs ended."""
        ...

    def restore(
        self, saved: dict[str, PyTree], version: int, network: AbstractNetwork, start: PyTree, /
    ) -> None: ...


class Checkpoint:
    """`asked` has the settings as the user gave them, with None for each that was left out."""

    kind, version = "checkpoint", 5

    def __init__(
        self,
        path: FilePath | None,
        network: AbstractNetwork,
        source: Starts,
        settings: Settings,
        asked: dict[str, PyTree],
    ) -> None:
        self.path, self.network, self.source, self.settings = path, network, source, settings
        self._due = 0.0
        # A function that cannot be traced gets its own message, and not that of a probe.
        jax.eval_shape(lambda x0: first_state(network, x0), source.example)
        self.points = _identity.start_points(network, source.block(0))
        x = variables(network, source.example)
        self.identity: dict[str, PyTree] = dict(
            problem=_identity.problem_facts(network.problem, x),
            network=_identity.fields(network, "network"),
            solver=_identity.fields(settings.solver, "solver"),
            asked=asked,
            used=numeric_settings(settings),
            starts=_identity.starts_identity(source),
        )

    def open(self, totals: Resumable) -> Settings:
        """Fill `totals` from the file, if it exists. Returns the settings to go on with."""
        if self.path is not None and Path(self.path).exists():
            self._resume(self.path, totals)
        elif self.path is not None and not Path(self.path).resolve().parent.is_dir():
            raise FileNotFoundError(f"Cannot write {self.path}: its folder does not exist.")
        if jax.process_count() > 1:
            self._check_hosts(totals.done)
        return self.settings

    def save_if_due(self, totals: Resumable, last: bool) -> None:
        if (begin := time.monotonic()) >= self._due or last:
            self.save(totals)
            # So that writing takes at most a tenth of the time.
            self._due = begin + 10 * (time.monotonic() - begin)

    def save(self, totals: Resumable) -> None:
        if self.path is None or jax.process_index() != 0:
            return
        content = totals.content()
        if "values" not in self.identity:
            # Another function may agree with this one at every start, and differ where they end.
            ends = flatten_rows(_identity.evenly_spaced_rows(content["rows"]["x"]))
            points = np.concatenate([self.points, ends])
            self.identity |= dict(points=points, values=self._values(points)[0])
        _archive.write(self.path, self.kind, self.version, content | dict(identity=self.identity))

    def _values(self, points: np.ndarray) -> tuple[_identity.Tables, _identity.Tables]:
        return _identity.user_values(self.network, self.source.example, points)

    def _resume(self, path: FilePath, totals: Resumable) -> None:
        saved, version = _archive.read(path, self.kind, self.version)
        if first_format := (self.kind, version) == (Checkpoint.kind, 1):
            asked, solver = self.identity["asked"], self.settings.solver
            used = _checkpoint_v1.numeric_settings(asked)
            starts = self.source.whole_or_first()
            part = _checkpoint_v1.difference(saved, original(self.network), asked, solver, starts)
        else:
            used, part = saved["identity"]["used"], self._difference(saved["identity"])
        if part is None:
            # Our defaults may have changed, and every start of a study must have the same ones.
            kinds = {name: np.asarray(getattr(self.settings, name)).dtype for name in _NUMERIC}
            kept = {n: v if v is None else np.asarray(v, kinds[n]) for n, v in used.items()}
            self.settings, self.identity["used"] = replace(self.settings, **kept), used
            totals.restore(saved, version, self.network, self.source.example)
            if first_format and not _checkpoint_v1.rows_fit(
                totals.blocks[0], self.network, self.settings
            ):
                part = "problem or network"
        if part is not None:
            raise ValueError(
                f"The checkpoint {path} is from a study with a different {part}. "
                "It was left as it is: delete it, or give another name."
            )
        if notes := totals.remarks.about_old_files():
            warnings.warn(f"Resuming {path}. {' '.join(notes)}", stacklevel=4)

    def _difference(self, saved: dict[str, PyTree]) -> str | None:
        """The part of the study that differs from the saved identity, if any."""
        now = self.identity
        # A default that is given explicitly asks for the same study.
        unchanged = {name for name in _NUMERIC if saved["used"][name] == now["used"][name]}
        asked = {name: value for name, value in now["asked"].items() if name not in unchanged}
        same_solver = _identity.same_facts(saved["solver"], now["solver"])
        if not (same_solver and _identity.same_facts(saved["asked"], asked)):
            return "setting"
        (exact, sample), (exact_now, sample_now) = saved["starts"], now["starts"]
        if exact != exact_now or not _identity.agree(sample, sample_now):
            return "set of starts"
        if not _identity.same_facts(saved["network"], now["network"]):
            return "network, gain or option"
        if not _identity.same_facts(saved["problem"], now["problem"]):
            return "problem"
        values, slack = self._values(saved["points"])
        same = values.keys() == saved["values"].keys() and all(
            _identity.agree(saved["values"][name], values[name], slack[name]) for name in values
        )
        return None if same else "problem or network"

    def _check_hosts(self, done: int) -> None:
        exact, sample = self.identity["starts"]
        values, slack = self._values(self.points)
        tables = [(sample, 0 * sample), *((values[name], slack[name]) for name in sorted(values))]
        facts = self.identity | dict(starts=exact, shapes=[table.shape for table, _ in tables])
        check_agreement(
            _identity.digest(repr(facts), done),
            "problem, settings, starts or checkpoint",
            [table for table in tables if table[0].size],
            lambda first, other: _identity.agree(first[0], *other),
        )
