"""The options that a study and a sweep share: as they were given, and as they are used."""

from typing import Any, NamedTuple

import numpy as np

from ..batching import Starts, make_settings
from ..integrate import MAX_STEPS, Settings
from ..networks import AbstractNetwork, gains_of, is_noisy, network_name
from ._noisy_runs import Noise
from .saved import numbers


class Request(NamedTuple):
    t1: Any
    tol: Any
    rtol: Any
    atol: Any
    max_steps: int
    solver: Any
    max_step: Any

    def resolve(
        self, network: AbstractNetwork, starts: Any, count: Any, key: Any
    ) -> tuple[Starts, Settings, Noise | None]:
        if not is_noisy(network):
            return Starts(starts, count, key, network.problem), make_settings(*self), None
        source = Starts(starts, count, key if callable(starts) else None, network.problem)
        settings = make_settings(*self._replace(solver=None))
        return source, settings, Noise.of(key, self.t1, self.rtol, self.atol, self.solver, settings)

    def asked(self, settings: Settings, noise: Noise | None) -> dict[str, Any]:
        """For a checkpoint: each number that was given, and None for each that was left out."""
        passed = (*self[:4], None if self.max_steps == MAX_STEPS else self.max_steps)
        asked = {
            name: None if value is None else number
            for value, (name, number) in zip(passed, numbers(settings).items(), strict=True)
        }
        asked |= dict(max_step=_longest(settings))
        return asked | ({} if noise is None else noise.facts())


def _longest(settings: Settings) -> float | None:
    """`max_step` as a saved file can hold it, which is finite."""
    given = settings.max_step
    return None if given is None else min(float(given), float(np.finfo(np.float64).max))


def describe(network: AbstractNetwork, settings: Settings, noise: Noise | None) -> dict[str, Any]:
    gains = {name: np.asarray(value).tolist() for name, value in gains_of(network).items()}
    solver = settings.solver if noise is None else noise.solver
    solver = None if solver is None else type(solver).__name__
    facts = dict(network=network_name(network), gains=gains, **numbers(settings), solver=solver)
    facts |= {} if settings.max_step is None else dict(max_step=_longest(settings))
    if noise is None:
        return facts
    return facts | dict(noise=noise.bits.tolist(), rtol=float(noise.rtol), atol=float(noise.atol))
