"""What the prover gives back."""

import decimal
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import PyTree

from ..._text import flatten, plain, share_text
from ...compiler.intervals import Enclosure
from ._states import rows_of
from ._system import System
from ._words import limits, where


@dataclass(frozen=True, eq=False)
class LyapunovProof:
    """One of three results: proved, a counterexample, or undecided.

    Attributes:
        proved: Whether the claim holds at every state of the box.
        counterexample: A state at which the claim surely fails, or None.
        undecided: The share of the box that is left open; zero for the other two results.
        reason: What fails at the counterexample, or why the rest is open; or "".
        where: The lower and upper corners of a box around all that is open, or None.
        equilibrium: The equilibrium that is proved to exist, to rounding; or None.
        candidate: The function `fn(t, state)` that the result is about, if one could be chosen.
        rate: The claimed rate.
        boxes: How many boxes were tested.
        seconds: How long it all took.
    """

    proved: bool
    counterexample: PyTree
    undecided: float
    reason: str
    where: tuple[PyTree, PyTree] | None
    equilibrium: PyTree
    candidate: Callable | None
    rate: float
    boxes: int
    seconds: float
    _subject: str = field(repr=False)
    _system: System = field(repr=False)
    _energy: Enclosure | None = field(repr=False)
    _open: Any = field(repr=False)
    _blur: float = field(repr=False)

    def __repr__(self) -> str:
        system, cost = self._system, f"{_cost(self.boxes, self.seconds)}."
        if self.counterexample is not None:
            at = where(system, self.counterexample, 8)
            return plain(f"Refuted, for {self._subject}: at {at}, {self.reason}. {cost}")
        if self.where is not None:
            share = "all" if self.undecided == 1 else _tiny_share(self.undecided)
            within = f" It lies within {limits(system, *self.where)}." * (self.undecided < 1)
            return plain(
                f"Undecided, for {self._subject}, on {share} of the box: {self.reason}.{within} "
                + cost
            )
        if self.equilibrium is None:
            return plain(
                f"Proved, for {self._subject}: V > 0 and {_falls(self.rate, 'V')} all over the "
                f"box. So it holds no equilibrium, and every trajectory leaves it. {cost}"
            )
        return plain(
            f"Proved, for {self._subject}: there is an equilibrium at "
            f"{where(system, self.equilibrium)}, where V = V*. Everywhere else in the box V > V* "
            f"and {_falls(self.rate, '(V − V*)')}.{_centring(self._blur)} So every trajectory that "
            f"stays in the box converges; region_of_attraction finds starts that must. " + cost
        )


@dataclass(frozen=True, eq=False)
class RegionOfAttraction:
    """The states of the box at which `candidate` is at most `level`. All of them converge.

    Attributes:
        proved: Whether any region is proved. If none is, `level` is NaN and `volume` is zero.
        candidate: The function V, as `fn(t, state)`, if one could be chosen.
        level: The proved level of V.
        volume: The region's volume. It is measured, and not proved.
        volume_error: Three standard errors of that, or more.
        reason: What keeps the level from being higher, or why there is no region.
        equilibrium: The equilibrium that is proved to exist, to rounding; or None.
        rate: In the region, V's excess over its least value falls at least as exp(−rate·t).
        boxes: How many boxes were tested.
        seconds: How long it all took.
    """

    proved: bool
    candidate: Callable | None
    level: float
    volume: float
    volume_error: float
    reason: str
    equilibrium: PyTree
    rate: float
    boxes: int
    seconds: float
    _subject: str = field(repr=False)
    _system: System = field(repr=False)
    _energy: Enclosure | None = field(repr=False)
    _around: Any = field(repr=False)
    _modes: Any = field(repr=False)
    _blur: float = field(repr=False)

    def contains(self, states: Any) -> np.ndarray:
        """Whether each of a batch of states surely lies in the region. Rows of entries will do."""
        rows, shape = rows_of(self._system.like, states)
        inside = np.asarray(self._system.holds(rows).all(1) & self.proved)
        if self._energy is not None:
            inside[inside] = self._energy.ranges(rows[inside]).hi[0] <= self.level
        return inside.reshape(shape)[()]

    def __repr__(self) -> str:
        cost = f"{_cost(self.boxes, self.seconds)}."
        if not self.proved:
            return plain(f"No region is proved for {self._subject}: {self.reason}. {cost}")
        speed = f", with V − V* falling as exp(−{_down(self.rate)}t) or faster" * (self.rate > 0)
        share = _tiny_share(self.volume / np.prod(self._system.sides))
        centring = _centring(self._blur) if speed else ""
        assert self._energy is not None
        least = self._energy.ranges(flatten(self.equilibrium)[None]).middle.item()
        # A V that is far from zero needs more digits.
        more = np.log10(max(abs(self.level) / max(self.level - least, 1e-300), 1))
        return plain(
            f"Proved, for {self._subject}: every start in the box with "
            f"V ≤ {_down(self.level, 7 + min(int(more), 10))} converges to "
            f"{where(self._system, self.equilibrium)}{speed}.{centring}"
            f" That region has a volume of about {self.volume:.4g}, which is {share} of the box. "
            f"It ends because {self.reason}. {cost}"
        )


def _down(value: float, digits: int = 7) -> str:
    """A printed level or rate must be true as well. The shortest digits stand for the float."""
    own = decimal.Context(digits, decimal.ROUND_FLOOR).create_decimal(repr(float(value)))
    return f"{float(own):.{digits}g}"


def _centring(blur: float) -> str:
    """The distance is padded, since two digits may round it down."""
    return (
        f" Within {1.05 * blur:.1e} of the equilibrium, that holds of V less its slope there."
        * bool(blur)
    )


def _falls(rate: float, excess: str) -> str:
    return f"dV/dt < −{_down(rate)}·{excess}" if rate else "dV/dt < 0"


def _tiny_share(share: float) -> str:
    return share_text(share) if share >= 1e-3 else f"{share:.1e}"


def _cost(boxes: int, seconds: float) -> str:
    return f"It took {boxes:,} box{'es' * (boxes != 1)} and {seconds:.1f} s"
