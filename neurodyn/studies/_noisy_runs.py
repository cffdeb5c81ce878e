"""Noisy runs, and the floor that the noise puts under their error.

An error that has stopped falling may only be falling slowly. So it counts as a floor only if the
drift alone would take the error well under it, both from the start and from the noisy end point.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry_prng_impl
from jaxtyping import Array, PyTree

from .._types import Real, Seed
from ..batching import (
    MOST_NATIVE,
    Backend,
    RunRecord,
    chunk_size,
    make_settings,
    map_rows,
    network_and_start,
    state_size,
    take,
    users_part,
    verify_gpu_runs,
    verify_kernel,
    without_parameters,
)
from ..integrate import (
    AtFinalTime,
    Flow,
    LastCells,
    NoisyPath,
    Outcome,
    Settings,
    Status,
    StepOptions,
    check_noisy_solver,
    check_optimality,
    first_state,
    noisy_path,
    noisy_tolerances,
    position,
    run,
    step_tolerances,
    stepper_for,
)
from ..networks import AbstractNetwork, unperturbed
from ..numerics import random_key
from ._one_start import measured

# The error is sampled at these fractions of the horizon: five times, over the last quarter.
_SAMPLED = np.arange(12, 17) / 16
# What is left of the transient may be this fraction of the floor, and so 1% of its square.
_TRANSIENT = 0.1
# Folded into the key, to keep the noise apart from starts that are drawn from the same key.
_STREAM = 2**31 - 1


class Noise(eqx.Module):
    """The key's bits, and how the noisy equation is stepped."""

    bits: np.ndarray
    rtol: Real
    atol: Real
    solver: diffrax.AbstractSolver | None
    max_steps: int = eqx.field(static=True)
    max_step: Real | None

    @staticmethod
    def of(
        key: Seed | None,
        rtol: Real | None,
        atol: Real | None,
        solver: diffrax.AbstractSolver | None,
        settings: Settings,
    ) -> "Noise":
        if settings.t1 is None:
            raise ValueError("A Noisy network never settles, so it needs a horizon: give t1.")
        check_noisy_solver(solver)
        bits = jax.random.bits(jax.random.fold_in(random_key(key), _STREAM), (2,), jnp.uint32)
        rtol, atol = step_tolerances(*noisy_tolerances(rtol, atol))
        return Noise(
            np.asarray(bits), rtol, atol, solver, int(settings.max_steps), settings.max_step
        )

    def facts(self) -> dict[str, object]:
        """What a checkpoint must agree on."""
        return dict(noise=self.bits.tolist(), noisy_solver=type(self.solver).__name__)

    def path(
        self, network: AbstractNetwork, x0: PyTree, ts: Array | LastCells, index: Array
    ) -> NoisyPath:
        """The path of the start with this index. It does not depend on any other start."""
        key_data = threefry_prng_impl.fold_in(jnp.asarray(self.bits), index)
        options = StepOptions(self.rtol, self.atol, self.solver, self.max_steps, self.max_step)
        return noisy_path(network, x0, ts, options, key_data)


class Floor(NamedTuple):
    level: Array
    """The root mean square of the KKT error, over the last quarter of the run."""
    worst: Array
    """Its largest sample."""
    drift_errors: Array
    """The errors after three quarters of the horizon with no noise: from the start, and from the
    end."""
    drift_ratio: Array
    """The second of those, scaled by the distance from the end and not from the start."""
    distance: Array
    """From the last x to where it would come to rest if the noise stopped."""


def _noisy_start(network: AbstractNetwork, drift: Settings, noise: Noise, row: tuple) -> RunRecord:
    """`row` has a start and its index. `drift` is for the runs without noise."""
    (network, x0), t1 = network_and_start(network, row[0]), jnp.asarray(drift.t1)
    path = noise.path(network, x0, LastCells(t1, len(_SAMPLED)), row[1])
    return _measure_floor(network, drift, x0, path)


def integrate_drift(
    network: AbstractNetwork, settings: Settings, state: PyTree, t0: Array, t1: Array
) -> PyTree:
    """Where the network goes without its noise and disturbances, or NaN if it fails."""
    flow = Flow(network := unperturbed(network), state)
    stepper = stepper_for(network, flow, replace(settings, t1=t1))
    end = run(flow, stepper, AtFinalTime(t1), first=stepper.init(flow, t0)).last
    return flow.state(jnp.where(end.status == Status.UNFINISHED, end.y, jnp.nan))


