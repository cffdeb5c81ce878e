"""A problem as text: its sizes, where its data fix them, and its parameters."""

import dataclasses
import math
import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._text import counted, plain
from ..numerics import float_type
from ._agents import ResourceProblem, SumProblem
from ._equilibria import Game
from ._equilibrium_condition import EquilibriumCondition
from ._functions import untraced
from ._printing import bracketed, field_texts, function_texts, value_text
from ._problem import Problem, extra_arguments
from ._quadratic import QuadraticProgram

_SHOWN_APART = {field.name for field in dataclasses.fields(Game)} - {"regularizer"}
_PLURALS = dict(equality="equalities", inequality="inequalities", bound="bounds")


def problem_repr(problem: Problem) -> str:
    name = plain(type(problem).__name__)
    if not all(hasattr(problem, field.name) for field in dataclasses.fields(problem)):
        return f"{name}(<not yet initialised>)"
    x = variable_shapes(problem)
    items = [*_members(problem), _variables(x), *_constraints(problem, x), _bounds(problem, x)]
    items += ["time-varying"] * problem.time_varying + _data(problem)
    return bracketed(f"{name}(", items + field_texts(problem, _SHOWN_APART))


def variable_shapes(problem: Problem) -> PyTree:
    """The shapes of x, or None if only a start will give them."""
    if isinstance(problem, QuadraticProgram):
        shape = _shape(problem.q)
        # Any earlier axes are a batch of problems.
        return jax.ShapeDtypeStruct(shape[-1:], float_type()) if shape else None
    if not isinstance(problem, ResourceProblem) and _starts_from_bounds(problem):
        return _shapes_of_bounds(problem)
    return None if _is_batch(problem) else _traced(lambda own: own.default_start(), problem)


def traced_size(fn: Callable, *args: PyTree) -> int | None:
    """The number of entries in `fn(*args)`, or None if it cannot be traced."""
    shapes = _traced(fn, *args)
    return None if shapes is None else _size(shapes)


def _traced(fn: Callable, *args: PyTree) -> PyTree:
    # The user's code may fail in any way, and a repr must not. The size is then said to be unknown.
    try:
        with warnings.catch_warnings(action="ignore"):
            # A new function each time, or JAX would remember what the user's code once returned.
            given: PyTree = untraced(args)  # pyright: ignore[reportArgumentType]
            return eqx.filter_eval_shape(lambda args: fn(*args), given)
    except Exception:
        return None


def _shape(leaf: object) -> tuple[int, ...]:
    return tuple(getattr(leaf, "shape", ()))


def _size(tree: PyTree) -> int:
    return sum(math.prod(_shape(leaf)) for leaf in jax.tree.leaves(tree))


def _starts_from_bounds(problem: Problem) -> bool:
    return type(problem).default_start is Problem.default_start


def _shapes_of_bounds(problem: Problem) -> PyTree:
    """A bound of one entry is broadcast, and so says nothing of the shape."""
    fixing = [
        structure.unflatten([jax.ShapeDtypeStruct(shape, float_type()) for shape, _ in leaves])
        for structure, leaves in problem.box.outline
        if leaves and all(math.prod(shape) > 1 for shape, _ in leaves)
    ]
    return max(fixing, key=_size, default=None)


def _is_batch(problem: Problem) -> bool:
    """Whether the bounds have gained an axis since they were given, as under `vmap`."""
    given = [shape for _, leaves in problem.box.outline for shape, _ in leaves]
    pairs = zip(jax.tree.leaves(problem.box), given, strict=False)
    return any(len(_shape(leaf)) > len(shape) for leaf, shape in pairs)


def _members(problem: Problem) -> list[str]:
    if isinstance(problem, Game):
        return [counted(len(problem.costs), "player")]
    if isinstance(problem, SumProblem | ResourceProblem) and not _is_batch(problem):
        lengths = {_shape(leaf)[:1] for leaf in jax.tree.leaves(problem.data)}
        return [counted(length[0], "agent") for length in lengths if length and len(lengths) == 1]
    return []


def _variables(x: PyTree) -> str:
    if x is None:
        return "variables set by the start"
    shape = f" ({'×'.join(map(str, _shape(x)))})" if len(_shape(x)) > 1 else ""
    return counted(_size(x), "variable") + shape


def _count(count: int | None, noun: str) -> str:
    if count is None:
        return f"{_PLURALS[noun]} (number unknown)"
    return f"1 {noun}" if count == 1 else f"{f'{count:,}' if count else 'no'} {_PLURALS[noun]}"


def _constraints(problem: Problem, x: PyTree) -> list[str]:
    def rows(name: str, side: str) -> int | None:
        if getattr(problem, name) is None:
            return 0
        if isinstance(problem, QuadraticProgram):
            return next(reversed(_shape(getattr(problem, side))), None)
        if x is None or _is_batch(problem):
            return None
        values = lambda own, x: getattr(own, name)(x, *extra_arguments(own, 0.0))
        return traced_size(values, problem, x)

    return [_count(rows("eq", "b"), "equality"), _count(rows("ineq", "h"), "inequality")]


def _bounds(problem: Problem, x: PyTree) -> str:
    if not any(leaves for _, leaves in problem.box.outline):
        return _count(0, "bound")
    sides = value_text((problem.box.lower, problem.box.upper))
    if x is None:
        return f"bounds={sides}"
    try:
        lower, upper, fixed = problem.box.indices(x)
    except ValueError:  # They do not fit x, which a run will report.
        return f"bounds={sides}"
    count = len(np.r_[lower, upper, fixed, fixed])
    return f"{_count(count, 'bound')} {sides}" if count else _count(0, "bound")


def _data(problem: Problem) -> list[str]:
    """The user's functions, and the numbers that they receive."""
    if isinstance(problem, QuadraticProgram):
        return []
    if isinstance(problem, SumProblem | ResourceProblem):
        pairs = zip(("data", "total"), problem.args, strict=False)
        return [f"{name}={value_text(value)}" for name, value in pairs]
    name, fn = problem.defining_function()
    if isinstance(problem, EquilibriumCondition):
        name, fn = "field", problem.operator.field
    texts = function_texts(**{name: fn}, eq=problem.eq, ineq=problem.ineq)
    return texts + [f"args={value_text(problem.args)}"] * bool(jax.tree.leaves(problem.args))
