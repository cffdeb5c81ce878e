"""Tuning a network's gains, by differentiating through its trajectories. Private.

`_parameters.py` maps the gains to unconstrained parameters, and `_loss.py` defines the loss.
`_schedule.py` minimises it, first by `_levenberg_marquardt.py` where that applies, and then by the
optax steps of `_descent.py`.
"""

from ._gain_files import load_gains, save_gains
from ._result import Tuning
from ._tune import tune

__all__ = ["Tuning", "load_gains", "save_gains", "tune"]
