"""A long compilation says so, to someone who is watching."""

import sys
import threading

import jax
import numpy as np
import pytest

from neurodyn.drivers import _notice, announcing


@pytest.fixture
def slow_trace(monkeypatch):
    """Traces a function that does not end before the notice's timer has."""
    monkeypatch.setattr(_notice, "_PATIENCE", 0)
    monkeypatch.setattr(_notice, "_BRIEF", 0)

    def wait(x):
        for thread in threading.enumerate():
            if isinstance(thread, threading.Timer) and thread.interval == 0:
                thread.join()
        return x

    return lambda: jax.jit(wait).trace(np.ones(1))


@pytest.mark.parametrize(
    ("show", "terminal", "said"),
    [(None, True, True), (None, False, False), (True, False, True), (False, True, False)],
)
def test_who_is_told(slow_trace, capsys, monkeypatch, show, terminal, said):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    with announcing(show):
        slow_trace()
    assert capsys.readouterr().err == "\rCompiling…\r          \r" * said


def test_the_users_own_compilations_are_not_announced(slow_trace, capsys):
    with pytest.raises(KeyError), announcing(True), _notice.compiling():
        raise KeyError
    capsys.readouterr()
    slow_trace()
    assert not capsys.readouterr().err
