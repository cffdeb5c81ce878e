"""The time axis of a study's curves, which ends when they have nothing more to show."""

import numpy as np
from matplotlib.axes import Axes

from ..studies import Study, Traces

# The axis runs on to this multiple of the last time that shows anything.
_MARGIN = 1.2


def time_axis(ax: Axes, result: Study, traces: Traces, rows: np.ndarray, shown: np.ndarray) -> None:
    """For the curves of these `rows`. `shown` says at which of their times each shows anything.

    It is logarithmic when most of the fall is over in a small fraction of that time.
    """
    ts, error = traces.ts[rows], traces.error[rows]
    # Each curve goes on to the time after its last one that is shown.
    reached = ts[:, 1:][shown[:, :-1]].max(initial=0)
    end = min(_MARGIN * reached, ts.max()) if reached else ts.max()
    fallen = np.median([t[np.argmax(e < e[0] / 100)] for t, e in zip(ts, error, strict=True)])
    if result.settings["t1"] is None and 0 < fallen < 0.01 * end:
        # The point at t = 0 would draw a level line in from the left.
        ax.set_xscale("log", nonpositive="mask")
        ax.set_xlim(max(1e-3 * fallen, ts[:, 1].min()), end)
    else:
        ax.set_xlim(-0.03 * end, 1.02 * end)
        ax.ticklabel_format(axis="x", scilimits=(-2, 4))
    ax.set_xlabel("time $t$")
