"""The performance profile of a comparison from many starts."""

import numpy as np
from matplotlib.axes import Axes

from ..studies import MEASURES, Comparison, ManyStarts
from ._style import axes, curve, legend, plain_ticks

# A column shows no more steps than this.
_MOST_STEPS = 400


def profile(result: Comparison, ax: Axes | None = None, *, by: str = "evaluations") -> Axes:
    """The share of starts that each network solves within a ratio of the best one's cost.

    At the left is how often it is best, and at the right how often it solves at all.

    Args:
        result: The result of `compare` with `starts`.
        ax: Where to draw.
        by: The cost: "evaluations", "steps", "settling_time" or "equal_effort_time".
    """
    if not isinstance(result, ManyStarts):
        raise ValueError("A profile needs many starts. Use compare(networks, starts=...).")
    ratios, shares = result.profile(by)
    ax, last = axes(ax), max(2, 1.3 * ratios[-1])
    if ratios.size > _MOST_STEPS:
        even = np.geomspace(1, ratios[-1], _MOST_STEPS)
        kept = np.unique(np.append(ratios.searchsorted(even, "right") - 1, ratios.size - 1))
        ratios, shares = ratios[kept], shares[:, kept]
    x = np.append(ratios, last).repeat(2)[1:-1]
    lines = [curve(ax, x, share.repeat(2), i) for i, share in enumerate(shares)]
    ax.set(xscale="log", xlim=(last**-0.02, last), ylim=(-0.03, 1.03), title="Performance profile")
    ax.set(xlabel=f"{MEASURES[by]}, as a ratio to the best", ylabel="share of starts solved")
    plain_ticks(ax.xaxis, [1, last])
    legend(ax, lines, [entry.name for entry in result.entries])
    return ax
