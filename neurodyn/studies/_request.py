"""The options that a study and a sweep share: as they were given, and as they are used."""

from dataclasses import replace
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._types import Real, Seed
from ..batching import Starts, make_settings, take
from ..integrate import MAX_STEPS, ErrorFunction, Settings, current_error, user_error, variables
from ..networks import AbstractNetwork, gains_of, is_noisy, is_system, network_name
from ..numerics import by_precision
from ._noisy_runs import Noise
from .saved import numeric_settings


class Request(NamedTuple):
    t1: Real | None
    tol: Real | None
    rtol: Real | None
    atol: Real | None
    max_steps: int
    solver: diffrax.AbstractSolver | None
    max_step: Real | None
    error: ErrorFunction | None

    def resolve(
        self, network: AbstractNetwork, starts: PyTree, count: int | None, key: Seed | None
    ) -> tuple[Starts, Settings, Noise | None]:
        noisy = is_noisy(network)
        # With noise the key has a use even if the starts are given, and the solver is for the
        # noise.
        source = Starts(
            starts, count, key if callable(starts) or not noisy else None, network.problem
        )
        solver = None if noisy else self.solver
        settings = make_settings(
            self.t1, self.tol, self.rtol, self.atol, self.max_steps, solver, self.max_step
        )
        settings = replace(settings, error=current_error(self.error, network, source.example))
        noise = Noise.of(key, self.rtol, self.atol, self.solver, settings) if noisy else None
        return source, settings, noise

    def asked(
        self, network: AbstractNetwork, source: Starts, settings: Settings, noise: Noise | None
    ) -> dict[str, object]:
        """For a checkpoint: each number that was given, and None for each that was left out."""
        given = self._asdict() | ({"max_steps": None} if self.max_steps == MAX_STEPS else {})
        asked = {
            name: None if given[name] is None else n
            for name, n in numeric_settings(settings).items()
        }
        asked |= dict(max_step=_longest(settings), error=_error_values(network, source, settings))
        return asked | ({} if noise is None else noise.facts())


def _error_values(network: AbstractNetwork, source: Starts, settings: Settings) -> list[str] | None:
    """The user's error at a few starts, to fewer digits than other hardware would change."""
    if (error := settings.error) is None:
        return None
    at = lambda x0: user_error(error, jnp.asarray(0.37), variables(network, x0))
    values = np.asarray(jax.vmap(at)(take(source.block(0), slice(8))))
    return [f"{value:.{by_precision(8, 2)}e}" for value in values]


def _longest(settings: Settings) -> float | None:
    """`max_step` as a saved file can hold it, which is finite."""
    given = settings.max_step
    return None if given is None else min(float(given), float(np.finfo(np.float64).max))


def describe(
    network: AbstractNetwork, settings: Settings, noise: Noise | None
) -> dict[str, object]:
    gains = {name: np.asarray(value).tolist() for name, value in gains_of(network).items()}
    solver = settings.solver if noise is None else noise.solver
    solver = None if solver is None else type(solver).__name__
    facts: dict[str, object] = dict(
        network=network_name(network), gains=gains, **numeric_settings(settings), solver=solver
    )
    facts |= {} if settings.max_step is None else dict(max_step=_longest(settings))
    facts |= {} if settings.error is None else dict(own_error=True)
    facts |= dict(system=True) if is_system(network) else {}
    if noise is None:
        return facts
    return facts | dict(noise=noise.bits.tolist(), rtol=float(noise.rtol), atol=float(noise.atol))
