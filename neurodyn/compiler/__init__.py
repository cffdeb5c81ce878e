"""From a jaxpr to a graph of scalars, or to a function with its kinks rounded. Private."""

from ._closed_forms import closed_forms, with_closed_forms
from ._copies import copied_array, with_copied_constants
from ._find_kinks import union
from ._fingerprint import Fingerprint
from ._interpreter import holds, index_constants, reaches_output
from ._keep_code import enable_cache
from ._numpy_rules import on_host
from ._reroll import length, rerolled
from ._rounding_error import rounding_error
from ._smooth import Trait, smoothed, soft_max, traits

__all__ = [
    "Fingerprint",
    "Trait",
    "closed_forms",
    "copied_array",
    "enable_cache",
    "holds",
    "index_constants",
    "length",
    "on_host",
    "reaches_output",
    "rerolled",
    "rounding_error",
    "smoothed",
    "soft_max",
    "traits",
    "union",
    "with_closed_forms",
    "with_copied_constants",
]
