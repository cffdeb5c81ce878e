"""Computer-assisted proofs of Lyapunov's conditions, by interval branch and bound. Private.

For an autonomous system ẏ = F(y) on a box, a proof has four steps:

1. `_system.py` turns F and V into exact formulas, which `compiler/intervals` can enclose.
2. `_equilibrium.py` proves that an equilibrium y* exists, and `_conditions.py` states the claim.
3. Both inequalities are equalities at y*, so no enclosure can verify them on a box that holds it.
   `_definiteness.py`, or else `_radial.py`, verifies them near y*.
4. `_branch_and_bound.py` verifies them on the rest of the box. For a region of attraction,
   `_level.py` finds the highest level of V under which they hold.

The files that learn a candidate, simulate a basin or estimate a volume are not trusted by a proof.
The references are Khalil (2002), Nonlinear Systems, third edition; Moore, Kearfott and Cloud
(2009), Introduction to Interval Analysis; and Neumaier (1990), Interval Methods for Systems of
Equations.
"""

from ._attraction import region_of_attraction
from ._basin import CONVERGES, UNKNOWN
from ._budget import MAX_BOXES, MAX_MEMORY, MAX_SECONDS
from ._format import entry_texts
from ._prove import prove_lyapunov
from ._results import LyapunovProof, RegionOfAttraction
from ._section import CrossSection, proof_section, region_section
from ._squares import SumOfSquares
from ._states import corners, entries, shaped

__all__ = [
    "CONVERGES",
    "CrossSection",
    "LyapunovProof",
    "MAX_BOXES",
    "MAX_MEMORY",
    "MAX_SECONDS",
    "RegionOfAttraction",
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
