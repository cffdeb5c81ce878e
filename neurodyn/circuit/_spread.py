"""Many draws of a circuit's resistors, and the spread of its answer."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import numpy as np
from jaxtyping import PyTree

from .._text import Tabular, number
from .._types import Seed
from ..batching import flatten_rows, progress_bar
from ..integrate import simulate
from ..networks import AbstractNetwork
from ..numerics import cores, numpy_generator, whole
from ._board import OpAmp
from ._netlist import check_tolerance, design
from ._ngspice import run


@dataclass(frozen=True, repr=False, eq=False)
class Spread(Tabular):
    """The result of `circuit.spread`.

    Attributes:
        x: The flattened x at t1, with a row for each draw; NaN where ngspice failed.
        ideal: The network's own x at t1.
        tolerance: The most by which a resistor was off, as a share.
        form: The form of the circuit.
        netlists: Each draw's text, for `run`.
        messages: Why each draw failed, or "".
    """

    x: np.ndarray
    ideal: np.ndarray
    tolerance: float
    form: str
    netlists: list[str]
    messages: list[str]

    @property
    def success(self) -> np.ndarray:
        """Whether ngspice finished each draw."""
        return np.array([not message for message in self.messages])

    @property
    def mean(self) -> np.ndarray:
        """Of each variable, over the draws that finished."""
        return self.x[self.success].mean(0) if self.success.any() else np.nan * self.ideal

    @property
    def std(self) -> np.ndarray:
        """The standard deviation of each variable, likewise."""
        return (
            self.x[self.success].std(0, ddof=1) if self.success.sum() > 1 else np.nan * self.ideal
        )

    def _records(self) -> tuple:
        ends = np.fmin.reduce(self.x), np.fmax.reduce(self.x)
        columns = zip(self.ideal, self.mean, self.std, *ends, strict=True)
        rows = [[f"x{i + 1}", *own] for i, own in enumerate(columns)]
        return ["variable", "ideal", "mean", "std dev", "least", "most"], rows

    def _layout(self) -> tuple:
        head = (
            f"{self.success.sum()} of {len(self.x)} draws ran, with resistors within "
            f"{100 * self.tolerance:g}%, in the {self.form} form."
        )
        header, records = self._records()
        rows = [
            [name, *(number(v, 3 if k == 2 else 7) for k, v in enumerate(own))]
            for name, *own in records
        ]
        failures = list(dict.fromkeys(filter(None, self.messages)))[:3]
        return [head], ["", *header[1:]], rows, failures


def spread(
    network: AbstractNetwork,
    x0: PyTree,
    t1: float,
    draws: int = 100,
    tolerance: float = 0.01,
    key: Seed | None = None,
    *,
    form: str | None = None,
    opamp: OpAmp | None = None,
    scale: bool = True,
    timeout: float = 60.0,
    progress: bool | None = None,
) -> Spread:
    """Run a circuit in ngspice with many draws of its resistors, on every core.

    A failed draw gets a message, and raises nothing. The other arguments are those of `netlist`.

    Args:
        draws: How many. The first is the circuit that `netlist` gives for the same key.
        timeout: Seconds for each draw.
        progress: Show a bar. By default, only on a terminal.
    """
    draws, rng = whole(draws, "draws"), numpy_generator(key)
    check_tolerance(tolerance)
    plan = design(network, x0, t1, form, opamp, scale)
    netlists = [plan.text(tolerance, rng) for _ in range(draws)]
    with jax.enable_x64(True):
        ideal = flatten_rows(simulate(network, x0, [t1]).x)[0]

    def end(text: str) -> tuple[np.ndarray, str]:
        try:
            return run(text, timeout).x[-1], ""
        except RuntimeError as error:
            return np.nan * ideal, str(error)

    ends, pool = [], ThreadPoolExecutor(cores())
    try:
        with progress_bar(draws, " draws", progress) as bar:
            for result in pool.map(end, netlists):
                ends.append(result)
                bar.update()
    finally:
        pool.shutdown(cancel_futures=True)
    x, messages = zip(*ends, strict=True)
    return Spread(np.array(x), ideal, float(tolerance), plan.form, netlists, list(messages))
