"""Neurodynamic optimisation in JAX: networks whose equilibria solve constrained problems."""

import importlib
import importlib.metadata
import types
import typing

from . import examples, prox, toolkit
from .compiler._keep_code import enable_cache
from .integrate._rodas import Rodas4
from .integrate._simulate import Trajectory, simulate
from .integrate._status import STATUSES
from .lyapunov._check import check_lyapunov
from .lyapunov._report import LyapunovReport
from .lyapunov.proofs._attraction import region_of_attraction
from .lyapunov.proofs._prove import prove_lyapunov
from .lyapunov.proofs._results import LyapunovProof, RegionOfAttraction
from .networks._allocation import Allocation
from .networks._augmented_lagrangian import AugmentedLagrangian
from .networks._barrier_newton import BarrierNewton
from .networks._base import AbstractNetwork, State
from .networks._complementarity_newton import ComplementarityNewton
from .networks._consensus import Consensus
from .networks._extragradient import Extragradient
from .networks._feasible_projection import FeasibleProjection
from .networks._fischer_burmeister import FischerBurmeister
from .networks._fixed_time import FixedTime
from .networks._forward_backward_forward import ForwardBackwardForward
from .networks._gains import signed
from .networks._gradient_projection import GradientProjection
from .networks._guides import ArctanGuide, ExponentialGuide, PowerGuide
from .networks._inertial import Inertial
from .networks._kennedy_chua import KennedyChua
from .networks._kkt_merit import KKTMerit
from .networks._lagrange import Lagrange
from .networks._locally_competitive import LocallyCompetitive
from .networks._newton_flow import NewtonFlow
from .networks._perturbed import Disturbed, Noisy
from .networks._primal_dual import PrimalDual
from .networks._projection_network import ProjectionNetwork
from .networks._proximal_flow import ProximalFlow
from .networks._safe_gradient_flow import SafeGradientFlow
from .networks._squared_multiplier import SquaredMultiplier
from .networks._subgradient_inclusion import SubgradientInclusion
from .networks._zeroing import Zeroing
from .problems._agents import ResourceProblem, SumProblem
from .problems._equilibria import Game, VariationalInequality
from .problems._kind import KINDS
from .problems._problem import Problem
from .problems._qps import read_qps
from .problems._quadratic import QuadraticProgram
from .search._chaos import chaos_search
from .search._collaborative import collaborative_search
from .search._evolution import evolutionary_search
from .search._result import Search
from .solving._scipy import scipy_method
from .solving._solution import Solution
from .solving._solve import solve
from .studies._attractors import Attractor
from .studies._compare import compare
from .studies._comparison import Comparison
from .studies._result import Study
from .studies._study import study
from .studies._sweep import sweep
from .studies._sweep_result import Sweep
from .tuning._gain_files import load_gains, save_gains
from .tuning._tune import Tuning, tune

if typing.TYPE_CHECKING:
    from . import circuit, perceptron, plot, portfolio

__version__ = importlib.metadata.version("neurodyn")
__all__ = [
    "AbstractNetwork",
    "Allocation",
    "ArctanGuide",
    "Attractor",
    "AugmentedLagrangian",
    "BarrierNewton",
    "Comparison",
    "ComplementarityNewton",
    "Consensus",
    "Disturbed",
    "ExponentialGuide",
    "Extragradient",
    "FeasibleProjection",
    "FischerBurmeister",
    "FixedTime",
    "ForwardBackwardForward",
    "Game",
    "GradientProjection",
    "Inertial",
    "KINDS",
    "KKTMerit",
    "KennedyChua",
    "Lagrange",
    "LocallyCompetitive",
    "LyapunovProof",
    "LyapunovReport",
    "NewtonFlow",
    "Noisy",
    "PowerGuide",
    "PrimalDual",
    "Problem",
    "ProjectionNetwork",
    "ProximalFlow",
    "QuadraticProgram",
    "RegionOfAttraction",
    "ResourceProblem",
    "Rodas4",
    "STATUSES",
    "SafeGradientFlow",
    "Search",
    "Solution",
    "SquaredMultiplier",
    "State",
    "Study",
    "SubgradientInclusion",
    "SumProblem",
    "Sweep",
    "Trajectory",
    "Tuning",
    "VariationalInequality",
    "Zeroing",
    "chaos_search",
    "check_lyapunov",
    "circuit",
    "collaborative_search",
    "compare",
    "enable_cache",
    "evolutionary_search",
    "examples",
    "load_gains",
    "perceptron",
    "plot",
    "portfolio",
    "prove_lyapunov",
    "prox",
    "read_qps",
    "region_of_attraction",
    "save_gains",
    "scipy_method",
    "signed",
    "simulate",
    "solve",
    "study",
    "sweep",
    "toolkit",
    "tune",
]


def __getattr__(name: str) -> types.ModuleType:
    # These load on first use, since matplotlib and pandas are slow to import.
    if name in ("circuit", "perceptron", "plot", "portfolio"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
