"""An attractor as the user sees it, and its running totals while starts are still arriving."""

from dataclasses import dataclass, field

import numpy as np
from jaxtyping import PyTree

from ..rates import DECAYS, EXPONENTIAL, UNMEASURED
from ._set_probes import RestPoints
from ._statistics import median, percentile_range, wilson_interval

# The summary of a study that keeps no starts takes its medians over this many of each attractor's.
SAMPLE = 10_000


@dataclass(frozen=True)
class Attractor:
    """A KKT point that starts reached, or a connected set of them.

    Attributes:
        x: The point. For a set, one of its members.
        objective: f there, with any regulariser; NaN if there is no objective.
        count: How many starts reached it.
        share: Their fraction of all the starts.
        kind: One of `KINDS`, as for `Solution.kind`.
        isolated: False for a curve or a surface of points.
        rate: The median measured rate of its starts; NaN unless most decay exponentially.
        predicted_rate: The median predicted rate of its starts.
        decay: How most of them decay: "exponential", "slower than exponential", "faster than
            exponential", "finite time" or "not measured".
        rate_error: The median of their `rate_error`.
        rate_spread: The 5th and the 95th percentile of their rates.
        share_interval: Wilson's 95% confidence interval for the share, if starts are independent.
    """

    x: PyTree
    objective: float
    count: int
    share: float
    kind: str
    isolated: bool
    rate: float
    predicted_rate: float
    decay: str
    rate_error: float = np.nan
    rate_spread: tuple[float, float] = (np.nan, np.nan)
    share_interval: tuple[float, float] = (np.nan, np.nan)


@dataclass
class Group:
    """The starts that have reached one attractor. The field names are keys in a checkpoint."""

    x: PyTree
    place: np.ndarray
    """x as a vector."""
    objective: float
    kind: str
    radius: np.ndarray
    """A bound on the error in each entry of x."""
    level: float
    """A bound on the error in `objective`."""
    count: int = 0
    decays: np.ndarray = field(default_factory=lambda: np.zeros(len(DECAYS), int))
    """The number of starts with each kind of decay."""
    rates: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    """A row for each start: the rate, the predicted rate and the rate's error."""
    spread: bool = False
    """Whether it is a connected set of equilibria, and not an isolated one."""
    marks: RestPoints | None = None
    """A set's landmarks. A set from an older file has none, and knows its members by their f."""
    gap: float = np.inf
    """The least distance seen between two sets at its value of f, in the norm ‖Δx / unit‖₂."""
    unit: np.ndarray | None = None

    def attractor(self, total: int) -> Attractor:
        """`total` is the number of all the starts."""
        decay = int(self.decays.argmax()) if self.decays.any() else UNMEASURED
        rates, predicted, errors = self.rates.T
        if decay != EXPONENTIAL:
            rates = errors = rates[:0]
        return Attractor(
            x=self.x,
            objective=self.objective,
            count=self.count,
            share=self.count / total,
            kind=self.kind,
            isolated=not self.spread,
            rate=median(rates),
            predicted_rate=median(predicted),
            decay=DECAYS[decay],
            rate_error=median(errors),
            rate_spread=percentile_range(rates),
            share_interval=wilson_interval(self.count, total),
        )

    def absorb(self, other: "Group") -> None:
        self.count, self.decays = self.count + other.count, self.decays + other.decays
        self.rates = np.concatenate([self.rates, other.rates])


def points_and_radii(groups: list[Group]) -> tuple[np.ndarray, np.ndarray]:
    return np.stack([group.place for group in groups]), np.stack([group.radius for group in groups])
