"""What a picture of a proof shows: V and the simulated basin, on a line or a plane of states."""

from typing import Any, NamedTuple

import numpy as np

from ..._text import flatten
from ...integrate import checked_coordinates
from ._basin import fates
from ._results import LyapunovProof, RegionOfAttraction

# Points to a side, for V. Every other one is a simulated start.
_FINE = 241
# The view is this many times as wide as the region, if the box is wider still.
_VIEW = 4
# A start has arrived within this share of the region's width. It is lost this many boxes away.
_ARRIVED, _LOST = 0.01, 10.0


class Section(NamedTuple):
    """The first of `ticks` runs along the last axis of `energy` and `fate`."""

    names: list[str]
    coordinates: list[int]
    through: np.ndarray
    ticks: list[np.ndarray]
    energy: np.ndarray
    fate: np.ndarray | None = None
    """At every other tick."""


def _states(through: np.ndarray, pair: list[int], ticks: list[np.ndarray]) -> np.ndarray:
    grid = np.stack(np.meshgrid(*ticks), -1)
    states = np.broadcast_to(through, (*grid.shape[:-1], len(through))).copy()
    states[..., pair] = grid
    return states


def _section(result: Any, coordinates: Any, through: Any, lower: Any, upper: Any) -> Section:
    names = result._system.names
    pair = [0, 1][: len(names)] if coordinates is None else checked_coordinates(coordinates, names)
    through = lower / 2 + upper / 2 if through is None else flatten(through)
    ticks = [np.linspace(lower[i], upper[i], _FINE) for i in pair]
    states = _states(through, pair, ticks)
    energy = np.full(states.shape[:-1], np.nan)
    if result._energy is not None:
        energy.flat[:] = result._energy.ranges(states.reshape(-1, len(names))).middle[0]
    return Section(names, pair, through, ticks, energy)


def proof_section(proof: LyapunovProof, coordinates: Any) -> Section:
    """Through the counterexample if there is one, or else the equilibrium."""
    through = proof.equilibrium if proof.counterexample is None else proof.counterexample
    return _section(proof, coordinates, through, proof._system.lower, proof._system.upper)


def region_section(region: RegionOfAttraction, coordinates: Any) -> Section:
    system = region._system
    if not region.proved:
        return _section(region, coordinates, region.equilibrium, system.lower, system.upper)
    (lower, upper), modes = region._around, region._modes
    widths, room = upper - lower, (upper - lower) * (_VIEW - 1) / 2
    view = np.maximum(lower - room, system.lower), np.minimum(upper + room, system.upper)
    own = _section(region, coordinates, region.equilibrium, *view)
    starts = _states(own.through, own.coordinates, [ticks[::2] for ticks in own.ticks])
    fate = fates(
        system, own.through, modes, _ARRIVED * widths, _LOST, starts.reshape(-1, len(lower))
    )
    return own._replace(fate=fate.reshape(starts.shape[:-1]))
