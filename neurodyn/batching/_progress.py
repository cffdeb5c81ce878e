"""The progress bar of a long job, which also makes sure that Ctrl-C ends it."""

import contextlib
import signal
import threading
from collections.abc import Iterator

from tqdm import tqdm

from ..drivers import announcing


class _Bar(tqdm):
    interrupted = False

    def update(self, n: float | None = 1) -> bool | None:
        # Python ignores a KeyboardInterrupt that is raised in a finaliser, or in JAX's garbage
        # collection callback. So it is raised again here.
        if self.interrupted:
            raise KeyboardInterrupt
        return super().update(n)

    def interrupt(self, *_: object) -> None:
        self.interrupted = True
        raise KeyboardInterrupt


@contextlib.contextmanager
def progress_bar(total: int, unit: str, show: bool | None) -> Iterator[tqdm]:
    """A bar on standard error. With `show=None`, only on a terminal, and only for a long job.

    A long compilation is announced too.
    """
    disable, usual = None if show is None else not show, signal.default_int_handler
    bar = _Bar(total=total, unit=unit, disable=disable, leave=False, delay=0 if show else 1)
    main = threading.current_thread() is threading.main_thread()
    with bar, announcing(show, bar.clear), contextlib.ExitStack() as stack:
        if main and signal.getsignal(signal.SIGINT) is usual:
            stack.callback(signal.signal, signal.SIGINT, usual)
            signal.signal(signal.SIGINT, bar.interrupt)
        yield bar
