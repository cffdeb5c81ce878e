"""Where runs end: their limits, grouped into attractors."""

from ._attractors import (
    SAMPLE,
    Attractor,
    Group,
    median,
    median_interval,
    nearest_labels,
    spread,
    wilson,
)
from ._grouping import Grouping
from ._limits import beside_saddles
from ._set_probes import Spots

__all__ = [
    "Attractor",
    "Group",
    "Grouping",
    "SAMPLE",
    "Spots",
    "beside_saddles",
    "median",
    "median_interval",
    "nearest_labels",
    "spread",
    "wilson",
]
