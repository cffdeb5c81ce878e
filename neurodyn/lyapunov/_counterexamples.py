"""Hunting for counterexamples to a Lyapunov claim, by gradient ascent."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from ..batching import chunk_size, map_rows, take
from ..integrate import find_equilibrium
from ..numerics import by_precision, dot, select
from ._region import Region
from ._report import LyapunovReport, with_findings

_CLIMBERS, _STEPS, _DEEPEST = 64, 300, 8
# The place of −V among the heights.
_LOWEST = 3
# Adam's steps shrink from a thirtieth of the box, and its short memory lets it turn at a ridge.
_FIRST_STEP, _SHRINKS_TO, _MEMORY = 0.03, 0.003, (0.7, 0.9)
# Each stands for zero. They must be tiny, since the slopes that lead anywhere may be faint.
_NO_SPEED, _NO_SLOPE = (1e-60, 1e-15), (1e-100, 1e-18)
# V must be lower by this share of its size, since the equilibrium is found only so well.
_LOWER = (1e-6, 1e-3)


def _heights(region: Region, point: Array) -> Array:
    """What the climbers maximise: dV/dt in three units, and −V.

    dV/dt alone leads to the equilibrium, where it is zero. Dividing by the speed removes that pull,
    so that a faint trace of a rising region is enough to follow.
    """
    t, state = region.locate(point)
    drift, slope, field = region.energy.parts(t, state)
    change, tiny = drift + dot(slope, field), by_precision(*_NO_SPEED)
    speed, steepness = dot(field, field) + tiny, dot(slope, slope) + tiny
    cosine = change / (jnp.sqrt(speed) * jnp.sqrt(steepness))
    return jnp.stack([change, cosine, change / speed, -region.energy.value(t, state)])


def _climb(region: Region, row: tuple[Array, Array]) -> tuple[Array, Array]:
    """The most suspect point on the way, and the last."""
    point, which = row
    adam = optax.adam(
        optax.exponential_decay(_FIRST_STEP, _STEPS, _SHRINKS_TO),
        *_MEMORY,
        by_precision(*_NO_SLOPE),
    )

    def step(_: int, carry: tuple) -> tuple:
        point, memory, worst, found = carry
        change, applies, suspect = region.energy.glance(*region.locate(point))[:3]
        worst, found = select(applies & suspect & (change > worst), (change, point), (worst, found))
        slope = jax.grad(lambda point: -_heights(region, point)[which])(point)
        update, memory = adam.update(jnp.where(jnp.isfinite(slope), slope, 0), memory)
        return jnp.clip(point + update, 0, 1), memory, worst, found

    start = (point, adam.init(point), jnp.array(-jnp.inf), point)
    last, _, _, found = jax.lax.fori_loop(0, _STEPS, step, start)
    return found, last


def _undercut(region: Region, point: Array) -> tuple:
    """How far V at a state lies under V at the equilibrium that the state itself reaches."""
    state, zero = region.locate(point)[1], jnp.zeros(())
    limit, error, t = find_equilibrium(region.network, state)
    energy = region.energy.about(limit, error)
    here, there = (
        energy.value(zero, state),
        jnp.fmin(energy.value(zero, limit), energy.value(t, limit)),
    )
    slope = ravel_pytree(jax.grad(energy.value, 1)(zero, state))[0]
    allowance = by_precision(*_LOWER) * (jnp.abs(here) + jnp.abs(there) + jnp.sum(jnp.abs(slope)))
    fair = jnp.isfinite(error) & energy.applies(zero, state) & energy.applies(t, limit)
    return jnp.where(fair & (there - here > allowance + error), there - here, 0), state


def hunt(region: Region, samples: np.ndarray, report: LyapunovReport) -> LyapunovReport:
    chunk = lambda rows: chunk_size(rows, 3 * region.size)
    heights = np.nan_to_num(
        map_rows(_heights, (region,), samples, chunk(len(samples))), nan=-np.inf
    )
    # Half begin at the highest samples. The rest are spread, in case those share one dead end.
    half = min(_CLIMBERS // 2, len(samples))
    rows = np.concatenate([np.r_[np.argsort(-column)[:half], :half] for column in heights.T])
    which = np.repeat(np.arange(heights.shape[1], dtype=np.int32), 2 * half)
    found, last = map_rows(_climb, (region,), (samples[rows], which), chunk(len(rows)))
    findings = region.check(np.concatenate([found, last]), chunk(len(samples)))
    report = with_findings(report, findings, region.claim.rate is not None)

    network = region.network
    fitted = (
        region.claim.candidate is None
        and network.along(take(findings.state, slice(1))) is not network
    )
    if report.counterexample is not None or fitted or network.problem.time_varying:
        return report
    low = last[which == _LOWEST][:: max(1, 2 * half // _DEEPEST)]
    gaps, states = map_rows(_undercut, (region,), low, chunk(len(low)))
    if gaps.max() > 0:
        failure = f"V is not least at the equilibrium, but lower by {gaps.max():.3g}"
        return replace(
            report, counterexample=take(states, gaps.argmax()), time=0.0, failure=failure
        )
    return report
