"""The phase portrait of a network."""

from typing import Any

import numpy as np
from jaxtyping import PyTree
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._text import point, some
from ..networks import AbstractNetwork, Field
from ..studies import Plane, phase_plane
from ._style import axes, colour, legend, literal, title

FLOW, _INFEASIBLE, _LEVELS = "#3F6690", "#e8e8e8", 11
# More equilibria than this get smaller marks.
_CROWD = 40
_MARKS: dict[str, dict[str, Any]] = {
    "stable": dict(marker="o", mfc="black"),
    "saddle": dict(marker="X", mfc=colour(2), ms=10),
    "unstable": dict(marker="o", mfc="white"),
    "neutral": dict(marker="D", mfc=colour(3), ms=7),
}
# The points of a curve of equilibria lie close enough to make a band.
_BANDS: dict[str, dict[str, Any]] = {
    "stable": dict(marker="o", color="black"),
    "unstable": dict(marker="s", color=colour(2)),
    "neutral": dict(marker="D", color=colour(3)),
}


def phase(
    network: AbstractNetwork | Field,
    box: PyTree,
    ax: Axes | None = None,
    *,
    x0: PyTree = None,
    coordinates: tuple[int, int] | None = None,
    through: PyTree = None,
    t: float = 0.0,
) -> Axes:
    """Streamlines, level sets of the energy, constraints, and equilibria marked by stability.

    For a state of two entries it is the phase plane. For more it is a slice, as its title says.

    Args:
        network: A network, a `System` or a function `field(t, y, args)`, with a state of up to 100
            entries.
        box: (lower, upper) on the two coordinates. Each is a number or a pair.
        ax: The axes to draw on.
        x0: A start, which gives the shape of x. It is needed only if the problem does not fix
            that, and x is not one or two numbers.
        coordinates: The entries of the flattened state that go across and up. By default they
            are the first two, counting those of x before the rest.
        through: An x, or a whole state, that fixes the other entries. By default it is the
            equilibrium that x0 reaches, or x0 itself if none is found.
        t: The time at which a field that reads it is frozen.
    """
    if ax is not None:
        axes(ax)  # A bad one is refused before the work.
    return portrait(phase_plane(network, box, x0, coordinates, through, t), ax)


def portrait(plane: Plane, ax: Axes | None = None) -> Axes:
    ax = axes(ax, 1.0)
    key = backdrop(ax, plane)
    frame(ax, plane)
    first = plane.network + ", without its noise" * plane.noisy
    lines = [first if plane.t is None else f"{first}, frozen at t = {plane.t:g}"]
    lines += slice_lines(plane) + ["No equilibrium was found here"] * (not plane.equilibria)
    title(ax, *lines, size="medium")
    legend(ax, list(key.values()), list(key))
    return ax


def backdrop(ax: Axes, plane: Plane) -> dict[str, Any]:
    """Draw the flow, the energy, the constraints and the equilibria. Returns their key."""
    return _flow(ax, plane) | _energy(ax, plane) | _constraints(ax, plane) | _equilibria(ax, plane)


def frame(ax: Axes, plane: Plane) -> None:
    """Fit the axes to the box, and name them."""
    ax.set(xlim=plane.across[[0, -1]], ylim=plane.up[[0, -1]])
    for axis, i in zip((ax.xaxis, ax.yaxis), plane.coordinates, strict=True):
        axis.label.set(**literal(plane.names[i], 30))
    if 0.7 < np.ptp(plane.up) / np.ptp(plane.across) < 1.3:
        ax.set_aspect("equal")
    ax.spines[:].set_visible(True)
    ax.locator_params(nbins=5)


def slice_lines(plane: Plane) -> list[str]:
    """The lines of a title that say which slice it is, if the state has more than two entries."""
    rest = np.delete(np.arange(len(plane.names)), plane.coordinates)
    if not rest.size:
        return []
    kind = "An invariant slice" if plane.invariant else "A slice"
    fixed = [f"{plane.names[i]} = {point(_tidy(plane)[i], 1, 3)[1:-1]}" for i in rest]
    where = " through an equilibrium" * plane.at_rest
    return [kind + where, some(fixed, 3 if rest.size == 3 else 2)]


