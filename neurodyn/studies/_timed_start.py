"""The program for one start of a sweep or a comparison: its settling time, effort and rate."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._types import Real
from ..batching import RunRecord, count_rows, network_and_start, record_of, run_starts
from ..integrate import (
    AbstractStepper,
    Flow,
    Observer,
    Settings,
    Status,
    Stride,
    first_state,
    run_network,
)
from ..networks import AbstractNetwork
from ._growing_runs import growth_observer
from ._one_start import rate_observer
from ._settling import SettlingObserver, has_settled, settling_times
from .rates import fit_rate


class Timing(eqx.Module):
    """What a timed run measures."""

    level: Real
    """The error whose last crossing is the settling time."""
    fine: np.ndarray
    """Whether the steps resolve the tail of the decay. If not, they are the fewest that
    converge."""
    history: bool = eqx.field(static=True, default=False)
    """Whether to keep the error after every stride."""


class _Optional(Observer):
    """Another observer, whose requests count only if `heeded`."""

    def __init__(self, observer: Observer, heeded: np.ndarray) -> None:
        self.observer, self.heeded = observer, heeded

    def init(self) -> PyTree:
        return self.observer.init()

    def update(self, memory: PyTree, stride: Stride) -> PyTree:
        return self.observer.update(memory, stride)

    def tolerance(self, memory: PyTree) -> Array | None:
        asked = self.observer.tolerance(memory)
        return None if asked is None else jnp.where(self.heeded, asked, jnp.inf)

    def wants_more(self, memory: PyTree) -> Array:
        return jnp.logical_and(self.observer.wants_more(memory), self.heeded)

    def finish(self, memory: PyTree) -> PyTree:
        return self.observer.finish(memory)


def time_start(
    network: AbstractNetwork, settings: Settings, timing: Timing, row: PyTree
) -> RunRecord:
    network, x0 = network_and_start(network, row)
    state, refused = first_state(network, x0)

    def observe(flow: Flow, stepper: AbstractStepper) -> tuple[Observer, ...]:
        settling = SettlingObserver(
            network, flow, stepper.explicit, settings, timing.level, timing.history
        )
        rate = _Optional(rate_observer(network, flow, stepper, settings), timing.fine)
        return rate, settling, growth_observer(network, flow)

    end = run_network(network, state, refused, settings, observe, effort=True)
    reading, crossing, growth = end.observations
    rate, tail = fit_rate(reading, end.status == Status.SOLVED)
    cut = (end.status == Status.SOLVED) & crossing.unconfirmed & (end.steps >= settings.max_steps)
    end = end._replace(status=jnp.where(cut, Status.MAX_STEPS, end.status))
    record = record_of(network, end, settings)
    return record._replace(rate=rate, tail=tail, crossing=crossing, growth=growth)


def time_starts(
    network: AbstractNetwork,
    settings: Settings,
    starts: PyTree,
    advance: Callable[[int], object] | None = None,
    total: int | None = None,
) -> RunRecord:
    """The runs, with their settling times. A `Backend` must be in use."""
    total, timing = total or count_rows(starts), Timing(settings.tol, fine=np.array(True))
    runs = run_starts(time_start, network, settings, timing, starts, advance, total)
    settled = has_settled(runs, settings.tol)
    times = settling_times(network, settings, starts, runs, settled, settings.tol, total)
    return runs._replace(settling_time=times)
