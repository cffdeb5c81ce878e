"""Numerical checks of a Lyapunov function. `proofs/` proves the same conditions. Private.

The reference is Khalil (2002), Nonlinear Systems, third edition, chapter 4.
"""

from ._check import check_lyapunov
from ._energy import DecreaseCondition, Energy, needs_equilibrium
from ._jumps import with_trajectories
from ._observer import EnergyObserver
from ._report import LyapunovReport
from ._trajectories import energy_from

__all__ = [
    "DecreaseCondition",
    "Energy",
    "EnergyObserver",
    "LyapunovReport",
    "check_lyapunov",
    "energy_from",
    "needs_equilibrium",
    "with_trajectories",
]
