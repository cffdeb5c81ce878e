"""Falsification: a search of the sampling box for a state at which V is no Lyapunov function.

Multistart projected gradient ascent, with Adam (Kingma and Ba, 2015), maximises three scalings of
V̇, and minimises V. The first three look for V̇ > 0. The last looks for a state at which V is lower
than at the equilibrium that this state converges to.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..batching import map_rows, take
from ..integrate import find_equilibrium
from ..numerics import by_precision, dot, select
from ._report import LyapunovReport, with_worst_cases
from ._sampling import SamplingBox

# The index of −V in `_objectives`.
_NEGATIVE_VALUE = 3


@dataclass(frozen=True)
class FalsificationOptions:
    """The settings of the ascent."""

    starts: int = 64
    """The number of starting points for each objective."""
    steps: int = 300
    """Adam's steps from each."""
    learning_rate: float = 0.03
    """The first learning rate, in sides of the box."""
    decay: float = 0.003
    """The last learning rate, as a fraction of the first."""
    betas: tuple[float, float] = (0.7, 0.9)
    """Adam's (β₁, β₂). They are low so that the iterates can follow a curved ridge."""
    adam_epsilon: tuple[float, float] = (1e-100, 1e-18)
    """Adam's ε (float64, float32). It is tiny, since a useful gradient may be too."""
    tiny_square: tuple[float, float] = (1e-60, 1e-15)
    """Added to ‖F‖² and ‖∇V‖² before dividing by them (float64, float32)."""
    minimisers: int = 8
    """This many minimisers of V are integrated to their equilibria."""
    value_tolerance: tuple[float, float] = (1e-6, 1e-3)
    """The relative tolerance on V(y*) − V(y), for the error in y* (float64, float32)."""


_OPTIONS = FalsificationOptions()


def _objectives(box: SamplingBox, point: Array) -> Array:
    """The functions that are maximised: V̇, V̇/(‖F‖‖∇V‖), V̇/‖F‖² and −V.

    Ascent on V̇ alone is attracted to the equilibrium, where V̇ = 0. The scaled forms are not.
    """
    t, state = box.locate(point)
    partial, gradient, field = box.energy.parts(t, state)
    derivative, tiny = partial + dot(gradient, field), by_precision(*_OPTIONS.tiny_square)
    field_square, gradient_square = dot(field, field) + tiny, dot(gradient, gradient) + tiny
    cosine = derivative / (jnp.sqrt(field_square) * jnp.sqrt(gradient_square))
    return jnp.stack([derivative, cosine, derivative / field_square, -box.energy.value(t, state)])


def _ascend(box: SamplingBox, row: tuple[Array, Array]) -> tuple[Array, Array]:
    """Maximise one objective. Returns the suspect iterate of largest V̇, and the last iterate."""
    point, objective = row
    adam = optax.adam(
        optax.exponential_decay(_OPTIONS.learning_rate, _OPTIONS.steps, _OPTIONS.decay),
        *_OPTIONS.betas,
        by_precision(*_OPTIONS.adam_epsilon),
    )

    def step(_: int, carry: PyTree) -> PyTree:
        point, adam_state, worst, found = carry
        now = box.energy.evaluate(*box.locate(point))
        worse = now.applies & now.suspect & (now.derivative > worst)
        worst, found = select(worse, (now.derivative, point), (worst, found))
        gradient = jax.grad(lambda point: -_objectives(box, point)[objective])(point)
        update, adam_state = adam.update(jnp.where(jnp.isfinite(gradient), gradient, 0), adam_state)
        return jnp.clip(point + update, 0, 1), adam_state, worst, found

    start = (point, adam.init(point), jnp.array(-jnp.inf), point)
    last, _, _, found = jax.lax.fori_loop(0, _OPTIONS.steps, step, start)
    return found, last


def _depth_below_equilibrium(box: SamplingBox, point: Array) -> tuple[Array, PyTree]:
    """V(y*) − V(y) where y converges to y*, or 0 if that is within tolerance; and y."""
    state, zero = box.locate(point)[1], jnp.zeros(())
    limit, error, t = find_equilibrium(box.network, state)
    energy = box.energy.about(limit, error)
    here = energy.value(zero, state)
    there = jnp.fmin(energy.value(zero, limit), energy.value(t, limit))
    gradient = ravel_pytree(jax.grad(energy.value, 1)(zero, state))[0]
    scale = jnp.abs(here) + jnp.abs(there) + jnp.sum(jnp.abs(gradient))
    allowance = by_precision(*_OPTIONS.value_tolerance) * scale
    comparable = jnp.isfinite(error) & energy.applies(zero, state) & energy.applies(t, limit)
    return jnp.where(comparable & (there - here > allowance + error), there - here, 0), state


def search_counterexamples(
    box: SamplingBox, samples: np.ndarray, report: LyapunovReport
) -> LyapunovReport:
    """Add to the report what ascent from the samples finds."""
    objectives = np.nan_to_num(
        map_rows(_objectives, (box,), samples, box.chunk(len(samples))), nan=-np.inf
    )
    # Half start at the best samples, and half at random ones, in case those share a local maximum.
    half = min(_OPTIONS.starts // 2, len(samples))
    rows = np.concatenate([np.r_[np.argsort(-column)[:half], :half] for column in objectives.T])
    objective = np.repeat(np.arange(objectives.shape[1], dtype=np.int32), 2 * half)
    found, last = map_rows(_ascend, (box,), (samples[rows], objective), box.chunk(len(rows)))
    cases = box.check(np.concatenate([found, last]), box.chunk(len(samples)))
    report = with_worst_cases(report, cases, box.condition.rate is not None)

    # Values of V at distant states do not compare if it has a fitted constant, or depends on t.
    network = box.network
    fitted = (
        box.condition.candidate is None
        and network.along(take(cases.state, slice(1))) is not network
    )
    if report.counterexample is not None or fitted or network.problem.time_varying:
        return report
    low = last[objective == _NEGATIVE_VALUE][:: max(1, 2 * half // _OPTIONS.minimisers)]
    gaps, states = map_rows(_depth_below_equilibrium, (box,), low, box.chunk(len(low)))
    if gaps.max() > 0:
        failure = f"V is not least at the equilibrium, but lower by {gaps.max():.3g}"
        return replace(
            report, counterexample=take(states, gaps.argmax()), time=0.0, failure=failure
        )
    return report
