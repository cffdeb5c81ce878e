"""One answer: scaling, the choice of network, derivatives and SciPy's interface. Private."""

from ._choice import QP_NETWORK, agent_network, default_network, rivals
from ._scipy import scipy_method
from ._solution import Solution
from ._solve import advice_for, solve, start_for
from ._solve_qp import is_large_qp
from ._swarm import Swarm

__all__ = [
    "is_large_qp",
    "QP_NETWORK",
    "Solution",
    "Swarm",
    "advice_for",
    "agent_network",
    "default_network",
    "rivals",
    "scipy_method",
    "solve",
    "start_for",
]
