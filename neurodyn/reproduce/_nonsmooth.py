"""Ebadi, Hosseini and Jafari's experiments with the subgradient inclusion."""

import numpy as np

from .. import plot
from .._text import point
from ..examples import load
from ..integrate import simulate
from ..networks import SubgradientInclusion
from ..plot._style import GREY, stack
from ..problems import Flat, jacobian
from ._claims import Claim, Paper, Picture, Section
from ._pictures import breach, objective

_TIMES = np.linspace(0, 40, 801)


def examples() -> Section:
    claims, (figure, grid) = [], stack(3)
    for name, ax in zip(("nonsmooth-exp", "nonsmooth-cos", "least-deviation"), grid, strict=True):
        example = load(name)
        path = simulate(SubgradientInclusion(example.problem, weight=1.0), example.x0, _TIMES)
        end = np.asarray(path.x[-1])
        ours = f"{point(end, digits=4)}, f = {objective(example.problem, [end])[0]:.5g}"
        if (violation := float(Flat(example.problem, end).violation())) > 1e-3:
            ours += f", which is infeasible by {violation:.2g}"
        reached = bool(np.abs(end - example.x).max() < 1e-3)
        test = f"within 0.001 of {point(example.x, digits=4)}"
        claims.append(Claim(f"{name}: the limit", "the optimum", ours, reached, test))
        if name == "nonsmooth-exp":
            total = f"Σx = {end.sum():.6f}"
            broken = bool(abs(end.sum() - 1) > 1e-3)
            claims.append(
                Claim(f"{name}: the printed point", "breaks Σx = 1", total, broken, "by Σx")
            )
        plot.trajectory(path, ax).set(title=name, xlim=(-1, 40))
        for value in np.asarray(example.x):
            ax.axhline(value, color=GREY, lw=0.6, zorder=1)
    picture = Picture(
        "trajectories",
        "x against time, with the published weight. Thin grey lines mark the optimum.",
        figure,
    )
    remark = (
        "The field is an exact penalty of weight 1, which suffices only if no multiplier is above "
        "1. The paper assumes an interior optimum or strictly convex constraints. least-deviation "
        "has neither, and its multiplier is 1.44. By default the library raises the weight itself."
    )
    return Section("Three problems with kinks", "From x = (1, …, 1).", claims, [picture], remark)


def approach() -> Section:
    example, ts = load("least-deviation"), np.array([4.0, 6.0])
    path = simulate(SubgradientInclusion(example.problem, weight=1.0), example.x0, ts)
    rate = -2 * float(np.diff(np.log(breach(example.problem, path.x)))[0] / np.diff(ts)[0])
    flat = Flat(example.problem, example.x0)
    A = np.asarray(jacobian(flat.h, flat.x)[1])
    least, most = 2 * np.linalg.eigvalsh(A @ A.T)[[0, -1]]
    claim = Claim(
        "The decay of ½‖Ax − b‖²",
        f"a rate of at least 2λ_max = {most:.4g}",
        f"{rate:.4g}; 2λ_min = {least:.4g}",
        bool(rate >= 0.99 * most),
        "no lower",
    )
    setting = "least-deviation, between t = 4 and 6. λ is an eigenvalue of AAᵀ."
    return Section("The approach to Ax = b", setting, [claim])


PAPER = Paper(
    "A differential inclusion for nonsmooth problems",
    "Ebadi, Hosseini and Jafari, 2020",
    (examples, approach),
)
