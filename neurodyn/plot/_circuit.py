"""A circuit's voltages over the ideal trajectory."""

from matplotlib.axes import Axes

from ..batching._starts import flatten_rows
from ..circuit._ngspice import Transient
from ..integrate._simulate import Trajectory
from ._style import axes, colour, legend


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
