"""Whether a point solves a problem, and which kind of point it is."""

from ._certificate import certificate
from ._copies import as_rows, disagreement
from ._curvature import active_rows
from ._expansion import ULPS, bend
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
from ._kkt import Report, Way, kkt, pack, unpack
from ._lengths import ordinary, room
from ._residual import kkt_residual
from ._subgradient import Foot, bound_share, natural_step

__all__ = [
    "Curvature",
    "DEGENERATE",
    "Foot",
    "KINDS",
    "MAXIMUM",
    "MINIMUM",
    "NOT_NASH",
    "Report",
    "SADDLE",
    "ULPS",
    "UNKNOWN",
    "Way",
    "active_rows",
    "as_rows",
    "bend",
    "bound_share",
    "certificate",
    "curvature",
    "disagreement",
    "kkt",
    "kkt_residual",
    "natural_step",
    "ordinary",
    "pack",
    "room",
    "slopes_down",
    "unpack",
]
