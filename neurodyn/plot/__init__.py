"""Pictures of results. Each takes a result and an optional `ax`, and never calls `show`."""

from ._portfolio import frontier, portfolio, weights
from ._solving import comparison, solution
from ._study import basins, convergence, energy, rates, study, trajectories, trajectory
from ._tuning import loss, tuning

__all__ = [
    "basins",
    "comparison",
    "convergence",
    "energy",
    "frontier",
    "loss",
    "portfolio",
    "rates",
    "solution",
    "study",
    "trajectories",
    "trajectory",
    "tuning",
    "weights",
]
