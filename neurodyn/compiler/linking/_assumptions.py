"""What the trace of a driver assumed about the functions that it calls.

These are guards, as in a tracing just-in-time compiler. A question is an analysis of a function's
jaxpr. The first answer to each is recorded, and never changes. So any trace that was made under one
`Assumptions`, including those in JAX's own caches, is valid for all definitions for which it holds.
"""

import contextlib
import contextvars
import functools
import logging
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ._functions import Definitions, ExternalFunction, defined, restricted

_log = logging.getLogger("neurodyn")


class Question(NamedTuple):
    analysis: Callable[..., Hashable]
    """It takes the jaxpr that `defined` gives, and then the `options`. It never returns None."""
    function: ExternalFunction
    options: tuple

    def answer(self, definitions: Definitions) -> Hashable:
        """None if there is none, as for a derivative that the function does not have."""
        return _answer(self, restricted(definitions, self.function))


@functools.lru_cache(maxsize=128)
def _answer(question: Question, definitions: Definitions) -> Hashable:
    try:
        return question.analysis(defined(question.function, definitions), *question.options)
    except Exception as error:
        _log.debug("%s has no answer: %r", question.analysis.__name__, error)
        return None


@dataclass(eq=False)
class Assumptions:
    answers: dict[Question, Hashable] = field(default_factory=dict)

    def hold_for(self, definitions: Definitions) -> bool:
        return all(q.answer(definitions) == answer for q, answer in list(self.answers.items()))

    @contextlib.contextmanager
    def recorded_from(self, definitions: Definitions) -> Iterator[None]:
        """The context in which to trace a driver. New questions are put to these definitions."""
        token = _current.set((self, definitions))
        try:
            yield
        finally:
            _current.reset(token)


_current: contextvars.ContextVar[tuple[Assumptions, Definitions]] = contextvars.ContextVar("link")


def ask(
    analysis: Callable[..., Hashable], function: ExternalFunction, *options: Hashable
) -> Hashable:
    """The result of an analysis of the function, which the driver may then depend on."""
    (assumptions, definitions), question = _current.get(), Question(analysis, function, options)
    if (answer := assumptions.answers.setdefault(question, question.answer(definitions))) is None:
        raise NotImplementedError(f"{analysis.__name__} fails for an external function")
    return answer
