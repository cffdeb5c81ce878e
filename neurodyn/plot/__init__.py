"""Pictures of results. Each takes a result and an optional `ax`, and never calls `show`."""

from ._solving import comparison, solution
from ._study import basins, convergence, energy, rates, study, trajectories, trajectory

__all__ = ['basins', 'comparison', 'convergence', 'energy', 'rates', 'solution', 'study', 'trajectories', 'trajectory']
