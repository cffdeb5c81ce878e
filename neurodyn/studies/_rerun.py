"""What a study works out only when it is asked, by running its starts again."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..batching import Backend, block_size, state_size, take
from ..integrate import Settings, Status, step_budget
from ..networks import AbstractNetwork
from ._noisy_runs import Noise
from ._plot_data import MANY_STATES, Portrait, contours, trace
from ._timed_start import time_starts

# Steps that keep the tail true are more than a study without diagnostics took.
_MORE_STEPS = 4


@dataclass
class Rerun:
    network: AbstractNetwork
    """The snapshot that ran, which later changes to the user's data do not reach."""
    settings: Settings
    noise: Noise | None
    backend: str

    def _backend(self) -> Backend:
        return Backend("auto" if self.backend == "native" else self.backend)

    def portrait(self, rows: Any, attractors: int) -> Portrait | None:
        with self._backend().in_use():
            return _portrait(self.network, self.noise, rows, attractors, self.settings.max_step)

    def settling_times(self, rows: Any) -> np.ndarray:
        solved, times = (
            np.flatnonzero(rows.status == Status.SOLVED),
            np.full_like(rows.time, np.nan),
        )
        if self.noise is not None or not solved.size:
            return times
        most = step_budget(_MORE_STEPS * int(self.settings.max_steps))
        settings, size = replace(self.settings, max_steps=most), block_size(rows.starts)
        with self._backend().in_use():
            for block in np.split(solved, range(size, solved.size, size)):
                starts = take(rows.starts, block)
                runs = time_starts(self.network, settings, starts, None, len(times))
                times[block] = runs.settling_time
        return times


def _portrait(
    network: AbstractNetwork, noise: Any, rows: Any, attractors: int, max_step: Any
) -> Portrait | None:
    drawable = (rows.time > 0) & np.isfinite(rows.kkt_error) & (rows.status != Status.DIVERGED)
    labels = [*range(min(attractors, 6)), -1]
    groups = [np.flatnonzero(drawable & (rows.attractor == label)) for label in labels]
    groups = [group for group in groups if group.size]
    if not groups:
        return None
    states = state_size(network, take(rows.starts, (groups[0][0], ...)))
    most = 2 if states > MANY_STATES else max(2, 12 // len(groups))
    chosen = np.concatenate([group[:most] for group in groups])
    slow = bool(rows.steps[chosen].max() > 4_000)
    # A start that never settled ran to an absurd time.
    horizon = np.minimum(rows.time, rows.time[groups[0]].max())
    horizon = horizon if noise is None else np.full_like(horizon, rows.time.max())
    has_limit = np.isin(rows.status, (Status.SOLVED, Status.NOISE_FLOOR))
    has_limit &= not network.problem.time_varying
    traced = (*take((rows.starts, horizon, has_limit), chosen), chosen.astype(np.uint32))
    traces = trace(network, noise, traced, slow, states, max_step)
    if states > MANY_STATES:
        return Portrait(chosen, traces, None)
    at = traces.x[0, -1]
    plane = contours(
        network, take(rows.starts, (chosen[0], ...)), traces.x.reshape(-1, at.size), at
    )
    return Portrait(chosen, traces, plane)
