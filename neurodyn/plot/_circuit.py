"""A circuit's voltages over the ideal trajectory, and the spread of its answer."""

import numpy as np
from matplotlib.axes import Axes

from ..batching._starts import flatten_rows
from ..circuit._ngspice import Transient
from ..circuit._spread import Spread
from ..integrate._simulate import Trajectory
from ._style import GREY, absent, axes, colour, legend


def circuit(result: Transient, ideal: Trajectory | None = None, ax: Axes | None = None) -> Axes:
    """Each voltage against time, with the ideal trajectory dashed over it."""
    ax = axes(ax)
    for i, volts in enumerate(result.x.T):
        ax.plot(
            result.ts,
            volts,
            color=colour(i),
            lw=2.5,
            alpha=0.7,
            label=f"x{i + 1}" if i < 8 else None,
        )
    if ideal is not None:
        ax.plot(ideal.ts, flatten_rows(ideal.x), "k--", lw=0.8)[0].set_label("ideal")
    ax.set(title="The circuit in ngspice", xlabel="time, s", ylabel="volts")
    legend(ax, ncols=2)
    return ax


def spread(result: Spread, ax: Axes | None = None) -> Axes:
    """Each draw's error in each variable, with the mean and a standard deviation either side."""
    ax, errors = axes(ax), result.x[result.success] - result.ideal
    title = f"{len(errors)} draws of {100 * result.tolerance:g}% resistors, {result.form} form"
    if not len(errors):
        return absent(ax, title, "No draw ran")
    places = np.arange(1, errors.shape[1] + 1)
    aside = np.linspace(-0.25, 0.05, len(errors))[:, None]
    ax.axhline(0, color=GREY, lw=1)
    ax.plot((places + aside).ravel(), errors.ravel(), ".", color=colour(0), ms=4, alpha=0.5)
    ax.errorbar(
        places + 0.2,
        result.mean - result.ideal,
        result.std,
        fmt="o",
        color="black",
        ms=4,
        capsize=3,
        label="mean ± std dev",
    )
    shown = places[:: -(-len(places) // 12)]
    ax.set_xticks(shown, [f"$x_{{{i}}}$" for i in shown])
    ax.set(title=title, ylabel="circuit less ideal, at the end")
    legend(ax)
    return ax
