"""Problems as the user states them, as functions of one vector, and their scaling. Private."""

from ._agents import ResourceProblem, SumProblem
from ._bound_forms import as_sides, from_pairs
from ._bounds import Bounds, inside
from ._captured import (
    Call,
    Captured,
    Program,
    capture,
    is_captured,
    is_replayable,
    signature,
    with_leaves,
)
from ._check import (
    MAX_DENSE,
    MAX_VARIABLES,
    check_function,
    check_length,
    check_problem,
    check_size,
    is_large,
)
from ._declared import Linkage, declared
from ._equilibria import Game, VariationalInequality
from ._equilibrium_condition import EquilibriumCondition
from ._flat import Flat, Multipliers, Vector, jacobian
from ._functions import as_pytree, call, is_library, is_traced_function, traced, untraced
from ._kinks import Smoothed, has_kinks, is_smooth, kink_advice, rounded
from ._printing import bracketed, field_texts, value_text
from ._problem import Problem, extra_arguments, functions, own_code
from ._qps import load_qps, read_qps
from ._quadratic import Data, QuadraticProgram, is_convex
from ._regularizer import AbstractRegularizer
from ._regularizers import L1, GroupL2, Nuclear, Simplex
from ._repr import traced_size, variable_shapes
from ._scaling import Scales, equilibrate, local_scales

__all__ = [
    "AbstractRegularizer",
    "Bounds",
    "Call",
    "Captured",
    "Data",
    "EquilibriumCondition",
    "Flat",
    "Game",
    "GroupL2",
    "L1",
    "Linkage",
    "MAX_DENSE",
    "MAX_VARIABLES",
    "Multipliers",
    "Nuclear",
    "Problem",
    "Program",
    "QuadraticProgram",
    "ResourceProblem",
    "Scales",
    "Simplex",
    "Smoothed",
    "SumProblem",
    "VariationalInequality",
    "Vector",
    "as_pytree",
    "as_sides",
    "bracketed",
    "call",
    "capture",
    "check_function",
    "check_length",
    "check_problem",
    "check_size",
    "declared",
    "equilibrate",
    "extra_arguments",
    "field_texts",
    "from_pairs",
    "functions",
    "has_kinks",
    "inside",
    "is_captured",
    "is_convex",
    "is_large",
    "is_library",
    "is_replayable",
    "is_smooth",
    "is_traced_function",
    "jacobian",
    "kink_advice",
    "load_qps",
    "local_scales",
    "own_code",
    "read_qps",
    "rounded",
    "signature",
    "traced",
    "traced_size",
    "untraced",
    "value_text",
    "variable_shapes",
    "with_leaves",
]
