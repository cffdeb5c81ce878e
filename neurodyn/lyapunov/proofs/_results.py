"""The results of `prove_lyapunov` and `region_of_attraction`, and their summaries."""

import decimal
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import PyTree

from ..._text import flatten, plain, share_text
from ...compiler.intervals import Enclosure
from ._boxes import Boxes
from ._format import box_text, state_text
from ._states import rows_of
from ._system import Candidate, SymbolicSystem


@dataclass(frozen=True, eq=False)
class LyapunovProof:
    """One of three results: proved, a counterexample, or undecided.

    Attributes:
        proved: Whether the claim holds at every state of the box.
        counterexample: A state at which the claim is proved to fail, or None.
        undecided: The fraction of the box's volume left undecided; zero for the other two results.
        reason: What fails at the counterexample, or why a part is undecided; or "".
        where: The lower and upper corners of a box around the undecided part, or None.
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
    candidate: Candidate | None
    rate: float
    boxes: int
    seconds: float
    _subject: str = field(repr=False)
    _system: SymbolicSystem = field(repr=False)
    _energy: Enclosure | None = field(repr=False)
    _open: Boxes | None = field(repr=False)
    """An outline of the undecided part, for a plot."""
    _inner_radius: float = field(repr=False)

    def __repr__(self) -> str:
        system, cost = self._system, f"{_cost(self.boxes, self.seconds)}."
        if self.counterexample is not None:
            at = state_text(system, self.counterexample, 8)
            return plain(f"Refuted, for {self._subject}: at {at}, {self.reason}. {cost}")
        if self.where is not None:
            fraction = "all" if self.undecided == 1 else _fraction_text(self.undecided)
            within = f" It lies within {box_text(system, *self.where)}." * (self.undecided < 1)
            return plain(
                f"Undecided, for {self._subject}, on {fraction} of the box: {self.reason}.{within} "
                + cost
            )
        if self.equilibrium is None:
            return plain(
                f"Proved, for {self._subject}: V > 0 and {_decrease_text(self.rate, 'V')} all over "
                f"the box. So it holds no equilibrium, and every trajectory leaves it. {cost}"
            )
        return plain(
            f"Proved, for {self._subject}: there is an equilibrium at "
            f"{state_text(system, self.equilibrium)}, where V = V*. Everywhere else in the box "
            f"V > V* and {_decrease_text(self.rate, '(V − V*)')}."
            f"{_inner_box_text(self._inner_radius)} So every trajectory that stays in the box "
            f"converges; region_of_attraction finds starts that must. {cost}"
        )


@dataclass(frozen=True, eq=False)
class RegionOfAttraction:
    """The states of the box at which `candidate` is at most `level`. All of them converge.

    Attributes:
        proved: Whether any region is proved. If none is, `level` is NaN and `volume` is zero.
        candidate: The function V, as `fn(t, state)`, if one could be chosen.
        level: The proved level of V.
        volume: The region's volume. It is a Monte Carlo estimate, and is not proved.
        volume_error: Three standard errors of that, or more.
        reason: What keeps the level from being higher, or why there is no region.
        equilibrium: The equilibrium that is proved to exist, to rounding; or None.
        rate: In the region, V − V* falls at least as fast as exp(−rate·t), where V* is V's minimum.
        boxes: How many boxes were tested.
        seconds: How long it all took.
    """

    proved: bool
    candidate: Candidate | None
    level: float
    volume: float
    volume_error: float
    reason: str
    equilibrium: PyTree
    rate: float
    boxes: int
    seconds: float
    _subject: str = field(repr=False)
    _system: SymbolicSystem = field(repr=False)
    _energy: Enclosure | None = field(repr=False)
    _hull: tuple[np.ndarray, np.ndarray] | None = field(repr=False)
    """The corners of a box that holds the region."""
    _modes: np.ndarray | None = field(repr=False)
    """Eigenvalues that give the time scales for simulating the basin."""
    _inner_radius: float = field(repr=False)

    def contains(self, states: PyTree) -> np.ndarray:
        """Whether each of a batch of states, or of flat rows, is proved to lie in the region."""
        rows, shape = rows_of(self._system.like, states)
        inside = np.asarray(self._system.contains(rows).all(1) & self.proved)
        if self._energy is not None:
            inside[inside] = self._energy.ranges(rows[inside]).hi[0] <= self.level
        return inside.reshape(shape)[()]

    def __repr__(self) -> str:
        cost = f"{_cost(self.boxes, self.seconds)}."
        if not self.proved:
            return plain(f"No region is proved for {self._subject}: {self.reason}. {cost}")
        speed = f", with V − V* falling as exp(−{_rounded_down(self.rate)}t) or faster" * (
            self.rate > 0
        )
        fraction = _fraction_text(self.volume / np.prod(self._system.sides))
        inner_box = _inner_box_text(self._inner_radius) if speed else ""
        assert self._energy is not None
        least = self._energy.ranges(flatten(self.equilibrium)[None]).middle.item()
        # A V that is far from zero needs more digits.
        more = np.log10(max(abs(self.level) / max(self.level - least, 1e-300), 1))
        return plain(
            f"Proved, for {self._subject}: every start in the box with "
            f"V ≤ {_rounded_down(self.level, 7 + min(int(more), 10))} converges to "
            f"{state_text(self._system, self.equilibrium)}{speed}.{inner_box}"
            f" That region has a volume of about {self.volume:.4g}, which is {fraction} of the "
            f"box. It ends because {self.reason}. {cost}"
        )


def _rounded_down(value: float, digits: int = 7) -> str:
    """The value rounded down to `digits`, so that a printed level or rate is proved too."""
    rounded = decimal.Context(digits, decimal.ROUND_FLOOR).create_decimal(repr(float(value)))
    return f"{float(rounded):.{digits}g}"


def _inner_box_text(radius: float) -> str:
    """The sentence on the inner box, if any. Its radius is padded against rounding down."""
    if not radius:
        return ""
    return f" Within {1.05 * radius:.1e} of the equilibrium, that holds of V less its slope there."


def _decrease_text(rate: float, excess: str) -> str:
    return f"dV/dt < −{_rounded_down(rate)}·{excess}" if rate else "dV/dt < 0"


def _fraction_text(fraction: float) -> str:
    return share_text(fraction) if fraction >= 1e-3 else f"{fraction:.1e}"


def _cost(boxes: int, seconds: float) -> str:
    return f"It took {boxes:,} box{'es' * (boxes != 1)} and {seconds:.1f} s"
