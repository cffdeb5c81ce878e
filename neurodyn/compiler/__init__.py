"""Analyses and transformations of traced JAX functions (jaxprs). Private.

All are built on the one interpreter of `_interpreter.py`.

- `scalars/` lowers a jaxpr to a graph of scalar operations.
- `codegen/` turns that graph into LLVM IR, for the CPU (`native/`) or a GPU (`cuda/`).
- `linking/` lets a kernel call functions that are compiled separately.
- `intervals/` turns it into exact formulas, and bounds those rigorously on boxes.
- `smoothing/` replaces `abs`, `max` and the like by smooth approximations.
- The files here compare and copy jaxprs, reroll loops, and estimate rounding errors.
"""

from ._closed_forms import closed_forms, with_closed_forms
from ._copy_constants import copied_array, jaxpr_with_copied_constants
from ._dependence import reaches_output
from ._enable_cache import enable_cache
from ._fingerprint import Fingerprint
from ._interpreter import contains_equation, index_constants, merged, selected, shaped
from ._native_call import natively
from ._numpy_evaluation import on_host
from ._reroll import equation_count, rerolled
from ._rounding_error import rounding_error
from .smoothing import Trait, smoothed, soft_max, trait_union, traits

__all__ = [
    "Fingerprint",
    "Trait",
    "closed_forms",
    "copied_array",
    "enable_cache",
    "contains_equation",
    "index_constants",
    "equation_count",
    "merged",
    "natively",
    "on_host",
    "reaches_output",
    "rerolled",
    "rounding_error",
    "selected",
    "shaped",
    "smoothed",
    "soft_max",
    "traits",
    "trait_union",
    "with_closed_forms",
    "jaxpr_with_copied_constants",
]
