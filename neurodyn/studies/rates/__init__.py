"""How fast a run converges or diverges: its rate, and its kind of decay."""

from ._decay import DECAYS, EXPONENTIAL, FINITE_TIME, UNMEASURED
from ._fit import Rate, Tail, fit_rate
from ._growth import Growth, GrowthObserver, has_forward_derivative
from ._reconcile import TheoryCheck
from ._speed import SpeedHistory, SpeedObserver, TrackingErrorObserver

__all__ = [
    "DECAYS",
    "EXPONENTIAL",
    "FINITE_TIME",
    "Growth",
    "GrowthObserver",
    "Rate",
    "SpeedHistory",
    "SpeedObserver",
    "Tail",
    "TheoryCheck",
    "TrackingErrorObserver",
    "UNMEASURED",
    "fit_rate",
    "has_forward_derivative",
]
