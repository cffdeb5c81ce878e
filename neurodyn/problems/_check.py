"""Checks of a problem against the shape of its variables, with errors in the user's terms."""

import warnings
from collections.abc import Callable

import jax
import numpy as np
from jax.errors import ConcretizationTypeError, TracerArrayConversionError
from jax.errors import TracerBoolConversionError as BoolError
from jax.errors import TracerIntegerConversionError as IntegerError
from jaxtyping import PyTree

from ..compiler import equation_count
from ._equilibria import Game, positions
from ._equilibrium_condition import EquilibriumCondition
from ._flat import Flat
from ._functions import untraced
from ._problem import Problem, extra_arguments, functions

# The most variables that a method with dense matrices accepts.
MAX_VARIABLES = 5_000
# The same for variables, constraints and bounds together. Their KKT matrix takes 2 GB.
MAX_UNKNOWNS = 16_000
# With more variables and constraints than this, a network that needs no matrix is tested with none.
MAX_DENSE = 500
# A function with more operations than this takes many minutes to compile.
_MAX_OPERATIONS = 3_000


def check_size(variables: int, constraints: int = 0) -> None:
    """Refuse a problem whose dense matrices would take gigabytes."""
    if variables > MAX_VARIABLES or variables + constraints > MAX_UNKNOWNS:
        raise ValueError(
            f"The problem is too large: it has {variables:,} variables and {constraints:,} "
            f"constraints. This method is dense, and its limit is {MAX_VARIABLES:,} variables, "
            f"and {MAX_UNKNOWNS:,} variables, constraints and bounds together. State it as a "
            "smooth Problem, with any kink as a regularizer, and use ProjectionNetwork, "
            "ProximalFlow or Extragradient, which need no matrix. Or use a sparse solver."
        )


def is_large(flat: Flat) -> bool:
    """Whether it is better solved and tested without dense matrices."""
    return flat.x.size + flat.n_eq + flat.n_ineq > MAX_DENSE


def check_problem(problem: Problem, x: PyTree, dense: bool = True) -> None:
    """Raise if the functions cannot be traced for this x. Call it inside `jit`, to run once."""
    if dense:
        check_size(sum(leaf.size for leaf in jax.tree.leaves(x)))
    extra, named = extra_arguments(problem, 0.0), functions(problem)
    if isinstance(problem, Game):
        positions(problem, x)
        named = {f"costs[{i}]": fn for i, fn in enumerate(problem.costs)} | named
    for name, fn in named.items():
        is_operator, scalar = name == "operator", name not in ("operator", "eq", "ineq")
        name = "field" if isinstance(problem, EquilibriumCondition) else name
        out = check_function(fn, x, name, scalar=scalar, args=extra)
        if is_operator:
            _check_like(out, x, name)
    if (term := problem.regularizer) is not None:
        check_function(term, x, "regularizer", scalar=True)
        name = "The regularizer's prox"
        _check_like(check_function(lambda x: term.prox(x, 1.0), x, name, scalar=False), x, name)
    flat = Flat(problem, x)
    if dense:
        check_size(flat.x.size, flat.m + flat.p)


def _check_like(out: PyTree, x: PyTree, name: str) -> None:
    have, want = (jax.tree.map(lambda leaf: str(leaf.shape), tree) for tree in (out, x))
    sizes = lambda tree: [leaf.size for leaf in jax.tree.leaves(tree)]
    # A list of numbers serves for a vector.
    listed = getattr(x, "ndim", 2) < 2 and set(sizes(out)) == {1} and len(sizes(out)) == x.size
    if jax.tree.leaves(have) != jax.tree.leaves(want) and not listed:
        raise ValueError(f"{name} must return the shape of x, {want}, but it returns {have}.")


def check_length(flat: Flat) -> None:
    """Refuse functions that would take many minutes to compile."""
    for name, fn in functions(flat.problem).items():
        count = equation_count(jax.make_jaxpr(lambda x, fn=fn: flat.evaluate(fn, x))(flat.x).jaxpr)
        if count > _MAX_OPERATIONS:
            raise ValueError(
                f"{name} is too long to compile: it comes to {count:,} operations, and the limit "
                f"is {_MAX_OPERATIONS:,}. JAX writes out every pass of a Python loop. Write it "
                "with arrays instead: jnp.sum over an array for a total, jax.vmap for a function "
                "of each row, and jax.lax.scan where each pass needs the last."
            )


def check_function(fn: Callable, x: PyTree, name: str, *, scalar: bool, args: tuple = ()) -> PyTree:
    """The shapes of `fn(x, *args)`."""
    shape = jax.tree.map(lambda leaf: str(leaf.shape), x)
    try:
        out = jax.eval_shape(lambda x: fn(x, *args), x)  # JAX would remember `fn` as it once was.
    except BoolError as error:
        raise TypeError(
            f"{name} branches on a traced value, with `if`, `max` or `min`. "
            "Use jnp.where, jnp.maximum or jnp.minimum from jax.numpy."
        ) from error
    except IntegerError as error:
        raise TypeError(
            f"{name} uses a traced number as a size or a count. "
            "Close over such whole numbers; do not pass them in args."
        ) from error
    except (TracerArrayConversionError, ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} calls NumPy, math or float on its argument, which JAX cannot trace. "
            "Use jax.numpy in their place, such as jnp.exp for np.exp."
        ) from error
    except (TypeError, ValueError, IndexError, KeyError) as error:
        reason = str(error).split("\n")[0]
        raise ValueError(f"{name} fails for x of shape {shape}: {reason}") from error
    leaves = jax.tree.leaves(out)
    if not scalar and out is None:
        raise ValueError(f"{name} returns None.")
    if any(leaf.dtype.kind in "bc" for leaf in leaves):
        hint = " Write a ≤ b as a - b in ineq, and a = b as a - b in eq." * (name != "field")
        raise TypeError(
            f"{name} must return real numbers, not a comparison or a complex number.{hint}"
        )
    if scalar and (not hasattr(out, "shape") or out.size != 1):
        found = jax.tree.map(lambda leaf: str(leaf.shape), out)
        raise ValueError(f"{name} must return one number (a scalar), but its shape is {found}.")
    if (error := _index_error(lambda x: untraced(fn)(x, *args), x)) is not None:
        raise ValueError(f"{name} reads past the end of x, whose shape is {shape}: {error}.")
    return out


def _index_error(fn: Callable, x: PyTree) -> IndexError | None:
    """JAX clamps an index that is out of range, silently. NumPy does not, so ask it."""
    ones = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), x)
    with warnings.catch_warnings(action="ignore"):
        try:
            jax.eval_shape(lambda: fn(ones))
        except IndexError as error:
            return error if "out of bounds" in str(error) else None
        except (AttributeError, TypeError, ValueError, ArithmeticError):
            # It has just run on a JAX array, so it needs one, as for `x.at`. NumPy cannot tell.
            return None
    return None
