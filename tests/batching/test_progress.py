"""Ctrl-C ends a long job wherever it lands."""

import signal

import pytest

from neurodyn.batching._progress import progress_bar


def test_an_interrupt_that_was_dropped_still_ends_the_job():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with progress_bar(3, " rows", False) as bar:
            bar.update()
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
            with pytest.raises(KeyboardInterrupt):
                bar.update()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
