"""What a study works out only when it is asked, by running its starts again."""

from dataclasses import dataclass, replace

import numpy as np

from ..batching import Backend, block_size, state_size, take
from ..drivers import announcing
from ..integrate import Settings, Status, step_budget
from ..networks import AbstractNetwork
from ._noisy_runs import Noise
from ._plot_data import MANY_STATES, Portrait, contours, trace
from ._rows import Rows
from ._settling import MAY_SETTLE
from ._timed_start import time_starts

# Resolving the tail of the decay takes up to this many times the steps that the study took.
_MORE_STEPS = 4


@dataclass
class Rerun:
    network: AbstractNetwork
    """The snapshot that ran, which later changes to the user's data do not reach."""
    settings: Settings
    noise: Noise | None
    backend: str
    small: bool

    def _backend(self) -> Backend:
        return Backend("auto" if self.backend == "native" else self.backend, self.small)

    def portrait(self, rows: Rows, attractors: int) -> Portrait | None:
        with announcing(), self._backend().in_use():
            return _portrait(self.network, self.noise, rows, attractors, self.settings)

    def settling_times(self, rows: Rows) -> np.ndarray:
        # The user's own error may settle where the KKT error does not.
        ended = Status.SOLVED if self.settings.error is None else MAY_SETTLE
        chosen, times = np.flatnonzero(np.isin(rows.status, ended)), np.full_like(rows.time, np.nan)
        if self.noise is not None or not chosen.size:
            return times
        most = step_budget(_MORE_STEPS * int(self.settings.max_steps))
        settings, size = replace(self.settings, max_steps=most), block_size(rows.starts)
        with announcing(), self._backend().in_use():
            for block in np.split(chosen, range(size, chosen.size, size)):
                starts = take(rows.starts, block)
                runs = time_starts(self.network, settings, starts, None, len(times))
                times[block] = runs.settling_time
        return times


def _portrait(
    network: AbstractNetwork, noise: Noise | None, rows: Rows, attractors: int, settings: Settings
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
    traces = trace(network, noise, traced, slow, states, settings)
    if states > MANY_STATES:
        return Portrait(chosen, traces, None)
    at = traces.x[0, -1]
    plane = contours(
        network, take(rows.starts, (chosen[0], ...)), traces.x.reshape(-1, at.size), at
    )
    return Portrait(chosen, traces, plane)
