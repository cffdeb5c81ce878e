"""Pictures of results. Most take a result and an optional `ax`, and none calls `show`."""

from ._animation import animate
from ._circuit import circuit, spread
from ._perceptron import fit, training
from ._phase import phase
from ._portfolio import frontier, portfolio, weights
from ._profile import profile
from ._proofs import proof, region
from ._search import bifurcation, progress, search, visited
from ._solving import comparison, solution
from ._study import basins, convergence, energy, rates, trajectories
from ._study_figure import study
from ._sweep import sweep
from ._trajectory import trajectory
from ._tuning import loss, tuning

__all__ = [
    "animate",
    "basins",
    "bifurcation",
    "circuit",
    "comparison",
    "convergence",
    "energy",
    "fit",
    "frontier",
    "loss",
    "phase",
    "portfolio",
    "profile",
    "progress",
    "proof",
    "rates",
    "region",
    "search",
    "solution",
    "spread",
    "study",
    "sweep",
    "training",
    "trajectories",
    "trajectory",
    "tuning",
    "visited",
    "weights",
]
