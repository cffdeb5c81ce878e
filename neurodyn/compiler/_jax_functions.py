"""Recognising calls to JAX's own library functions in a jaxpr.

They are identified by their source file, since a user's function may have the same name.
"""

import inspect
import os

import jax
import jax.scipy.special
from jax.extend.core import JaxprEqn

from ._interpreter import callee

_JAX = os.path.dirname(jax.__file__) + os.sep
# The special functions are smooth on their domains, and so are those named below, although they are
# implemented with abs, max and where. Their kinks cancel, or their branches agree.
_SPECIAL = inspect.getsourcefile(inspect.unwrap(jax.scipy.special.ndtr))
_SMOOTH = {"logaddexp", "logaddexp2", "logsumexp", "softplus", "log_sigmoid", "sinc", "i0"}
_SMOOTH |= {"det", "slogdet", "expm", "sqrtm", "pinv", "corrcoef", "standardize"}
_SMOOTH |= {"softmax", "_softmax", "log_softmax", "squareplus", "ldexp"}


def library_call(eqn: JaxprEqn) -> str | None:
    """The name of the function that the equation calls, if it is one of JAX's."""
    body = callee(eqn)
    info = None if body is None else body.jaxpr.debug_info
    own = (getattr(info, "func_filename", None) or "").startswith(_JAX)
    return getattr(info, "func_name", None) if own else None


def is_smooth_inside(eqn: JaxprEqn) -> bool:
    """Whether the equation is, or is part of, a library function that is known to be smooth.

    Many are inlined in the trace, and only the equation's traceback identifies them. If there is no
    traceback, their kinks are smoothed like any other, which is slower but still correct.
    """
    if library_call(eqn) in _SMOOTH:
        return True
    frames = getattr(eqn.source_info.traceback, "raw_frames", lambda: [[]])()[0]
    for code in frames:
        if not code.co_filename.startswith(_JAX):
            break
        if code.co_filename == _SPECIAL or code.co_name in _SMOOTH:
            return True
    return False
