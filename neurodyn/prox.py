"""Regularisers: convex terms known by their proximal maps, for `Problem(..., regularizer=)`."""

from .problems import L1, AbstractRegularizer, GroupL2, Nuclear, Simplex

__all__ = ["AbstractRegularizer", "GroupL2", "L1", "Nuclear", "Simplex"]
