"""Many starts: rates, attractors, comparisons and saved studies. Private."""

from ._compare import compare
from ._comparison import Comparison
from ._grid import Axis
from ._many_starts import MEASURES, ManyStarts
from ._one_start import measure_start
from ._phase_motion import Motion, phase_motion
from ._phase_plane import Plane, phase_plane
from ._plot_data import Contours, Portrait, Traces
from ._result import Study
from ._study import study
from ._summary import floor_of
from ._sweep import sweep
from ._sweep_result import LABELS, Sweep

__all__ = [
    "Axis",
    "Comparison",
    "Contours",
    "LABELS",
    "MEASURES",
    "ManyStarts",
    "Motion",
    "Plane",
    "Portrait",
    "Study",
    "Sweep",
    "Traces",
    "compare",
    "floor_of",
    "measure_start",
    "phase_motion",
    "phase_plane",
    "study",
    "sweep",
]
