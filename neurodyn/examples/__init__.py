"""Named problems with known answers."""

from . import _markowitz, _nonsmooth, _smooth, _tracking
from ._example import Example
from ._markowitz import markowitz_market

__all__ = ["Example", "load", "markowitz_market", "names"]

_BUILDERS = {
    "cubic-sphere": _smooth.cubic_sphere,
    "cubic-disc": _smooth.cubic_disc,
    "trig-box": _smooth.trig_box,
    "hs50": _smooth.hs50,
    "spiral": _smooth.spiral,
    "box-volume": _smooth.box_volume,
    "least-norm": _smooth.least_norm,
    "nonsmooth-exp": _nonsmooth.nonsmooth_exp,
    "nonsmooth-cos": _nonsmooth.nonsmooth_cos,
    "least-deviation": _nonsmooth.least_deviation,
    "arm": _tracking.arm,
    "markowitz": _markowitz.markowitz,
}


def names() -> list[str]:
    """The names that `load` takes."""
    return list(_BUILDERS)


def load(name: str) -> Example:
    """The example of this name, in the precision that JAX is now set to."""
    if name not in _BUILDERS:
        raise ValueError(f"There is no example {name!r}. The examples are {', '.join(_BUILDERS)}.")
    return _BUILDERS[name]()(name)
