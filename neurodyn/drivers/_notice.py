"""Saying "Compiling…" on standard error while a long compilation lasts."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Callable, Iterator

import jax

_TEXT = "Compiling…"
# The notice appears once a call has spent this many seconds on tracing and compiling.
_PATIENCE = 0.5
# After that, a shorter compilation than this is still not announced.
_BRIEF = 0.1
# JAX reports the beginning and the end of each trace, lowering and compilation under this name.
_JAX_EVENTS = "/jax/core/compile/"


class _Notice:
    def __init__(self, patience: float, make_room: Callable[[], object]) -> None:
        self.patience, self.make_room = patience, make_room
        self.depth, self.begun, self.shown = 0, 0.0, False
        self.timer: threading.Timer | None = None

    def begin(self) -> None:
        self.depth += 1
        if self.depth == 1:
            self.begun, self.timer = (
                time.monotonic(),
                threading.Timer(max(self.patience, _BRIEF), self._show),
            )
            self.timer.start()

    def end(self) -> None:
        if self.depth == 1 and self.timer is not None:
            self.timer.cancel()
            self.timer.join()
            self.patience -= time.monotonic() - self.begun
            if self.shown:
                print("\r" + " " * len(_TEXT), end="\r", file=sys.stderr, flush=True)
            self.shown = False
        self.depth = max(self.depth - 1, 0)

    def _show(self) -> None:
        self.make_room()
        print("\r" + _TEXT, end="", file=sys.stderr, flush=True)
        self.shown = True


_current: contextvars.ContextVar[_Notice | None] = contextvars.ContextVar("notice", default=None)


def _is_interactive() -> bool:
    """Whether standard error is a terminal or a notebook."""
    return type(sys.stderr).__module__.startswith("ipykernel") or bool(
        sys.stderr and sys.stderr.isatty()
    )


@contextlib.contextmanager
def announcing(
    show: bool | None = None, make_room: Callable[[], object] = lambda: None
) -> Iterator[None]:
    """The scope of one of the user's calls. By default only a terminal or a notebook is told.

    `make_room` clears the line, as of a progress bar.
    """
    if _current.get() is not None or not (_is_interactive() if show is None else show):
        yield
        return
    notice = _Notice(0 if show else _PATIENCE, make_room)
    ours = lambda event: event.startswith(_JAX_EVENTS) and _current.get() is notice
    begin = lambda event, value, **_: notice.begin() if ours(event) else None
    end = lambda event, duration_secs, **_: notice.end() if ours(event) else None
    token = _current.set(notice)
    jax.monitoring.register_scalar_listener(begin)
    jax.monitoring.register_event_duration_secs_listener(end)
    try:
        yield
    finally:
        jax.monitoring.unregister_scalar_listener(begin)
        jax.monitoring.unregister_event_duration_listener(end)
        _current.reset(token)
        while notice.depth:
            notice.end()


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Marks our own compiler's work. JAX reports its own."""
    if (notice := _current.get()) is None:
        yield
        return
    notice.begin()
    try:
        yield
    finally:
        notice.end()
