"""Whether a point solves a problem, and which kind of point it is. Begin with `_kkt.py`."""

from ._certificate import certificate
from ._copies import as_rows, disagreement
from ._expansion import ULPS
from ._expansion import second_derivatives as bend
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
from ._lengths import bounded_size as room
from ._lengths import typical_size as ordinary
from ._report import PathSummary as Way
from ._report import Report, pack, unpack
from ._residual import kkt_residual
from ._second_order import active_rows
from ._subgradient import ProxPoint as Foot
from ._subgradient import bound_multipliers as bound_share
from ._subgradient import natural_step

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