def _tidy(plane: Plane, state: np.ndarray | None = None) -> np.ndarray:
    """With what is only rounding, on the scale of the box, written as zero."""
    state = plane.through if state is None else state
    return np.where(np.abs(state) < 1e-8 * min(np.ptp(plane.across), np.ptp(plane.up)), 0, state)


def _flow(ax: Axes, plane: Plane) -> dict[str, Any]:
    flow = np.ma.masked_invalid(plane.flow)
    key: dict[str, Any] = {}
    if (missing := np.ma.getmaskarray(flow).any(-1)).mean() > 0.01:
        area = ax.contourf(plane.across, plane.up, missing, [0.5, 1], colors="none", hatches=["xx"])
        area.set(edgecolor="#bbbbbb", lw=0)
        key["the field has no value"] = Patch(fc="none", ec="#bbbbbb", lw=0, hatch="xx")
    if not flow.any():
        return key
    style: dict[str, Any] = dict(color=FLOW, linewidth=0.7, density=0.9, arrowsize=0.9, zorder=2)
    ax.streamplot(plane.across, plane.up, flow[..., 0], flow[..., 1], **style)
    label = "flow" if plane.invariant else "flow, projected on the slice"
    return {label: Line2D([], [], color=FLOW, lw=0.7, marker=">", ms=4)} | key


def _energy(ax: Axes, plane: Plane) -> dict[str, Any]:
    finite = np.isfinite(plane.energy)
    if not finite.any():
        return {"no energy to draw": Line2D([], [], ls="")}
    # Closer together near the least value, where the equilibria are.
    levels = np.unique(np.quantile(plane.energy[finite], np.linspace(0.1, 0.95, _LEVELS) ** 2))
    name = "energy levels"
    if plane.about is not None:
        name += f" about {point(_tidy(plane, plane.about), 2, 3)}"
    parts = [(name, plane.claimed, "--"), ("energy, where it may rise", ~plane.claimed, ":")]
    key = {}
    for label, where, dashes in parts:
        values = np.ma.masked_where(~(finite & where), plane.energy)
        if values.count() and ((values.min() < levels) & (levels < values.max())).any():
            style: dict[str, Any] = dict(colors=colour(1), linewidths=1.1, linestyles=dashes)
            ax.contour(plane.across, plane.up, values, levels, zorder=1.5, **style)
            key[label] = Line2D([], [], color=colour(1), lw=1.1, ls=dashes)
    return key


def _constraints(ax: Axes, plane: Plane) -> dict[str, Any]:
    key, grid = {}, (plane.across, plane.up)
    rows = [("equality", values, "-", 2.0) for values in np.moveaxis(plane.eq, -1, 0)]
    rows += [("inequality", plane.ineq, "-", 1.1), ("bound", plane.bounds, "-.", 1.1)]
    for label, values, dashes, width in rows:
        if (values < 0).any() and (values > 0).any():
            ax.contour(
                *grid, values, [0], colors="black", linewidths=width, linestyles=dashes, zorder=3
            )
            key[label] = Line2D([], [], color="black", lw=width, ls=dashes)
    if ((worst := np.fmax(plane.ineq, plane.bounds)) > 0).any():
        ax.contourf(*grid, worst, [np.finfo(float).tiny, np.inf], colors=_INFEASIBLE, zorder=0)
        key["infeasible"] = Patch(facecolor=_INFEASIBLE)
    return key


def _equilibria(ax: Axes, plane: Plane) -> dict[str, Any]:
    key = {}
    for isolated, styles in ((False, _BANDS), (True, _MARKS)):
        for kind, own in styles.items():
            found = [
                e.state for e in plane.equilibria if (e.stability, e.isolated) == (kind, isolated)
            ]
            if not found:
                continue
            style: dict[str, Any] = (
                dict(ms=8, mec="black") if isolated else dict(ms=4.5, mew=0)
            ) | own
            if isolated and sum(e.isolated for e in plane.equilibria) > _CROWD:
                style["ms"] *= 0.5
            label = kind if isolated else f"{kind} set of equilibria"
            label = "neutral, to first order" if label == "neutral" else label
            across, up = np.array(found)[:, plane.coordinates].T
            (key[label],) = ax.plot(
                across, up, ls="", label=label, zorder=5, clip_on=False, **style
            )
    return key
