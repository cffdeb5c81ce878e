"""The caches of compiled code, and the reuse of our code after an edit to the user's. Private.

A driver is one of our programs, compiled with the user's functions declared but not defined. See
`compiler/linking/`. It is either a native kernel or an XLA executable. The user's functions are
always native code, and are first compared with JAX's results.
"""

from ._native import BoundKernel, linked_kernel, whole_kernel
from ._notice import announcing
from ._saved import saved
from ._signature import (
    Compiled,
    SharedStructure,
    Signature,
    compile_or_explain,
    join_shared,
    program_for,
    split_shared,
    static_result,
    traced,
)
from ._verify import CHECK_TIME, native_mismatch
from ._xla import call_linked

__all__ = [
    "BoundKernel",
    "CHECK_TIME",
    "Compiled",
    "SharedStructure",
    "Signature",
    "announcing",
    "call_linked",
    "compile_or_explain",
    "join_shared",
    "linked_kernel",
    "native_mismatch",
    "program_for",
    "saved",
    "split_shared",
    "static_result",
    "traced",
    "whole_kernel",
]
