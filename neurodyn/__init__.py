"""Neurodynamic optimisation in JAX: networks whose equilibria solve constrained problems."""

import importlib
import importlib.metadata
import types
import typing

from . import examples
from .analysis._attractors import Attractor
from .analysis._compare import Comparison
from .analysis._compare import compare
from .analysis._lyapunov import check_lyapunov
from .analysis._result import Study
from .analysis._study import study
from .analysis._verdict import LyapunovReport
from .integrate._rodas import Rodas4
from .integrate._scipy import scipy_method
from .integrate._simulate import Trajectory, simulate
from .integrate._solution import Solution
from .integrate._solve import solve
from .integrate._status import STATUSES
from .networks._augmented_lagrangian import AugmentedLagrangian
from .networks._base import AbstractNetwork, State
from .networks._complementarity_newton import ComplementarityNewton
from .networks._feasible_projection import FeasibleProjection
from .networks._fischer_burmeister import FischerBurmeister
from .networks._gradient_projection import GradientProjection
from .networks._guides import ArctanGuide, ExponentialGuide, PowerGuide
from .networks._kennedy_chua import KennedyChua
from .networks._kkt_merit import KKTMerit
from .networks._lagrange import Lagrange
from .networks._newton_flow import NewtonFlow
from .networks._primal_dual import PrimalDual
from .networks._projection_network import ProjectionNetwork
from .networks._squared_multiplier import SquaredMultiplier
from .problems._kind import KINDS
from .problems._problem import Problem
from .problems._qps import read_qps
from .problems._quadratic import QuadraticProgram

if typing.TYPE_CHECKING:
    from . import plot

__version__ = importlib.metadata.version("neurodyn")
__all__ = ['AbstractNetwork', 'ArctanGuide', 'Attractor', 'AugmentedLagrangian', 'Comparison', 'ComplementarityNewton', 'ExponentialGuide', 'FeasibleProjection', 'FischerBurmeister', 'GradientProjection', 'KINDS', 'KKTMerit', 'KennedyChua', 'Lagrange', 'LyapunovReport', 'NewtonFlow', 'PowerGuide', 'PrimalDual', 'Problem', 'ProjectionNetwork', 'QuadraticProgram', 'Rodas4', 'STATUSES', 'Solution', 'SquaredMultiplier', 'State', 'Study', 'Trajectory', 'check_lyapunov', 'compare', 'examples', 'plot', 'read_qps', 'scipy_method', 'simulate', 'solve', 'study']


def __getattr__(name: str) -> types.ModuleType:
    # These load on first use, since matplotlib and pandas are slow to import.
    if name in ('plot',):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
