"""Gains by gradient: the loss, the constraints on gains, and their files. Private."""

from ._gain_files import load_gains, save_gains
from ._result import Tuning
from ._tune import tune

__all__ = ["Tuning", "load_gains", "save_gains", "tune"]
