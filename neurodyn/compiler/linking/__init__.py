"""Separate compilation of our code and the user's, so that an edit recompiles only the user's.

A *driver*, such as one run of a study, is traced with each of the user's functions declared but not
defined: it sees only the shapes of the arguments and results. Each call becomes an equation of the
primitive in `_primitive.py`. Its parameter is one of the `ExternalFunction`s of `_functions.py`: a
declared function, or a derivative or another transformation of one. When the driver is to run,
those are given their definitions, compiled on their own, and linked to it.

Some of the driver's code depends on what a function is, such as whether it has a kink.
`_assumptions.py` records each such question with its answer, and the driver is reused only for
functions that give the same answers.
"""

from ._assumptions import Assumptions, ask
from ._functions import Declared, Definition, Definitions, ExternalFunction, defined, restricted
from ._primitive import EXTERNAL, call_external
from ._whole_functions import analysed, calls_external, transformed

__all__ = [
    "EXTERNAL",
    "Assumptions",
    "Declared",
    "Definition",
    "Definitions",
    "ExternalFunction",
    "analysed",
    "ask",
    "call_external",
    "calls_external",
    "defined",
    "restricted",
    "transformed",
]
