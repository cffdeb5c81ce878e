"""What an experiment gives: published claims beside our results, and pictures."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._text import point
from .._types import Numbers, Real


class Claim(NamedTuple):
    """`test` says what counts as agreeing. `agrees` is None if it could not be run."""

    subject: str
    published: str
    ours: str
    agrees: bool | None
    test: str


class Picture(NamedTuple):
    name: str
    caption: str
    figure: Any


class Section(NamedTuple):
    title: str
    setting: str
    claims: Sequence[Claim]
    pictures: Sequence[Picture] = ()
    remark: str = ""


class Paper(NamedTuple):
    title: str
    authors: str
    experiments: Sequence[Callable[[], Section]]


def printed(subject: str, published: str, ours: Any) -> Claim:
    """A number agrees if ours rounds to it."""
    digits = len(published.partition(".")[2])
    agrees = abs(float(ours) - float(published)) <= 0.5001 * 10.0**-digits
    return Claim(subject, published, f"{float(ours):.{digits + 1}f}", agrees, "to its last digit")


def within(subject: str, published: float, ours: Real, share: float) -> Claim:
    agrees = bool(abs(ours - published) <= share * abs(published))
    return Claim(subject, f"{published:g}", f"{float(ours):.4g}", agrees, f"within {share:.0%}")


def located(subject: str, published: Numbers, ours: Any, gap: float) -> Claim:
    agrees = bool(np.abs(np.asarray(ours) - published).max() <= gap)
    theirs, own = (point(np.asarray(x, float), 9, 5) for x in (published, ours))
    return Claim(subject, theirs, own, agrees, f"within {gap:g}")


def counted(subject: str, published: int, of: int, hits: np.ndarray | Sequence[bool]) -> Claim:
    """A count out of random starts. "All of them" admits no exception."""
    ours, count = int(np.sum(hits)), np.size(hits)
    pooled = (published + ours) / (of + count)
    error = (pooled * (1 - pooled) * (1 / of + 1 / count)) ** 0.5
    agrees, test = abs(ours / count - published / of) <= 3 * error, "within 3 standard errors"
    if published == of:
        agrees, test = ours == count, "every start"
    return Claim(subject, f"{published:,} of {of:,}", f"{ours:,} of {count:,}", bool(agrees), test)


def at_most(subject: str, published: str, ours: float, more: str = "") -> Claim:
    """An error that a method reached. A lower one reproduces it too."""
    mantissa, _, power = published.removesuffix("%").partition("e")
    half = 0.5 * 10.0 ** (int(power or 0) - len(mantissa.partition(".")[2]))
    agrees = bool(ours <= float(published.removesuffix("%")) + half)
    shown = f"{ours:.4g}{'%' * published.endswith('%')}{more}"
    return Claim(subject, published, shown, agrees, "no higher")