def _measure_floor(
    network: AbstractNetwork, settings: Settings, x0: PyTree, path: NoisyPath
) -> RunRecord:
    t1 = jnp.asarray(settings.t1)
    network, duration = unperturbed(network), float(_SAMPLED[0]) * t1
    first = first_state(network, x0)[0]
    t0s, origin = jnp.stack([0 * t1, path.t]), position(network, first)
    drifted = jax.lax.map(
        lambda pair: integrate_drift(network, settings, pair[1], pair[0], pair[0] + duration),
        (t0s, jax.tree.map(lambda *both: jnp.stack(both), first, path.last)),
    )
    # All the states go through one loop, so that the test is compiled once. The drift from the end
    # is tested from two origins, since a start at the answer gives no scale of its own.
    order, last_x = np.array([1, 0, 1]), position(network, path.last)
    join = lambda drifted, sampled, last: jnp.concatenate([drifted, sampled[:-1], last[None]])
    sampled = t1 * _SAMPLED[:-1].astype(t1.dtype)
    reports = jax.lax.map(
        lambda row: check_optimality(network, row[0], row[1], row[2], settings.tol),
        (
            jnp.concatenate([t0s[order] + duration, sampled, path.t[None]]),
            jax.tree.map(join, take(drifted, order), path.states, path.last),
            jnp.stack([last_x, *[origin] * (2 + len(_SAMPLED))]),
        ),
    )
    errors, distance = (
        reports.error[3:],
        jnp.linalg.norm(last_x - position(network, take(drifted, 1))),
    )
    floor = Floor(
        level=jnp.sqrt(jnp.mean(errors**2)),
        worst=jnp.max(errors),
        drift_errors=reports.error[1:3],
        drift_ratio=reports.error[0],
        distance=distance * (jnp.nan if network.problem.time_varying else 1),
    )
    end = Outcome(path.t, path.last, take(reports, -1), path.status, path.steps)
    return measured(network, end, settings)._replace(floor=floor)


def run_noisily(
    network: AbstractNetwork,
    settings: Settings,
    noise: Noise,
    rows: tuple[PyTree, np.ndarray],
    advance: Callable[[int], object] | None,
    total: int,
) -> RunRecord:
    """`rows` has the starts, and the index of each among all. A `Backend` must be in use."""
    starts = rows[0]
    if isinstance(noise.solver, diffrax.AbstractSRK):
        Backend.current().unsupported(f"the solver {type(noise.solver).__name__}")
    states = state_size(network, take(without_parameters(starts), (0, ...)))
    if network.matrix_free and states > MOST_NATIVE:
        Backend.current().unsupported(f"over {MOST_NATIVE:,} states")
    chunk = chunk_size(total, states, dense=not network.matrix_free)
    drift = make_settings(settings.t1, settings.tol, None, None, max_step=settings.max_step)
    most = np.maximum(drift.max_steps, settings.max_steps)
    drift = replace(drift, spread=settings.spread, max_steps=most, error=settings.error)
    verify_kernel(users_part, (network, None, settings.error), starts)
    verify_gpu_runs(_noisy_start, network, drift, noise, *rows)
    return map_rows(_noisy_start, (network, drift, noise), rows, chunk, advance, main=True)


def with_floors(runs: RunRecord, tol: Real, groups: int = 1) -> RunRecord:
    """The runs with their statuses, and with NaN for each floor that was not reached.

    The runs are `groups` equal sets, each of one network.
    """
    floor, finished = runs.floor, runs.status == Status.FINISHED
    # One run's level is itself random, and to judge by it alone would keep the high ones.
    levels = np.where(finished, floor.level, 0).reshape(groups, -1)
    usual = np.repeat(np.median(levels, 1), levels.shape[1])
    first, second = (floor.drift_errors <= _TRANSIENT * np.fmax(floor.level, usual)[:, None]).T
    reached = finished & first & (second | (floor.drift_ratio <= _TRANSIENT))
    # A random walk is sometimes near its start, but most are not.
    most = 2 * reached.reshape(groups, -1).sum(1) >= finished.reshape(groups, -1).sum(1)
    reached &= np.repeat(most, levels.shape[1])
    status = np.select(
        [~finished, floor.worst <= tol, ~np.isfinite(floor.level), reached],
        [runs.status, Status.SOLVED, Status.NOT_FINITE, Status.NOISE_FLOOR],
        Status.NO_FLOOR,
    ).astype(np.int8)
    known = lambda values: np.where(reached & np.isfinite(floor.level), values, np.nan)
    floor = floor._replace(level=known(floor.level), distance=known(floor.distance))
    return runs._replace(status=status, floor=floor)
