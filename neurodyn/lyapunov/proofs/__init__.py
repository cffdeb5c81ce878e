"""Proofs that a function falls along the flow, by branch and bound on sure bounds."""

from ._attraction import region_of_attraction
from ._basin import ARRIVES, UNKNOWN
from ._budget import MAX_BOXES, MAX_MEMORY, MAX_SECONDS
from ._prove import prove_lyapunov
from ._results import LyapunovProof, RegionOfAttraction
from ._section import Section, proof_section, region_section
from ._squares import SumOfSquares
from ._states import corners, entries, shaped
from ._words import entry_texts

__all__ = [
    "ARRIVES",
    "LyapunovProof",
    "MAX_BOXES",
    "MAX_MEMORY",
    "MAX_SECONDS",
    "RegionOfAttraction",
    "Section",
    "SumOfSquares",
    "UNKNOWN",
    "corners",
    "entries",
    "entry_texts",
    "proof_section",
    "prove_lyapunov",
    "region_of_attraction",
    "region_section",
    "shaped",
]
