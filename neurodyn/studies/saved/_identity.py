"""The identity of a study, in terms that do not depend on the release of this library or of JAX.

Numbers, such as gains and data, are identified by their SHA-256 digests. The user's functions are
identified by their values at some probe points, which are compared to within rounding.

Checkpoints hold what is computed here, so each rule and each constant is part of their format. The
probe points, the perturbations and the digests may not change without a new version.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from ...batching import Starts, count_rows, flatten_rows, map_rows, take, width
from ...integrate import original, variables
from ...networks import AbstractNetwork, State, System
from ...numerics import by_precision, float_type
from ...problems import Problem, QuadraticProgram, functions, is_library, own_code

# The most probe points.
_PROBES = 256
# The most numbers in all of them together, unless that leaves fewer than four points.
_PROBE_NUMBERS = 2**16
# The methods of a user's network that decide a study's numbers.
_OF_STATE = ("__call__", "lyapunov", "lyapunov_applies", "lyapunov_margin", "predicted_rate")

Tables = dict[str, np.ndarray]
"""For each of the user's functions, an array with a row for each probe point."""


def digest(*parts: PyTree) -> str:
    hasher = hashlib.sha256()
    for leaf in jax.tree.leaves(parts):
        array = np.asarray(leaf)
        hasher.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return hasher.hexdigest()


def _walk(node: object, name: str) -> Iterator[tuple[str, object]]:
    """This node and its public fields, by dotted name, except for the problem."""
    yield name, node
    if isinstance(node, eqx.Module):
        for field in dataclasses.fields(node):
            value = getattr(node, field.name, None)
            private = field.name.startswith("_") and is_library(type(node))
            if not (private or isinstance(value, Problem) or _is_wrapper(node)):
                yield from _walk(value, f"{name}.{field.name}")


def _is_wrapper(node: object) -> bool:
    return type(node).__name__.startswith("_") and is_library(type(node))


def _fact(value: object) -> str:
    """A class's name, or a digest of numbers. Functions are compared by their values elsewhere."""
    if isinstance(value, eqx.Module) and not _is_wrapper(value):
        return type(value).__name__
    if callable(value):
        return "function"
    leaves = [_plain(leaf) for leaf in jax.tree.leaves(value)]
    return digest([leaf for leaf in leaves if leaf is not None])


def _plain(leaf: PyTree) -> np.ndarray | None:
    """A leaf as the array that is digested, or None if it is neither numbers nor a string."""
    if eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    if not (eqx.is_array_like(leaf) or isinstance(leaf, str)):
        return None
    array = np.asarray(leaf)
    # A gain is the same whether it is kept as 1 or as 1.0.
    return array.astype(float_type()) + 0 if array.dtype.kind in "biuf" else array


def fields(module: PyTree, name: str) -> dict[str, str]:
    """A description of each public field, by its dotted name."""
    return {path: _fact(value) for path, value in _walk(original(module), name)}


def problem_facts(problem: Problem, x: PyTree) -> dict[str, str]:
    facts = dict(bounds=_fact(problem.box.vectors(x)), time_varying=_fact(problem.time_varying))
    if isinstance(problem, QuadraticProgram):
        data = [getattr(problem, name) for name in ("P", "q", "G", "h", "A", "b", "offset")]
        return facts | dict(functions="quadratic", data=_fact(data))
    names = list(functions(problem))
    if problem.regularizer is not None:
        facts, names = facts | fields(problem.regularizer, "regularizer"), [*names, "regularizer"]
    return facts | dict(functions=" ".join(names), data=_fact(problem.args))


def same_facts(saved: Mapping[str, object], now: Mapping[str, object]) -> bool:
    """A field that only one release has cannot be compared."""
    return all(saved[name] == now[name] for name in saved.keys() & now.keys())


