"""The observer that tests the decrease condition along one trajectory.

After each stride of the integrator it evaluates V̇, and compares V with its previous value. It keeps
only the worst case of each, which `_jumps.py` and `_report.py` examine afterwards.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..integrate import Flow, Observer, Stride
from ..numerics import float_type, select
from ._energy import Energy, Increment, WorstCase


class _EnergyMemory(NamedTuple):
    """States are held in the integrator's layout until `finish`."""

    case: WorstCase
    increment: Increment
    value: Array
    """V at the last observation, or NaN if the condition was not asserted there."""
    margin: Array
    """The network's margin at the last observation."""


class EnergyObserver(Observer):
    """Finds the `WorstCase` of a trajectory."""

    def __init__(self, energy: Energy, flow: Flow) -> None:
        self.energy, self.flow = energy, flow
        self._evaluate = jax.jit(lambda t, y: energy.evaluate(t, flow.state(y)))

    def init(self) -> _EnergyMemory:
        zero, count, y = jnp.zeros((), float_type()), jnp.zeros((), jnp.int32), self.flow.start
        memory = _EnergyMemory(
            case=WorstCase(
                worst=zero - jnp.inf,
                violated=jnp.array(False),
                t=zero,
                state=y,
                checked=count,
                skipped=count,
            ),
            increment=Increment(rise=zero, scale=zero, before=(zero, y), after=(zero, y)),
            value=zero + jnp.nan,
            margin=zero,
        )
        finite = jnp.abs(self.flow.field(zero, y)).sum() < jnp.inf
        return self._observe(memory, (zero, y), (zero, y), finite)

    def update(self, memory: _EnergyMemory, stride: Stride) -> _EnergyMemory:
        before, after = stride.before, stride.after
        return self._observe(memory, (before.t, before.y), (after.t, after.y), after.t > before.t)

    def _observe(
        self,
        memory: _EnergyMemory,
        before: tuple[Array, PyTree],
        after: tuple[Array, PyTree],
        is_new: Array,
    ) -> _EnergyMemory:
        (t, y), case, largest = after, memory.case, memory.increment
        now = self._evaluate(t, y)
        checked = is_new & now.applies
        # A suspect state outranks any other. Between two of one kind, the larger V̇ is kept.
        higher = (now.suspect == case.violated) & (now.derivative > case.worst)
        worse = (now.suspect & ~case.violated) | higher
        here = case._replace(worst=now.derivative, violated=now.suspect, t=t, state=y)
        case = select(checked & worse, here, case)._replace(
            checked=case.checked + checked, skipped=case.skipped + (is_new & ~now.applies)
        )

        difference = now.value - memory.value
        rise = difference - jnp.maximum(now.margin, memory.margin) * (t - before[0])
        scale = jnp.where(checked, jnp.fmax(largest.scale, jnp.abs(difference)), largest.scale)
        latest = Increment(rise=rise, scale=scale, before=before, after=after)
        return _EnergyMemory(
            case=case,
            increment=select(checked & (rise > largest.rise), latest, largest)._replace(
                scale=scale
            ),
            value=jnp.where(is_new, jnp.where(now.applies, now.value, jnp.nan), memory.value),
            margin=jnp.where(is_new, now.margin, memory.margin),
        )

    def finish(self, memory: _EnergyMemory) -> WorstCase:
        """The worst case, after the full test that was too costly to make at every stride."""
        case, increment = memory.case, memory.increment
        state = self.flow.state(case.state)
        violated = case.violated & self.energy.violated(case.t, state)
        before, after = ((t, self.flow.state(y)) for t, y in (increment.before, increment.after))
        increment = increment._replace(before=before, after=after)
        if (fitted := self.energy.along(before[1], after[1])) is not self.energy:
            rise = fitted.value(*after) - fitted.value(*before)
            increment = increment._replace(rise=jnp.minimum(rise, increment.rise))
        return case._replace(state=state, violated=violated, increment=increment)
