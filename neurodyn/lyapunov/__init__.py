"""Lyapunov checks, and the search for counterexamples. Private."""

from ._check import check_lyapunov
from ._energy import Claim, Energy, needs_equilibrium
from ._energy_watch import EnergyWatch
from ._jumps import with_trajectories
from ._report import LyapunovReport
from ._trajectories import energy_from

__all__ = [
    "Claim",
    "Energy",
    "EnergyWatch",
    "LyapunovReport",
    "check_lyapunov",
    "energy_from",
    "needs_equilibrium",
    "with_trajectories",
]
