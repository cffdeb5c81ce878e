"""Runs of a `System` that move away from an unstable equilibrium."""

import numpy as np

from ..batching import RunRecord
from ..integrate import Flow, Observer, Status
from ..networks import AbstractNetwork, is_system
from .rates import GrowthObserver

_CUT_SHORT = (Status.UNFINISHED, Status.MAX_STEPS, Status.STALLED)


def growth_observer(network: AbstractNetwork, flow: Flow) -> Observer:
    """For a network that solves a problem, it observes nothing."""
    return GrowthObserver(flow) if is_system(network) else Observer()


def with_growth(runs: RunRecord) -> RunRecord:
    """Runs that were still growing when they stopped get that status, and a negative rate."""
    if (growth := runs.growth) is None:
        return runs
    cut_short = growth.ongoing & np.isin(runs.status, _CUT_SHORT)
    growing = cut_short | (growth.ongoing & (runs.status == Status.DIVERGED))
    rate = runs.rate._replace(
        value=np.where(growing, -growth.rate, runs.rate.value),
        error=np.where(growing, GrowthObserver.rtol * growth.rate, runs.rate.error),
    )
    return runs._replace(
        rate=rate, status=np.where(cut_short, np.int8(Status.GROWING), runs.status)
    )
