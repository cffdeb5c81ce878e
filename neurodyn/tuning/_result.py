"""The result of `tune`, and its summary."""

from dataclasses import dataclass, field
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._text import Tabular, number, point
from .._types import FilePath
from ..integrate import Horizon
from ..networks import AbstractNetwork, gains_of, network_name, with_gains
from ._gain_files import save_gains
from ._loss import Batch, error_curves


@dataclass(repr=False, eq=False)
class Tuning(Tabular):
    """The result of `tune`.

    Attributes:
        network: The network with the best gains found.
        initial: The network as it was given.
        history: The loss before each step, and after the last. With noise, each is an estimate
            from new paths.
        held_out: For a family, the loss on its held-out members before and after; otherwise None.
    """

    network: AbstractNetwork
    initial: AbstractNetwork
    history: np.ndarray
    held_out: tuple[float, float] | None
    _horizon: Horizon
    _plotted: Batch
    """The runs whose errors are plotted."""
    _losses: tuple[float, float]
    """Of the initial gains, and of those returned."""
    _snapshot: AbstractNetwork
    """`initial` as it ran, which later changes to the user's data do not reach."""
    _notes: list[str] = field(default_factory=list)

    @property
    def gains(self) -> dict[str, np.ndarray]:
        """The tuned gains, by name."""
        return {name: np.asarray(gain) for name, gain in gains_of(self.network).items()}

    def save(self, path: FilePath) -> None:
        """Write the gains, for `load_gains`."""
        save_gains(path, self.network)

    @cached_property
    def _curves(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Times, and each plotted run's error at them with the initial and the tuned gains."""
        t1, dt = self._horizon.t1, self._horizon.dt
        ts = np.linspace(0, t1, 120, dtype=np.asarray(t1).dtype)
        ts = ts if dt is None else np.unique(np.minimum(np.round(ts / dt) * dt, t1))
        initial, plotted = self._snapshot, self._plotted
        times = jnp.asarray(ts)
        curves = lambda network: np.asarray(error_curves(network, self._horizon, plotted, times))
        return ts, curves(initial), curves(with_gains(initial, gains_of(self.network)))

    def _layout(self) -> tuple[list[str], list[str], list[list[str]], list[str]]:
        old = gains_of(self.initial)
        rows = [
            [name, _gain_text(old[name]), _gain_text(gain)] for name, gain in self.gains.items()
        ]
        rows.append(["loss", *map(number, self._losses)])
        if self.held_out is not None:
            rows.append(["held-out loss", *map(number, self.held_out)])
        title = f"{network_name(self.network)}, tuned for {len(self.history) - 1} steps."
        return [title], ["", "before", "after"], rows, self._notes


def _gain_text(gain: Array | np.ndarray) -> str:
    if np.ndim(gain) == 2 and len(gain) == len(gain.T) and np.allclose(gain, gain.T):
        return "eigenvalues " + " to ".join(map(number, np.linalg.eigvalsh(gain)[[0, -1]]))
    return point(gain) if np.ndim(gain) else number(gain)
