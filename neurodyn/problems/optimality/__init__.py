"""Whether a point solves a problem, and which kind of point it is. Begin with `_kkt.py`."""

from ._certificate import certificate
from ._copies import as_rows, disagreement
from ._expansion import ULPS, second_derivatives
from ._kind import (
    DEGENERATE,
    KINDS,
    MAXIMUM,
    MINIMUM,
    NOT_NASH,
    SADDLE,
    UNKNOWN,
    Curvature,
    curvature,
    slopes_down,
)
from ._kkt import kkt
from ._lengths import bounded_size, typical_size
from ._report import PathSummary, Report, pack, unpack
from ._residual import kkt_residual
from ._second_order import active_rows
from ._subgradient import ProxPoint, bound_multipliers, natural_step

__all__ = [
    "Curvature",
    "DEGENERATE",
    "KINDS",
    "MAXIMUM",
    "MINIMUM",
    "NOT_NASH",
    "PathSummary",
    "ProxPoint",
    "Report",
    "SADDLE",
    "ULPS",
    "UNKNOWN",
    "active_rows",
    "as_rows",
    "bound_multipliers",
    "bounded_size",
    "certificate",
    "curvature",
    "disagreement",
    "kkt",
    "kkt_residual",
    "natural_step",
    "pack",
    "second_derivatives",
    "slopes_down",
    "typical_size",
    "unpack",
]
