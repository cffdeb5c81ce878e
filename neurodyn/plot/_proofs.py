"""Pictures of a proof, and of a proved region over the simulated basin."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._text import flatten, some
from ..lyapunov.proofs import (
    CONVERGES,
    UNKNOWN,
    CrossSection,
    LyapunovProof,
    RegionOfAttraction,
    entry_texts,
    proof_section,
    region_section,
)
from ._style import axes, colour, expect, legend, literal, title

_PROVED: dict[str, Any] = dict(facecolor="#7FA6CF", edgecolor=colour(0))
_FATES: dict[str, tuple[int, dict[str, Any]]] = {
    "simulated basin": (CONVERGES, dict(facecolor="#FBE3B0", edgecolor="#9A6A00")),
    "simulation did not settle": (
        UNKNOWN,
        dict(facecolor="white", edgecolor="#999999", hatch="xx"),
    ),
}
_OPEN: dict[str, Any] = dict(facecolor=colour(1), edgecolor=colour(1), lw=1.5)
_LEVELS = 9
# A smaller share of the starts would be in the key, and not be seen.
_VISIBLE = 1e-3


def region(
    result: RegionOfAttraction,
    ax: Axes | None = None,
    *,
    coordinates: tuple[int, int] | None = None,
) -> Axes:
    """The proved region, over the starts that reach its equilibrium in simulation.

    For more than two states it is a slice through the equilibrium. For one, V is drawn against it.

    Args:
        result: From `region_of_attraction`.
        ax: The axes to draw on.
        coordinates: The entries of the flattened state that go across and up; 0 and 1 by default.
    """
    _check(result, RegionOfAttraction, "region_of_attraction", ax)
    view = region_section(result, coordinates)
    ax, key = _frame(
        ax, view, result, "Region of attraction" if result.proved else "None is proved"
    )
    if view.fate is not None:
        for label, (fate, style) in _FATES.items():
            shown = np.where(view.fate == fate, 0.0, 1.0)
            if fate == CONVERGES or (shown == 0).mean() > _VISIBLE:
                key |= _area(ax, [ticks[::2] for ticks in view.ticks], shown, 0.5, label, style)
        key = _area(ax, view.ticks, view.energy, result.level, "proved region", _PROVED) | key
    if len(view.ticks) == 1 and result.proved:
        floor = np.nanmin(view.energy)
        ax.set_ylim(floor, floor + 2 * (result.level - floor))
    return _finished(ax, view, result, key if result.proved else key | _levels(ax, view))


def proof(
    result: LyapunovProof, ax: Axes | None = None, *, coordinates: tuple[int, int] | None = None
) -> Axes:
    """The level sets of V on the box, with the counterexample or the boxes that are undecided.

    For more than two states V is drawn on a slice, and the rest is projected on it.

    Args:
        result: From `prove_lyapunov`.
        ax: The axes to draw on.
        coordinates: The entries of the flattened state that go across and up; 0 and 1 by default.
    """
    _check(result, LyapunovProof, "prove_lyapunov", ax)
    view = proof_section(result, coordinates)
    verdict = "Proved" if result.proved else "Undecided" if result.undecided else "Refuted"
    ax, key = _frame(ax, view, result, verdict)
    if result.proved:
        key |= _area(ax, view.ticks, 0 * view.energy, 1, "V falls", dict(facecolor="#DCE8F4"))
    if result._open is not None:
        lo, hi = (ends[:, view.coordinates] for ends in result._open[:2])
        across: dict[str, Any] = (
            {} if lo.shape[1] == 2 else dict(transform=ax.get_xaxis_transform())
        )
        lo, hi = (np.c_[ends, np.full(len(ends), i)][:, :2] for i, ends in enumerate([lo, hi]))
        lo, hi = np.split(np.unique(np.c_[lo, hi], axis=0), 2, 1)
        corners = np.stack([lo, np.c_[hi[:, 0], lo[:, 1]], hi, np.c_[lo[:, 0], hi[:, 1]]], 1)
        ax.add_collection(PolyCollection(list(corners), **_OPEN, **across), autolim=False)
        key["undecided"] = Patch(**_OPEN)
    if result.counterexample is not None:
        style = dict(marker="X", ms=11, mfc=colour(2))
        key["counterexample"] = _mark(ax, view, result.counterexample, style)
    return _finished(ax, view, result, key | _levels(ax, view))


def _check(result: Any, kind: type, source: str, ax: Axes | None) -> None:
    expect(result, kind, source)
    if ax is not None:
        axes(ax)  # A bad one is refused before the work.


def _frame(ax: Axes | None, view: CrossSection, result: Any, heading: str) -> tuple[Axes, dict]:
    plane = len(view.ticks) == 2
    ax, key = axes(ax, 1.0 if plane else 0.72), {}
    labels = [view.names[i] for i in view.coordinates] + ["V"]
    for axis, label in zip((ax.xaxis, ax.yaxis), labels, strict=False):
        axis.label.set(**literal(label, 30))
    ax.set_xlim(*view.ticks[0][[0, -1]])
    if plane:
        ax.set_ylim(*view.ticks[1][[0, -1]])
    elif np.isfinite(view.energy).any():
        (key["V"],) = ax.plot(view.ticks[0], view.energy, color="black", lw=1.2, zorder=3)
    ax.spines[:].set_visible(True)
    ax.locator_params(nbins=5)
    texts = entry_texts(result._system, view.through, 3)
    fixed = [f"{n} = {texts[i]}" for i, n in enumerate(view.names) if i not in view.coordinates]
    lines = [heading + f", at the rate {result.rate:g}" * (result.rate > 0)]
    lines += [f"The slice {some(fixed, 2)}"] * bool(fixed)
    title(ax, *lines, size="medium")
    return ax, key


def _area(ax: Axes, ticks: list, values: np.ndarray, top: float, label: str, style: dict) -> dict:
    """Where the values are at most `top`."""
    if not (inside := values <= top).any():
        return {}
    if len(ticks) == 1:
        heights = inside * (0.5 if style is _PROVED else 1)
        ax.fill_between(ticks[0], heights, step="mid", transform=ax.get_xaxis_transform(), **style)
    else:
        depth = max(top - np.nanmin(values), np.finfo(float).tiny)
        scaled = np.nan_to_num((values - top) / depth, nan=1)
        look: dict[str, Any] = dict(colors=style["facecolor"], hatches=[style.get("hatch")])
        ax.contourf(*ticks, scaled, [-2, 0], **look).set(
            edgecolor=style.get("edgecolor", "none"), lw=1
        )
    return {label: Patch(**style)}


def _levels(ax: Axes, view: CrossSection) -> dict:
    values = view.energy[np.isfinite(view.energy)]
    if len(view.ticks) == 1 or not values.size or not np.ptp(values):
        return {}
    levels = np.unique(np.quantile(values, np.linspace(0.1, 0.95, _LEVELS) ** 2))
    style: dict[str, Any] = dict(colors=colour(0), linewidths=0.8, linestyles="-")
    ax.contour(*view.ticks, np.ma.masked_invalid(view.energy), levels, **style)
    return {"levels of V": Line2D([], [], color=colour(0), lw=0.8)}


def _mark(ax: Axes, view: CrossSection, state: Any, style: dict) -> Line2D:
    at = flatten(state)[view.coordinates]
    if len(at) == 1:
        at, style = [at[0], 0], style | dict(transform=ax.get_xaxis_transform())
    return ax.plot(*at, ls="", mec="black", zorder=5, clip_on=False, **style)[0]


def _finished(ax: Axes, view: CrossSection, result: Any, key: dict) -> Axes:
    if result.equilibrium is not None:
        key["equilibrium"] = _mark(ax, view, result.equilibrium, dict(marker="o", mfc="black"))
    legend(ax, list(key.values()), list(key))
    return ax
