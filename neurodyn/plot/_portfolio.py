"""Plots of efficient frontiers."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._text import plain
from ._style import GREY, axes, colour, legend, panels

if TYPE_CHECKING:
    from ..portfolio import Band, Frontier, Portfolio


def _sides(result: Any) -> "dict[str, Frontier]":
    return vars(result) if hasattr(result, "optimistic") else {"efficient frontier": result}


def _curve(side: "Frontier") -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(side.expected_return)[: side.success.sum()]
    return side.variance[order] ** 0.5, side.expected_return[order]


def frontier(result: "Frontier | Band", ax: Axes | None = None) -> Axes:
    """Expected return against standard deviation, with the band between two frontiers."""
    ax, sides = axes(ax), _sides(result)
    curves = [_curve(side) for side in sides.values()]
    # With few assets the frontier has gaps and corners, so its points are not joined.
    searched = max(side.max_assets or 0 for side in sides.values())
    for i, (name, (risk, gain)) in enumerate(zip(sides, curves, strict=True)):
        line = (
            dict(marker="o", ms=4 if len(risk) > 1 else 7, ls="")
            if searched or len(risk) == 1
            else dict(marker="o" * (len(risk) < 5))
        )
        label = "portfolio" if len(sides) == 1 == len(risk) else name
        ax.plot(risk, gain, color=colour(i), label=label, **line)  # pyright: ignore[reportArgumentType]
    if len(curves) == 2:
        outline = [np.r_[first, second[::-1]] for first, second in zip(*curves, strict=True)]
        ax.fill(*outline, color=GREY, alpha=0.2, lw=0)
    markets = [side.market for side in sides.values()]
    risks = np.mean([np.diag(market.cov) for market in markets], 0) ** 0.5
    means = np.mean([market.mean for market in markets], 0)
    ax.plot(risks, means, "o", color="#555555", ms=3, label="assets")
    for name, risk, mean in zip(markets[0].mean.index, risks, means, strict=True):
        if len(risks) <= 25:
            style = dict(
                textcoords="offset points", fontsize="x-small", parse_math=False, usetex=False
            )
            ax.annotate(plain(name)[:22], (risk, mean), (3, 3), **style)  # pyright: ignore[reportArgumentType]
    ax.set(
        title=("Efficient frontier" if len(curves[0][0]) != 1 else "Risk and return")
        + f"\nat most {searched} assets; not proved optimal" * bool(searched),
        xlabel="standard deviation per period",
        ylabel="expected return per period",
    )
    ax.margins(x=0.12)
    legend(ax)
    return ax


def weights(result: "Frontier | Portfolio", ax: Axes | None = None) -> Axes:
    """The weights along a frontier, stacked, or one portfolio's. Short positions are under zero."""
    ax = axes(ax)
    returns = np.atleast_1d(result.expected_return)
    order = np.argsort(returns)[: np.sum(result.success)]
    gain, money = returns[order], np.atleast_2d(result.weights)[order]
    size = np.abs(money).max(0, initial=0)
    held = [i for i in np.argsort(-size) if size[i] > 1e-4 * size.max()]
    names = [str(result.weights.axes[-1][i])[:22] for i in held[:15]] + ["others"] * (
        len(held) > 15
    )
    layers = [money[:, i] for i in held[:15]] + [money[:, held[15:]].sum(1)] * (len(held) > 15)
    palette = colormaps["tab20"](np.r_[0:20:2, 1:20:2])
    handles = []
    if len(gain) == 1:
        ax.barh(range(len(layers)), [layer[0] for layer in layers], color=palette)
        ax.set_yticks(
            range(len(layers)), [plain(name) for name in names], parse_math=False, usetex=False
        )
        ax.set(title="Weights", xlabel="weight")
        ax.invert_yaxis()
        return ax
    step = None if result.max_assets is None else "mid"
    for part in (np.minimum, np.maximum) if layers else ():
        handles = ax.stackplot(gain, part(layers, 0), colors=palette, lw=0, step=step)
    ax.set(title="Weights", xlabel="expected return per period", ylabel="weight")
    ax.margins(0)
    ax.locator_params(axis="x", nbins=4)
    legend(
        ax,
        handles[::-1],
        names[::-1],
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        fontsize="x-small",
    )
    return ax


def portfolio(result: "Frontier | Band | Portfolio") -> Figure:
    """One figure: the frontier or band, and the weights along it. Of one portfolio, its weights."""
    if hasattr(result, "sharpe"):
        figure, ax = panels(1, 1)
        weights(result, ax)  # pyright: ignore[reportArgumentType]
        return figure
    sides = _sides(result)
    figure, grid = panels(1, 1 + len(sides))
    figure.set_size_inches(5.4 * len(grid), 4.2)
    frontier(result, grid[0])  # pyright: ignore[reportArgumentType]
    for ax, (name, side) in zip(grid[1:], sides.items(), strict=True):
        weights(side, ax).set_title("Weights" if len(sides) == 1 else f"Weights, {name}")
    return figure
