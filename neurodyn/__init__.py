"""Neurodynamic optimisation in JAX: networks whose equilibria solve constrained problems."""

import importlib
import importlib.metadata
import types
import typing

from . import examples
from .analysis._attractors import Attractor
from .analysis._lyapunov import check_lyapunov
from .analysis._result import Study
from .analysis._study import study
from .analysis._verdict import LyapunovReport
from .integrate._rodas import Rodas4
from .integrate._simulate import Trajectory, simulate
from .integrate._solution import Solution
from .integrate._solve import solve
from .integrate._status import STATUSES
from .networks._base import AbstractNetwork, State
from .networks._feasible_projection import FeasibleProjection
from .networks._gradient_projection import GradientProjection
from .networks._guides import ArctanGuide, ExponentialGuide, PowerGuide
from .networks._newton_flow import NewtonFlow
from .networks._projection_network import ProjectionNetwork
from .problems._kind import KINDS
from .problems._problem import Problem

if typing.TYPE_CHECKING:
    from . import plot

__version__ = importlib.metadata.version("neurodyn")
__all__ = [
    "AbstractNetwork",
    "ArctanGuide",
    "Attractor",
    "ExponentialGuide",
    "FeasibleProjection",
    "GradientProjection",
    "KINDS",
    "LyapunovReport",
    "NewtonFlow",
    "PowerGuide",
    "Problem",
    "ProjectionNetwork",
    "Rodas4",
    "STATUSES",
    "Solution",
    "State",
    "Study",
    "Trajectory",
    "check_lyapunov",
    "examples",
    "plot",
    "simulate",
    "solve",
    "study",
]


def __getattr__(name: str) -> types.ModuleType:
    # These load on first use, since matplotlib and pandas are slow to import.
    if name in ("plot",):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
