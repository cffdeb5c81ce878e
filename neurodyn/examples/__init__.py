"""Named problems with known answers."""

from ..numerics import whole
from . import _agents, _equilibria, _global, _markowitz, _nonsmooth, _smooth, _sparse, _tracking
from ._example import Example
from ._markowitz import markowitz_market

__all__ = ["Example", "load", "markowitz_market", "names"]

_ANY_SIZE = {"rastrigin": _global.rastrigin, "schwefel": _global.schwefel, "easom": _global.easom}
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
    **_ANY_SIZE,
    "bilinear": _equilibria.bilinear,
    "cournot": _equilibria.cournot,
    "river-basin": _equilibria.river_basin,
    "kojima-shindo": _equilibria.kojima_shindo,
    "lasso": _sparse.lasso,
    "ring": _agents.ring,
    "dispatch": _agents.dispatch,
}


def names() -> list[str]:
    """The names that `load` takes."""
    return list(_BUILDERS)


def load(name: str, n: int | None = None) -> Example:
    """The example of this name, in the precision that JAX is now set to.

    `n` is the number of variables, for the global-search examples; 2 by default.
    """
    if name not in _BUILDERS:
        raise ValueError(f"There is no example {name!r}. The examples are {', '.join(_BUILDERS)}.")
    if n is not None and name not in _ANY_SIZE:
        raise ValueError(f"{name} has a fixed number of variables.")
    return (_BUILDERS[name]() if n is None else _ANY_SIZE[name](whole(n, "n")))(name)
