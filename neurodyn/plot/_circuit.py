"""A circuit's voltages over the ideal trajectory, and the spread of its answer."""

import numpy as np
from matplotlib.axes import Axes

from ..batching import flatten_rows
from ..circuit import Spread, Transient
from ..integrate import Trajectory
from ._style import GREY, absent, axes, colour, curve, expect, legend, marker, thinned

# More voltages than this cannot be told apart, so they are not named.
_MOST_NAMED = 8


def circuit(result: Transient, ideal: Trajectory | None = None, ax: Axes | None = None) -> Axes:
    """Each voltage against time, with the ideal trajectory dashed over it."""
    expect(result, Transient, "circuit.run")
    ax = axes(ax)
    for i, volts in enumerate(result.x.T):
        label = f"x{i + 1}" if len(result.x.T) <= _MOST_NAMED else "voltages" * (i == 0)
        # Dashes are kept for the ideal, so markers tell the voltages apart.
        curve(
            ax, result.ts, volts, i, ls="-", lw=2.5, alpha=0.6, marker=marker(i), ms=6, label=label
        )
    if ideal is not None:
        ax.plot(ideal.ts, flatten_rows(ideal.x), "k--", lw=0.8)[0].set_label("ideal")
    ax.set(title="The circuit in ngspice", xlabel="time, s", ylabel="volts")
    ax.ticklabel_format(axis="x", scilimits=(-2, 4))
    legend(ax)
    return ax


def spread(result: Spread, ax: Axes | None = None) -> Axes:
    """Each draw's error in each variable, with the mean and a standard deviation either side."""
    expect(result, Spread, "circuit.spread")
    ax, errors = axes(ax), result.x[result.success] - result.ideal
    title = f"{len(errors)} draws of {100 * result.tolerance:g}% resistors,\n{result.form} form"
    if not len(errors):
        return absent(ax, title, "No draw ran")
    places = np.arange(1, errors.shape[1] + 1)
    aside = np.linspace(-0.25, 0.05, len(errors))[:, None]
    ax.axhline(0, color=GREY, lw=1)
    draws = np.c_[(places + aside).ravel(), errors.ravel()]
    ax.plot(*draws[thinned(draws, 100)].T, ".", color=colour(0), ms=4, alpha=0.5, label="a draw")
    ax.errorbar(
        places + 0.2,
        result.mean - result.ideal,
        result.std,
        fmt="s",
        color="black",
        ms=4,
        capsize=3,
        label="mean ± std dev",
    )
    shown = places[:: -(-len(places) // 8)]
    ax.set_xticks(shown, [f"$x_{{{i}}}$" for i in shown])
    ax.set(title=title, ylabel="circuit less ideal, at the end")
    legend(ax)
    return ax
