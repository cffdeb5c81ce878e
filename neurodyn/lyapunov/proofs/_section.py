"""The data for a plot of a proof: V and the simulated basin, on a line or a plane of states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import PyTree

from ..._text import flatten
from ...integrate import checked_coordinates
from ._basin import fates
from ._results import LyapunovProof, RegionOfAttraction

# The number of grid points to a side. The basin is simulated from every other one.
_GRID = 241
# The view is this many times as wide as the region, if the box allows.
_VIEW = 4
# A run has converged within this fraction of the region's width from the equilibrium.
_CONVERGED = 0.01
# It has escaped at this many sides outside the box.
_ESCAPED = 10.0


class CrossSection(NamedTuple):
    """A grid in one or two entries of the state, with the others held fixed."""

    names: list[str]
    """The names of all the state's entries."""
    coordinates: list[int]
    """The entries that vary."""
    through: np.ndarray
    """The state that gives the others."""
    ticks: list[np.ndarray]
    """The grid in each entry that varies. The first runs along the last axis of `energy`."""
    energy: np.ndarray
    fate: np.ndarray | None = None
    """The fate of the start at every other tick."""


def _states(through: np.ndarray, pair: list[int], ticks: list[np.ndarray]) -> np.ndarray:
    grid = np.stack(np.meshgrid(*ticks), -1)
    states = np.broadcast_to(through, (*grid.shape[:-1], len(through))).copy()
    states[..., pair] = grid
    return states


def _section(
    result: LyapunovProof | RegionOfAttraction,
    coordinates: Sequence[int] | None,
    through: PyTree,
    lower: np.ndarray,
    upper: np.ndarray,
) -> CrossSection:
    names = result._system.names
    pair = [0, 1][: len(names)] if coordinates is None else checked_coordinates(coordinates, names)
    through = lower / 2 + upper / 2 if through is None else flatten(through)
    ticks = [np.linspace(lower[i], upper[i], _GRID) for i in pair]
    states = _states(through, pair, ticks)
    energy = np.full(states.shape[:-1], np.nan)
    if result._energy is not None:
        energy.flat[:] = result._energy.ranges(states.reshape(-1, len(names))).middle[0]
    return CrossSection(names=names, coordinates=pair, through=through, ticks=ticks, energy=energy)


def proof_section(proof: LyapunovProof, coordinates: Sequence[int] | None) -> CrossSection:
    """The section through the counterexample if there is one, or else the equilibrium."""
    through = proof.equilibrium if proof.counterexample is None else proof.counterexample
    return _section(proof, coordinates, through, proof._system.lower, proof._system.upper)


def region_section(region: RegionOfAttraction, coordinates: Sequence[int] | None) -> CrossSection:
    """The section through the equilibrium, with the simulated basin if a region is proved."""
    system = region._system
    if region._hull is None or region._modes is None:
        return _section(region, coordinates, region.equilibrium, system.lower, system.upper)
    (lower, upper), modes = region._hull, region._modes
    widths, padding = upper - lower, (upper - lower) * (_VIEW - 1) / 2
    view = np.maximum(lower - padding, system.lower), np.minimum(upper + padding, system.upper)
    section = _section(region, coordinates, region.equilibrium, *view)
    starts = _states(section.through, section.coordinates, [ticks[::2] for ticks in section.ticks])
    fate = fates(
        system,
        section.through,
        modes,
        _CONVERGED * widths,
        _ESCAPED,
        starts.reshape(-1, len(lower)),
    )
    return section._replace(fate=fate.reshape(starts.shape[:-1]))