def evenly_spaced_rows(rows: PyTree, most: int = _PROBES) -> PyTree:
    """Up to `most` rows, from the first to the last."""
    count = count_rows(rows)
    most = min(count, most, max(4, _PROBE_NUMBERS // width(rows)))
    return take(rows, np.arange(most) * (count - 1) // max(most - 1, 1))


def starts_identity(starts: Starts) -> tuple[str, np.ndarray]:
    """A digest, and a sample of drawn starts, since those may differ by rounding."""
    if starts.key is None:
        return digest(*starts.whole_or_first()), np.zeros((1, 0), float_type())
    first = starts.block(0)
    shapes = [leaf.shape for leaf in jax.tree.leaves(first)]
    rows = flatten_rows(first)
    mean = np.abs(rows).mean(0, np.float64, keepdims=True).astype(rows.dtype)
    exact = digest(starts.count, jax.random.key_data(starts.key), repr(shapes))
    return exact, np.concatenate([evenly_spaced_rows(rows), mean])


def relative_rounding() -> float:
    """The relative difference that other hardware, or another compiler, may make to a value."""
    return by_precision(1e-11, 1e-5)


def agree(saved: np.ndarray, now: np.ndarray, slack: np.ndarray | float = 0.0) -> bool:
    """Whether two tables, with a row for each point, differ only by rounding and `slack`."""
    if np.shape(saved) != np.shape(now):
        return False
    sizes = np.where(np.isfinite(now), np.abs(now), 0)
    # A value near zero may be the difference of terms as large as the column's others.
    allowed = relative_rounding() * (sizes + np.median(sizes, axis=0)) + slack
    with np.errstate(invalid="ignore"):
        return bool(np.isclose(saved, now, rtol=0, atol=allowed, equal_nan=True).all())


def _weyl_sequence(size: int) -> np.ndarray:
    """The golden-ratio Weyl sequence, in (−½, ½). A random generator could change its stream."""
    return (np.arange(1, size + 1) * 0.6180339887498949 % 1 - 0.5).astype(float_type())


def _user_values_at(network: AbstractNetwork, t: Array, x: PyTree) -> dict[str, PyTree]:
    """What the user's own code gives at one point. None of it depends on how our networks work."""
    problem, values = network.problem, {}
    if not isinstance(problem, QuadraticProgram):
        values = own_code(problem, x, t)
    for name, _ in _walk(original(network), "network"):
        part = functools.reduce(
            lambda node, f: getattr(node, f, None), name.split(".")[1:], network
        )
        if isinstance(part, AbstractNetwork):
            values |= {f"{name}.{method}": v for method, v in _user_methods_at(part, t, x).items()}
        elif name.endswith((".guide", ".disturbance")) and callable(part):
            values[name] = part(t)
    return values


def _user_methods_at(network: AbstractNetwork, t: Array, x: PyTree) -> dict[str, PyTree]:
    """The value of each method that the user's own class defines."""
    own = {n for c in type(network).__mro__ if not is_library(c) for n in vars(c)}
    own |= {"__call__", "lyapunov"} if isinstance(network, System) else set()
    if not own:
        return {}
    first = network.init(x)
    y, unravel = ravel_pytree(first)
    # A first state is often at rest, where a term such as friction would not show.
    state = unravel(y + (0.1 + 0.1 * _weyl_sequence(y.size)) * jnp.where(y == 0, 1, y))
    given: dict[str, tuple] = dict.fromkeys(_OF_STATE, (t, state, first))
    given |= dict(__call__=(t, state, None), init=(x,), output=(state,), refuses=(x,))
    return {name: getattr(network, name)(*given[name]) for name in own & given.keys()}


def _probe(network: AbstractNetwork, like: PyTree, row: tuple[Array, Array]) -> dict[str, Array]:
    t, point = row
    values = _user_values_at(network, t, ravel_pytree(like)[1](point))
    return {name: ravel_pytree(v)[0].astype(point.dtype) for name, v in values.items()}


def at_points(
    fn: Callable[[AbstractNetwork, PyTree, tuple[Array, Array]], PyTree],
    network: AbstractNetwork,
    like: PyTree,
    ts: np.ndarray,
    points: np.ndarray,
) -> tuple[PyTree, PyTree]:
    """`fn` at each time and flat point, and how far a rounding error in the point moves it."""
    perturbed = points * (1 + 4 * relative_rounding() * _weyl_sequence(points.shape[1]))
    rows = (np.tile(ts, 2).astype(float_type()), np.concatenate([points, perturbed]))
    chunk = min(64, max(1, _PROBE_NUMBERS // points.shape[1] ** 2))
    both = map_rows(fn, (network, like), rows, chunk, brief=True)
    here, near = take(both, slice(len(points))), take(both, slice(len(points), None))
    with np.errstate(invalid="ignore"):
        moved = jax.tree.map(lambda a, b: np.nan_to_num(np.abs(a - b), posinf=0), here, near)
    return here, moved


def user_values(
    network: AbstractNetwork, start: PyTree, points: np.ndarray
) -> tuple[Tables, Tables]:
    """The values of the user's functions at these flat points, and each one's rounding error."""
    ts = 10 ** (4 * _weyl_sequence(len(points)).astype(np.float64))
    return at_points(_probe, network, variables(network, start), ts, points)


def start_points(network: AbstractNetwork, starts: PyTree) -> np.ndarray:
    """The x of some of the starts, as flat rows."""
    starts = evenly_spaced_rows(starts)
    return flatten_rows(jax.vmap(network.output)(starts) if isinstance(starts, State) else starts)
