"""A deadline for the making and bounding of formulas, either of which can take very long."""

import contextlib
import contextvars
import math
import time
from collections.abc import Iterator

_deadline = contextvars.ContextVar("deadline", default=math.inf)


class OutOfTime(Exception):
    pass


@contextlib.contextmanager
def until(deadline: float) -> Iterator[None]:
    """By the clock of `time.monotonic`."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def check_clock() -> None:
    if time.monotonic() > _deadline.get():
        raise OutOfTime
