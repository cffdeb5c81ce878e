"""Neurodynamic optimisation in JAX: networks whose equilibria solve constrained problems."""

import gc
import importlib
import importlib.metadata
import types
import typing

# Imports make no garbage, and searching them for it would take a fifth of their time.
_collecting = gc.isenabled()
gc.disable()
try:
    from . import examples, prox, toolkit
    from .compiler import enable_cache
    from .integrate import STATUSES, Rodas4, Trajectory, simulate
    from .lyapunov import LyapunovReport, check_lyapunov
    from .lyapunov.proofs import (
        LyapunovProof,
        RegionOfAttraction,
        prove_lyapunov,
        region_of_attraction,
    )
    from .networks import (
        AbstractNetwork,
        Allocation,
        ArctanGuide,
        AugmentedLagrangian,
        BarrierNewton,
        ComplementarityNewton,
        Consensus,
        Disturbed,
        ExponentialGuide,
        Extragradient,
        FeasibleProjection,
        FischerBurmeister,
        FixedTime,
        ForwardBackwardForward,
        GradientProjection,
        Inertial,
        KennedyChua,
        KKTMerit,
        Lagrange,
        LocallyCompetitive,
        NewtonFlow,
        Noisy,
        PowerGuide,
        PrimalDual,
        ProjectionNetwork,
        ProximalFlow,
        SafeGradientFlow,
        SquaredMultiplier,
        State,
        SubgradientInclusion,
        System,
        Zeroing,
        signed,
    )
    from .problems import (
        Game,
        Problem,
        QuadraticProgram,
        ResourceProblem,
        SumProblem,
        VariationalInequality,
        read_qps,
    )
    from .problems.optimality import KINDS
    from .search import Search, chaos_search, collaborative_search, evolutionary_search
    from .solving import Solution, scipy_method, solve
    from .studies import Comparison, Study, Sweep, compare, study, sweep
    from .studies.attractors import Attractor
    from .tuning import Tuning, load_gains, save_gains, tune
finally:
    if _collecting:
        if not gc.get_freeze_count():
            # This moves the new objects to the oldest generation, which the next collections skip.
            gc.freeze()
            gc.unfreeze()
        gc.enable()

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
    "System",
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
