"""The ways of writing bounds, each brought to one form: `(lower, upper)`."""

import inspect
import numbers
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol, TypeAlias, TypeGuard

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..numerics import is_traced

FORMS = "(lower, upper), or a pair (low, high) for each variable, or a scipy.optimize.Bounds"


class ScipyBounds(Protocol):
    lb: np.ndarray
    ub: np.ndarray


BoundsLike: TypeAlias = Sequence[PyTree] | np.ndarray | Array | ScipyBounds | None
"""Bounds in any of the `FORMS`."""

_Truth: TypeAlias = bool | Array
"""A bool, unless it depends on a traced number."""


def as_sides(bounds: BoundsLike, name: str = "bounds", warn: bool = True) -> tuple[PyTree, PyTree]:
    """`(lower, upper)`, from any form. Reading the result again changes nothing."""
    if bounds is None:
        return None, None
    if _has_lb_and_ub(bounds):
        return np.asarray(bounds.lb), np.asarray(bounds.ub)
    return _from_sequence(bounds, name, warn)


def _from_sequence(bounds: PyTree, name: str, warn: bool) -> tuple[PyTree, PyTree]:
    # A mapping or a table has labels, which reading by position would ignore.
    labelled = isinstance(bounds, Mapping) or hasattr(bounds, "columns")
    sized = hasattr(bounds, "__len__") and getattr(bounds, "shape", None) != ()
    if labelled or not sized or isinstance(bounds, str | set) or len(bounds) == 0:
        raise ValueError(f"{name} must be {FORMS}, but it is {bounds!r:.60}.")
    if len(bounds) != 2:
        return from_pairs(bounds, name)
    first, second = _on_host(bounds)
    # Two arrays are always the sides, so that what the library hands out is never read anew.
    written = hasattr(bounds, "shape") or all(isinstance(part, list | tuple) for part in bounds)
    if not (written and _is_pair(first) and _is_pair(second)):
        return first, second
    like_sides = isinstance(bounds, tuple) and all(isinstance(part, list) for part in bounds)
    return _choose(first, second, like_sides, name, warn)


def _has_lb_and_ub(bounds: object) -> TypeGuard[ScipyBounds]:
    return hasattr(bounds, "lb") and hasattr(bounds, "ub")


def from_pairs(pairs: PyTree, name: str = "bounds") -> tuple[PyTree, PyTree]:
    """`(lower, upper)` as arrays, from a pair for each variable. It is never read another way."""
    if is_traced(pairs) and getattr(pairs, "shape", ())[1:] == (2,):
        return pairs[:, 0], pairs[:, 1]
    pairs = list(_on_host(pairs))
    for index, pair in enumerate(pairs):
        if not _is_pair(pair):
            raise ValueError(
                f"{name} must be {FORMS}, but entry {index} of its {len(pairs)} is {pair!r:.40}."
            )
    return _Box.of([low for low, _ in pairs], [high for _, high in pairs]).arrays()


def _on_host(value: PyTree) -> PyTree:
    """Under jit even indexing a constant JAX array gives a tracer, whose value is hidden."""
    return np.asarray(value) if hasattr(value, "shape") and not is_traced(value) else value


def _is_pair(value: PyTree) -> bool:
    if not (isinstance(value, list | tuple) or getattr(value, "shape", None) == (2,)):
        return False
    one = lambda v: v is None or isinstance(v, numbers.Real) or getattr(v, "shape", None) == ()
    return len(value) == 2 and all(map(one, value))


def _every(claims: list) -> _Truth:
    """Whether all are true."""
    if not all(claim for claim in claims if not is_traced(claim)):
        return False
    return jnp.all(jnp.array(claims)) if is_traced(claims) else True


class _Box(NamedTuple):
    """One reading. Each entry is a float, or a traced number."""

    lower: list
    upper: list

    @staticmethod
    def of(lower: Iterable, upper: Iterable) -> "_Box":
        entry = lambda v, missing: missing if v is None else v if is_traced(v) else float(v)
        return _Box([entry(v, -np.inf) for v in lower], [entry(v, np.inf) for v in upper])

    def arrays(self) -> tuple[PyTree, PyTree]:
        array = lambda side: jnp.array(side) if is_traced(side) else np.array(side)
        return array(self.lower), array(self.upper)

    @property
    def proper(self) -> _Truth:
        """Whether lower < upper for every variable."""
        return _every([low is not high and low < high for low, high in zip(*self, strict=True)])

    @property
    def valid(self) -> _Truth:
        """Whether every variable has lower < upper, or is fixed at a finite value."""
        finite = [low < np.inf for low in self.lower] + [high > -np.inf for high in self.upper]
        return _every(finite + [low <= high for low, high in zip(*self, strict=True)])

    def __str__(self) -> str:
        ends = enumerate(zip(*self, strict=True))
        return " and ".join(f"{low:.15g} ≤ x[{i}] ≤ {high:.15g}" for i, (low, high) in ends)

    @property
    def code(self) -> str:
        text = lambda side: ", ".join(f"{v:.15g}".replace("inf", "np.inf") for v in side)
        return f"scipy.optimize.Bounds([{text(self.lower)}], [{text(self.upper)}])"


def _choose(
    first: Sequence, second: Sequence, like_sides: bool, name: str, warn: bool
) -> tuple[PyTree, PyTree]:
    """Two pairs are the two sides, or the two variables."""
    sides, pairs = _Box.of(first, second), _Box.of(*zip(first, second, strict=True))
    swap = _prefer_pairs(sides, pairs, like_sides)
    if is_traced(swap):  # The compiled program chooses, so jit changes no answer.
        lower, upper = jnp.where(swap, jnp.array(pairs), jnp.array(sides))
        return lower, upper
    if swap or is_traced(sides) or np.isnan(sides).any():
        return (pairs if swap else sides).arrays()
    readings = f"As (lower, upper) it is {sides}. As a pair for each variable it is {pairs}."
    if not (sides.valid or pairs.valid):
        raise ValueError(
            f"{name} has a lower bound above the upper bound, or at infinity, so it is infeasible "
            f"on either reading. {readings}"
        )
    rival = pairs.proper if sides.proper else pairs.valid and sides.valid
    if warn and rival and sides != pairs:
        _warn_at_caller(
            f"{name} can be read in two ways. {readings} The first is used. To choose, write "
            f"{sides.code} for the first, or {pairs.code} for the second."
        )
    return sides.arrays()


def _prefer_pairs(sides: _Box, pairs: _Box, like_sides: bool) -> _Truth:
    """A proper box wins, and then a valid one. The sides win a tie."""
    no = lambda claim: ~claim if is_traced(claim) else not claim
    if not like_sides:
        proper = _every([pairs.proper, no(sides.proper)])
        return proper | _every([pairs.valid, no(sides.valid)])
    # SciPy's pairs are not written as a tuple of lists: `([0, 1], [0, 2])` fixes one variable,
    # and `([1, 1], [0, 0])` is a mistake. Such sides yield only if they leave no box at all.
    room = (sides.lower[0] < sides.upper[0]) | (sides.lower[1] < sides.upper[1])
    return _every([pairs.proper, no(_every([sides.valid, room]))])


def _warn_at_caller(message: str) -> None:
    """Warn from the nearest line outside this package and equinox, which calls constructors."""
    frame, level = inspect.currentframe(), 1
    inside = (__name__.partition(".")[0], "equinox")
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in inside:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
