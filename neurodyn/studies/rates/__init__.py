"""How fast a run converges: its rate, and its kind of decay."""

from ._decay import DECAYS, EXPONENTIAL, FINITE_TIME, UNMEASURED
from ._growth import GrowthObserver
from ._rates import Rate, Tail, fit
from ._speed import Speedometer, TrackingError

__all__ = [
    "DECAYS",
    "EXPONENTIAL",
    "FINITE_TIME",
    "GrowthObserver",
    "Rate",
    "Speedometer",
    "Tail",
    "TrackingError",
    "UNMEASURED",
    "fit",
]
