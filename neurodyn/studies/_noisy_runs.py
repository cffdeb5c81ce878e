"""Noisy runs, and the floor that the noise puts under their error.

An error that has stopped falling may only be slow. So it counts as a floor only if the network
without its noise would have got well under it: from the start, and from where the noise left it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..batching import (
    Backend,
    bare,
    chunk_size,
    make_settings,
    map_rows,
    posed,
    state_size,
    take,
    users_part,
    vet_rows,
)
from ..integrate import (
    RUNNING,
    Followed,
    Observer,
    Outcome,
    Settings,
    Status,
    StepOptions,
    check_noisy_solver,
    check_optimality,
    first_state,
    follow,
    noisy_tolerances,
    position,
    step_tolerances,
    stepper_for,
)
from ..integrate import strides as strides_of
from ..networks import AbstractNetwork, unperturbed
from ..numerics import random_key
from ._one_start import measured
from ._record import Measured

# The error is read at the last 5 of 16 even times, which span the last quarter of the run.
_TIMES, _READ = 16, 5
_LATE = 1 - (_READ - 1) / _TIMES
# What is left of the transient may be this share of the floor, and so 1% of its square.
_FORGOTTEN = 0.1
# Keeps the noise apart from the starts, which may be drawn from the same key.
_STREAM = 2**31 - 1


class Noise(eqx.Module):
    """The key's bits, and how the noisy equation is stepped."""

    bits: Any
    rtol: Any
    atol: Any
    solver: Any
    max_steps: int = eqx.field(static=True)
    max_step: Any

    @staticmethod
    def of(key: Any, t1: Any, rtol: Any, atol: Any, solver: Any, settings: Settings) -> "Noise":
        if t1 is None:
            raise ValueError("A Noisy network never settles, so it needs a horizon: give t1.")
        check_noisy_solver(solver)
        bits = jax.random.bits(jax.random.fold_in(random_key(key), _STREAM), (2,), jnp.uint32)
        rtol, atol = step_tolerances(*noisy_tolerances(rtol, atol))
        limits = int(settings.max_steps), settings.max_step
        return Noise(np.asarray(bits), rtol, atol, solver, *limits)

    def facts(self) -> dict[str, Any]:
        """What a checkpoint must agree on."""
        return dict(noise=self.bits.tolist(), noisy_solver=type(self.solver).__name__)

    def path(
        self, network: AbstractNetwork, x0: PyTree, t1: Array, times: int, index: Array
    ) -> Followed:
        """The path of the start with this position. It does not depend on any other start."""
        key = jax.random.fold_in(jax.random.wrap_key_data(self.bits, impl="threefry2x32"), index)
        steps = StepOptions(self.rtol, self.atol, self.solver, self.max_steps, self.max_step)
        return follow(network, x0, t1, times, steps, key)


class Floor(NamedTuple):
    level: Any
    """The root mean square of the KKT error, over the last quarter."""
    worst: Any
    calm: Any
    """The errors without the noise, after three quarters: from the start, and from the end."""
    undone: Any
    """The second of those, as a share of the way from the end."""
    distance: Any
    """From the last x to where it would come to rest if the noise stopped."""


def _wander(network: AbstractNetwork, noise: Noise, t1: Array, row: tuple) -> Followed:
    path = noise.path(*posed(network, row[0]), t1, _TIMES, row[1])
    return path._replace(states=take(path.states, slice(-_READ, None)))


def calmly(network: AbstractNetwork, settings: Settings, state: PyTree, t0: Any, t1: Any) -> PyTree:
    """Where the network goes without its noise and disturbances, or NaN if it fails."""
    network, settings = unperturbed(network), replace(settings, t1=t1)
    stepper = stepper_for(network, state, settings)
    stride = strides_of(network, settings, stepper, Observer(), 1)
    p = jax.lax.while_loop(
        lambda p: p.status == RUNNING, lambda p: stride((p, None))[0], stepper.start(t=t0)
    )
    return stepper.flow.state(jnp.where(p.status == Status.UNFINISHED, p.y, jnp.nan))


def _appraise(network: AbstractNetwork, settings: Settings, row: tuple) -> tuple[Measured, Floor]:
    (network, x0), path, t1 = posed(network, row[0]), row[1], settings.t1
    network, both = unperturbed(network), lambda *parts: jnp.stack(parts)
    first = first_state(network, x0)[0]
    begins, origin = jnp.stack([0 * t1, path.t]), position(network, first)
    rests = jax.lax.map(
        lambda pair: calmly(network, settings, pair[1], pair[0], pair[0] + _LATE * t1),
        (begins, jax.tree.map(both, first, path.last)),
    )
    join = lambda rest, read, last: jnp.concatenate([rest, read[:-1], last[None]])
    late = t1 * jnp.arange(_TIMES - _READ + 1, _TIMES) / _TIMES
    # The second rest is judged twice, since a start at the answer gives no length of its own.
    twice = np.array([1, 0, 1])
    reports = jax.lax.map(
        lambda row: check_optimality(network, row[0], row[1], row[2], settings.tol),
        (
            jnp.concatenate([begins[twice] + _LATE * t1, late, path.t[None]]),
            jax.tree.map(join, take(rests, twice), path.states, path.last),
            jnp.stack([position(network, path.last), *[origin] * (2 + _READ)]),
        ),
    )
    undone, calm, errors = reports.error[0], reports.error[1:3], reports.error[3:]
    gap = jnp.linalg.norm(position(network, path.last) - position(network, take(rests, 1)))
    gap = gap * (jnp.nan if network.problem.time_varying else 1)
    floor = Floor(jnp.sqrt(jnp.mean(errors**2)), jnp.max(errors), calm, undone, gap)
    end = Outcome(path.t, path.last, take(reports, -1), path.status, path.steps, None)
    return measured(network, end, settings), floor


def run_noisily(
    network: AbstractNetwork,
    settings: Settings,
    noise: Any,
    rows: tuple[PyTree, np.ndarray],
    advance: Any,
    total: int,
) -> Measured:
    """`rows` has the starts, and the position of each among all. A `Backend` must be in use."""
    backend, starts = Backend.current(), rows[0]
    backend.lacks("noise")
    states = state_size(network, take(bare(starts), (0, ...)))
    chunk = chunk_size(total, states, dense=not network.matrix_free)
    paths = map_rows(_wander, (network, noise, settings.t1), rows, chunk, advance, main=True)
    calm = make_settings(settings.t1, settings.tol, None, None, max_step=settings.max_step)
    most = np.maximum(calm.max_steps, settings.max_steps)
    calm = replace(calm, spread=settings.spread, max_steps=most)
    with Backend(backend.asked).in_use():
        vet_rows(users_part, (network, None), starts)
        runs, floor = map_rows(_appraise, (network, calm), (starts, paths), chunk)
    return runs._replace(floor=floor)


def with_floors(runs: Measured, tol: Any, groups: int = 1) -> Measured:
    """The runs with their statuses, and with NaN for each floor that was not reached.

    The runs are `groups` equal sets, each of one network.
    """
    floor, finished = runs.floor, runs.status == Status.FINISHED
    # One run's level is itself random, and to judge by it alone would keep the high ones.
    levels = np.where(finished, floor.level, 0).reshape(groups, -1)
    usual = np.repeat(np.median(levels, 1), levels.shape[1])
    first, second = (floor.calm <= _FORGOTTEN * np.fmax(floor.level, usual)[:, None]).T
    reached = finished & first & (second | (floor.undone <= _FORGOTTEN))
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
