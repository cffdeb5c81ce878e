"""Regularisers: convex terms known by their proximal maps, for `Problem(..., regularizer=)`."""

from .problems._regularizer import AbstractRegularizer
from .problems._regularizers import L1, GroupL2, Nuclear, Simplex

__all__ = ["AbstractRegularizer", "GroupL2", "L1", "Nuclear", "Simplex"]
