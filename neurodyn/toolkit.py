"""What the built-in networks are made of, for writing your own.

Checked gains, the problem at a point, the parts of energies, and small linear algebra. All of it
works under `jit`, `vmap` and `grad`. The linear algebra is unrolled for tiny systems, and avoids
the batched LAPACK calls that can hang a study on a CPU.
"""

from .networks._base import check_network, reads_time, slowest
from .networks._energies import (
    convex_between,
    descend,
    difference,
    gap_energy,
    half_square,
    monotone_along,
    monotone_between,
)
from .networks._gains import (
    amplify,
    metric_gain,
    optional,
    scalar_gain,
    setting,
    signed_gain,
    with_gains,
)
from .networks._graph import Graph
from .networks._guides import GuidedGain
from .networks._multipliers import (
    AbstractMultiplierNetwork,
    at,
    fischer_burmeister,
    kkt_residual,
    newton_direction,
)
from .networks._shift import shift_rule, shift_size
from .networks._slacks import Lifted
from .networks._splitting import (
    AbstractCorrectedNetwork,
    Splitting,
    check_only_bounds,
    projection_advice,
)
from .networks._system import as_network
from .networks._wrapper import AbstractWrapper
from .numerics import (
    by_precision,
    dot,
    eigenvalues,
    is_traced,
    largest,
    least_multipliers,
    machine_eps,
    null_basis,
    solve_general,
    solve_gram,
    solve_kkt,
    solve_positive,
)
from .problems import Flat, Multipliers, Smoothed, jacobian

__all__ = [
    "AbstractCorrectedNetwork",
    "AbstractMultiplierNetwork",
    "AbstractWrapper",
    "Flat",
    "Graph",
    "GuidedGain",
    "Lifted",
    "Multipliers",
    "Smoothed",
    "Splitting",
    "amplify",
    "as_network",
    "at",
    "by_precision",
    "check_network",
    "check_only_bounds",
    "convex_between",
    "descend",
    "difference",
    "dot",
    "eigenvalues",
    "fischer_burmeister",
    "gap_energy",
    "half_square",
    "is_traced",
    "jacobian",
    "kkt_residual",
    "largest",
    "least_multipliers",
    "machine_eps",
    "metric_gain",
    "monotone_along",
    "monotone_between",
    "newton_direction",
    "null_basis",
    "optional",
    "projection_advice",
    "reads_time",
    "scalar_gain",
    "setting",
    "shift_rule",
    "shift_size",
    "signed_gain",
    "slowest",
    "solve_general",
    "solve_gram",
    "solve_kkt",
    "solve_positive",
    "with_gains",
]
