"""A deadline for building and bounding formulas, either of which can take very long."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

_deadline = contextvars.ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    """The deadline has passed."""


@contextlib.contextmanager
def time_limit(deadline: float) -> Iterator[None]:
    """A context in which `check_deadline` raises once `time.monotonic()` passes the deadline."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def check_deadline() -> None:
    if time.monotonic() > _deadline.get():
        raise OutOfTime
