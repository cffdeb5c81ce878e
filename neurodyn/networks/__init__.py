"""The networks: field, state, energy and predicted rate. Private."""

from ._allocation import Allocation
from ._augmented_lagrangian import AugmentedLagrangian
from ._barrier_newton import Barrier, BarrierNewton
from ._base import (
    MOST_LINEARISED,
    AbstractNetwork,
    State,
    as_start,
    check_network,
    network_classes,
    network_named,
    reads_time,
)
from ._complementarity_newton import ComplementarityNewton
from ._consensus import Consensus
from ._extragradient import Extragradient
from ._feasible_projection import FeasibleProjection
from ._fischer_burmeister import FischerBurmeister
from ._fixed_time import FixedTime
from ._forward_backward_forward import ForwardBackwardForward
from ._gains import (
    empty_gains,
    gains_of,
    metric_gain,
    optional_gains,
    scalar_gain,
    signed,
    signed_gain,
    signed_gains,
    with_gains,
    with_problem,
)
from ._gradient_projection import GradientProjection
from ._guides import ArctanGuide, ExponentialGuide, PowerGuide
from ._inertial import Inertial
from ._kennedy_chua import KennedyChua
from ._kkt_merit import KKTMerit
from ._lagrange import Lagrange
from ._locally_competitive import LocallyCompetitive
from ._multipliers import fischer_burmeister
from ._newton_flow import NewtonFlow
from ._perturbed import (
    Disturbed,
    Noisy,
    is_noisy,
    network_name,
    noise_levels,
    own_step_limits,
    refuse_noise,
    unperturbed,
)
from ._primal_dual import PrimalDual
from ._projection_network import ProjectionNetwork
from ._proximal_flow import ProximalFlow
from ._safe_gradient_flow import SafeGradientFlow
from ._slacks import Lifted
from ._splitting import AbstractCorrectedNetwork, Splitting
from ._squared_multiplier import SquaredMultiplier
from ._subgradient_inclusion import SubgradientInclusion
from ._system import Field, System, as_network, has_energy, is_system
from ._wrapper import AbstractWrapper
from ._zeroing import Zeroing

__all__ = [
    "AbstractCorrectedNetwork",
    "AbstractNetwork",
    "AbstractWrapper",
    "Allocation",
    "ArctanGuide",
    "AugmentedLagrangian",
    "Barrier",
    "BarrierNewton",
    "ComplementarityNewton",
    "Consensus",
    "Disturbed",
    "ExponentialGuide",
    "Extragradient",
    "FeasibleProjection",
    "Field",
    "FischerBurmeister",
    "FixedTime",
    "ForwardBackwardForward",
    "GradientProjection",
    "Inertial",
    "KKTMerit",
    "KennedyChua",
    "Lagrange",
    "Lifted",
    "LocallyCompetitive",
    "MOST_LINEARISED",
    "NewtonFlow",
    "Noisy",
    "PowerGuide",
    "PrimalDual",
    "ProjectionNetwork",
    "ProximalFlow",
    "SafeGradientFlow",
    "Splitting",
    "SquaredMultiplier",
    "State",
    "SubgradientInclusion",
    "System",
    "Zeroing",
    "as_network",
    "as_start",
    "check_network",
    "empty_gains",
    "fischer_burmeister",
    "gains_of",
    "has_energy",
    "is_noisy",
    "is_system",
    "metric_gain",
    "network_classes",
    "network_name",
    "network_named",
    "noise_levels",
    "optional_gains",
    "own_step_limits",
    "reads_time",
    "refuse_noise",
    "scalar_gain",
    "signed",
    "signed_gain",
    "signed_gains",
    "unperturbed",
    "with_gains",
    "with_problem",
]
