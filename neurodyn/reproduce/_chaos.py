"""Rahimov, Mozayani, Jahed-Motlagh and Farhadi's experiments with the chaos search."""

from typing import Any

import jax
import numpy as np

from .. import plot
from ..examples import load
from ..numerics import orbit
from ..plot._style import GREY, colour, legend, stack
from ..search import chaos_search
from ._claims import Claim, Paper, Picture, Section, within

_RUNS = 100


def doublings() -> Section:
    r = np.arange(0.5, 1.4, 0.0005)
    points = orbit(r, 40_000, 3)
    # The first r at which an orbit no longer comes back after one step, or after two.
    first = lambda period: r[np.argmax(np.abs(points[period] - points[0]) > 1e-6)]
    claims = [
        within("The map's first period doubling", 0.75, first(1), 0.01),
        within("The map's second period doubling", 1.25, first(2), 0.01),
    ]
    figure = plot.bifurcation().figure
    picture = Picture("bifurcation", "The bifurcation diagram.", figure)
    return Section("The map", "c ← (1 − rc)², for 0 < r < 2.", claims, [picture])


def searches() -> Section:
    claims, (figure, grid) = [], stack(3)
    keys = jax.random.split(jax.random.key(0), _RUNS)
    for name, ax in zip(("rastrigin", "schwefel", "easom"), grid, strict=True):
        example: Any = load(name)
        problem, published = (
            example.problem,
            dict(orbits=1, shrink=10, shrinkings=5, patience=40, follow=False),
        )
        run = lambda key, p=problem, own=published: chaos_search(p.objective, p.bounds, key, **own)
        found = jax.vmap(run)(keys)
        gaps = np.asarray(found.objective) - example.objective
        hits = gaps < 1e-4
        ours = f"{hits.sum()} of {_RUNS} runs come within 1e-4"
        agrees = bool(hits.any())
        claims.append(
            Claim(f"Chaos search: {name}", "one run, a hit", ours, agrees, "some run hits")
        )
        for k in np.argsort(hits):
            style = dict(color=colour(0), lw=0.9) if hits[k] else dict(color=GREY, lw=0.6, ls="--")
            above = np.maximum(found.history[k] - example.objective, 1e-8)
            label = ("a hit" if hits[k] else "a miss") * bool(k == np.argmax(hits == hits[k]))
            ax.step(found.history_evaluations[k], above, where="post", label=label, **style)
        ax.set(title=name, xlabel="evaluations", ylabel="f above its minimum", yscale="log")
        ax.set_ylim(3e-9, None)
        legend(ax)
    picture = Picture("searches", f"The best value so far, in {_RUNS} runs on each.", figure)
    setting = "Two variables, with the published h = 10, m = 5 and K = 40."
    remark = "One successful run of each is published. Many miss, so these are not the defaults."
    return Section("Three functions with many minima", setting, claims, [picture], remark)


PAPER = Paper(
    "An improved chaos search",
    "Rahimov, Mozayani, Jahed-Motlagh and Farhadi",
    (doublings, searches),
)
