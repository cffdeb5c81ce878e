"""The autonomous system ẏ = F(y) that a proof is about: F as exact formulas, and the box."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ..._text import flatten, point
from ...compiler import closed_forms, with_closed_forms
from ...compiler.intervals import (
    Formula,
    formulas_match_jax,
    in_order,
    node,
    translate,
    undefined,
    variables,
)
from ...integrate import current, entry_names
from ...networks import AbstractNetwork, State, is_system, network_name, refuse_noise
from ...numerics import by_precision, float_type, machine_eps, whole_solves
from ...problems import check_function
from ._states import (
    MOST_STATES,
    Box,
    as_float64,
    check_box,
    corners,
    entries,
    is_array,
    shaped,
    size_of,
    state_like,
)

# A function `field(t, y, args)`, as diffrax takes it. A network is one too.
Field = Callable[[Array, PyTree, None], PyTree]
# A function `V(t, y)`.
Candidate = Callable[[Array, PyTree], Array]

_TIME = node("variable", data="t")


class SymbolicSystem:
    """A field and a box, with states as flat vectors.

    The box and all states are in float64, whatever the precision that functions are traced in.

    Attributes:
        network: The network, or None for a bare field.
        like: A state of the right structure and shapes.
        names: The names of the state's entries.
        variables: Those entries, as formulas.
        lower, upper, sides: The box's corners, and their difference.
        guess: The entries of the equilibrium that the user gave, or None.
        specified: Which of them the user gave. For a network it may be only x.
    """

    check_points = 7
    """The number of random points at which formulas are compared with JAX's values."""

    def __init__(self, system: Field, box: Box, equilibrium: PyTree) -> None:
        if isinstance(system, type) or not callable(system):
            raise TypeError(
                "system must be a network, such as GradientProjection(problem), or a function "
                f"field(t, y, args), but it is {system!r:.40}."
            )
        ends = corners(box)
        equilibrium = None if equilibrium is None else as_float64(equilibrium, "equilibrium")
        self.network = system if isinstance(system, AbstractNetwork) else None
        if self.network is None:
            like = _field_state(system, equilibrium, *ends)
            self.name = "the field" + " of one variable" * (size_of(like) == 1)
        else:
            refuse_noise(self.network)
            self.name = network_name(self.network)
            shape_of = _field_state if is_system(self.network) else state_like
            like = shape_of(self.network, equilibrium, *ends)
        self.like = jax.tree.map(lambda leaf: np.ones(np.shape(leaf), float_type()), like)
        if (size := size_of(like)) > MOST_STATES:
            raise ValueError(
                f"A proof takes a state of up to {MOST_STATES} entries, and this one has {size:,}. "
                "check_lyapunov samples a state of any size."
            )
        if self.network is not None:
            with whole_solves(), closed_forms():
                self.network = system = current(self.network, self.network.output(self.like))
        self._system, self.names = system, entry_names(self.network, self.like)
        _check_field(system, self.like)
        self.lower, self.upper = (entries(self.like, end, "box", self.names) for end in ends)
        check_box(self.lower, self.upper, self.names)
        self.sides = self.upper - self.lower
        self.guess, self.specified = self._guess(equilibrium)
        self.variables = variables(size)

    @functools.cached_property
    def field(self) -> list[Formula]:
        return self.formulas(lambda t, state: self._system(t, state, None), "the field")

    def _guess(self, given: PyTree) -> tuple[np.ndarray | None, np.ndarray]:
        specified, network = np.ones(len(self.names), bool), self.network
        if given is None:
            return None, specified
        if network is not None and not isinstance(given, State):
            x = network.output(self.like)
            if size_of(given) == size_of(x) != len(specified):
                given = network.init(shaped(x, jnp.array(flatten(given))))
                specified = np.arange(len(specified)) < size_of(x) * isinstance(given, State)
        guess = entries(self.like, given, "equilibrium", self.names)
        if not np.isfinite(guess).all():
            raise ValueError(f"equilibrium must be finite, but it is {point(guess, 8)}.")
        if (outside := np.flatnonzero(specified & ~self.contains(guess, 16 * machine_eps()))).size:
            i = outside[0]
            raise ValueError(
                f"The equilibrium lies outside the box: {self.names[i]} is {guess[i]:g}, and the "
                f"box runs from {self.lower[i]:g} to {self.upper[i]:g}."
            )
        return guess, specified

    def contains(self, y: np.ndarray, slack: float = 0.0) -> np.ndarray:
        """Whether each entry is within the box's limits, or `slack` of its side beyond them."""
        return (self.lower - slack * self.sides <= y) & (y <= self.upper + slack * self.sides)

    def subject(self, candidate: str) -> str:
        """The system and the candidate in words, for a result's summary."""
        both = f"{self.name} and {candidate}" if candidate else self.name
        return both + by_precision("", " (constants in float32)")

    def on_faces(self, points: np.ndarray) -> np.ndarray:
        return ((points == self.lower) | (points == self.upper)).any(1)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Points drawn uniformly from the box."""
        return np.minimum(
            self.lower + self.sides * rng.random((count, len(self.names))), self.upper
        )

    def state(self, y: np.ndarray | Array) -> PyTree:
        return shaped(self.like, y)

    def velocity(self, y: np.ndarray | Array) -> Array:
        """F(y), evaluated by JAX."""
        return ravel_pytree(self._system(jnp.zeros(()), self.state(y), None))[0]

    def formulas(self, fn: Callable[[Array, PyTree], PyTree], name: str) -> list[Formula]:
        """The entries of `fn(t, state)`. They are undefined if it reads t, or is mistranslated."""
        with whole_solves(), closed_forms():
            flat = lambda t, y: ravel_pytree(fn(t, self.state(y)))[0].astype(float)
            closed = with_closed_forms(
                jax.make_jaxpr(flat)(jnp.zeros(()), jnp.zeros(len(self.names)))
            )
        found = translate(closed, [_TIME, *self.variables])
        if _TIME in in_order(found):
            return [undefined(f"{name} reads t, and proofs are for flows that do not")] * len(found)
        if not formulas_match_jax(
            closed, found, self.sample(np.random.default_rng(0), self.check_points)
        ):
            return [undefined(f"the formulas for {name} do not give JAX's values")] * len(found)
        return found

    def energy(self, candidate: Candidate) -> Formula:
        """The formula of a candidate V."""
        if not callable(candidate):
            raise TypeError(f"candidate must be a function fn(t, state), not {candidate!r:.40}.")
        check_function(lambda y: candidate(jnp.zeros(()), y), self.like, "candidate", scalar=True)
        return self.formulas(candidate, "the candidate")[0]


def _field_state(field: Field, *given: PyTree) -> PyTree:
    """A state for a bare field: the largest argument, as a vector if a scalar will not do."""
    like = max((value for value in given if value is not None), key=size_of)
    if size_of(like) > 1 or not is_array(like) or like.ndim:
        return like
    try:
        _check_field(field, like)
    except (ValueError, TypeError):
        return like[None]
    return like


def _check_field(field: Field, like: PyTree) -> None:
    out = check_function(lambda y: field(jnp.zeros(()), y, None), like, "The field", scalar=False)
    sizes = lambda tree: jax.tree.map(lambda leaf: leaf.size, tree)
    ordered = is_array(like) or jax.tree.leaves(sizes(out)) == jax.tree.leaves(sizes(like))
    if size_of(out) != size_of(like) or not ordered:
        shapes = lambda tree: jax.tree.map(lambda leaf: str(leaf.shape), tree)
        raise ValueError(
            f"The field must be shaped like the state, {shapes(like)}, but it is {shapes(out)}. "
            "The box's corners, or the equilibrium, give the state its shape."
        )
