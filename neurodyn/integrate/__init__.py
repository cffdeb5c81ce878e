"""One trajectory, by diffrax: solvers, stopping and statuses. Private."""

from ._adaptive import StepOptions
from ._classify import (
    SINGLE_FLOOR,
    Evidence,
    classify,
    multipliers_prove_infeasibility,
    past_precision,
)
from ._convergence_tests import (
    FOREVER,
    check_optimality,
    is_matrix_free_test,
    position,
    problem_at,
    smoothed_problem_at,
)
from ._current import current, original, variables, zeros_like
from ._entry_names import checked_coordinates, entry_names
from ._equilibrium import find_equilibrium, settings_for_limit
from ._every_step import every_step
from ._flow import Flow
from ._loop import (
    AbstractStepper,
    AbstractTermination,
    AtFinalTime,
    Observer,
    Progress,
    Requests,
    Stride,
    run,
    states_at,
)
from ._network_stepper import AbstractFixedStepper, AbstractNetworkStepper, further, own_stepper
from ._noise import check_noisy_solver, noisy_tolerances
from ._rodas import Rodas4
from ._rollout import Horizon, Rollout, after_steps, rollout
from ._run import (
    LOOSE_TOL,
    MAX_STEPS,
    Outcome,
    Settings,
    default_tol,
    first_state,
    reported_point,
    run_network,
    step_budget,
    stepper_for,
)
from ._simulate import Trajectory, checked_max_step, raise_if_refused, simulate, step_tolerances
from ._solvers import UnrolledTsit5, check_solver, is_stiff, own_solver
from ._status import RUNNING, STATUSES, Names, Status, explain, named
from ._stochastic_stepper import LastCells, NoisyPath, noisy_path
from ._tolerance import ROUNDINGS, RTOL_PER_TOL, spread_of
from ._user_error import ErrorFunction, current_error, user_error

__all__ = [
    "AbstractFixedStepper",
    "AbstractNetworkStepper",
    "AbstractStepper",
    "AbstractTermination",
    "AtFinalTime",
    "ErrorFunction",
    "Evidence",
    "FOREVER",
    "Flow",
    "Horizon",
    "LOOSE_TOL",
    "MAX_STEPS",
    "Names",
    "LastCells",
    "NoisyPath",
    "Observer",
    "Outcome",
    "Progress",
    "ROUNDINGS",
    "RTOL_PER_TOL",
    "RUNNING",
    "Requests",
    "Rodas4",
    "Rollout",
    "SINGLE_FLOOR",
    "STATUSES",
    "Settings",
    "Status",
    "StepOptions",
    "Stride",
    "Trajectory",
    "UnrolledTsit5",
    "after_steps",
    "check_noisy_solver",
    "check_optimality",
    "check_solver",
    "checked_coordinates",
    "checked_max_step",
    "classify",
    "current",
    "current_error",
    "default_tol",
    "entry_names",
    "every_step",
    "explain",
    "find_equilibrium",
    "first_state",
    "further",
    "is_matrix_free_test",
    "is_stiff",
    "multipliers_prove_infeasibility",
    "named",
    "noisy_path",
    "noisy_tolerances",
    "original",
    "own_solver",
    "own_stepper",
    "past_precision",
    "position",
    "problem_at",
    "raise_if_refused",
    "reported_point",
    "rollout",
    "run",
    "run_network",
    "settings_for_limit",
    "simulate",
    "smoothed_problem_at",
    "spread_of",
    "states_at",
    "step_budget",
    "step_tolerances",
    "stepper_for",
    "user_error",
    "variables",
    "zeros_like",
]
