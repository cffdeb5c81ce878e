"""Pictures of results. Each takes a result and an optional `ax`, and never calls `show`."""

from ._study import basins, convergence, energy, rates, study, trajectories, trajectory

__all__ = ["basins", "convergence", "energy", "rates", "study", "trajectories", "trajectory"]
