"""Where runs end: their limits, grouped into attractors."""

from ._attractors import SAMPLE, Attractor, Group
from ._grouping import Grouping
from ._limits import stopped_near_saddles
from ._matching import nearest_labels
from ._set_probes import RestPoints
from ._statistics import median, median_interval, percentile_range, wilson_interval

__all__ = [
    "Attractor",
    "Group",
    "Grouping",
    "RestPoints",
    "SAMPLE",
    "median",
    "median_interval",
    "nearest_labels",
    "percentile_range",
    "stopped_near_saddles",
    "wilson_interval",
]
