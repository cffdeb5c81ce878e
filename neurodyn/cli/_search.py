"""Look for a global minimum: by evolution or chaos on a box, or by a swarm under constraints."""

import argparse

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ..problems import from_pairs
from ..search import METHODS, chaos_search, collaborative_search, evolutionary_search
from ._case import add_case_options, add_seed, count, load_case
from ._output import Result
from ._sense import as_maximisation

_CHAOS = ("budget", "orbits", "shrink", "shrinkings", "patience")


def configure(parser: argparse.ArgumentParser) -> None:
    add_case_options(parser)
    add_seed(parser)
    add = parser.add_argument
    default = (
        "default: evolution; collaborative if there are constraints or a --network; improved, the "
        "chaos search, if one of its own options is given"
    )
    add("--method", choices=["evolution", *METHODS, "collaborative"], help=default)
    where = "where to look: once for all the variables, or once for each"
    add("--bounds", type=float, nargs=2, action="append", metavar=("LOW", "HIGH"), help=where)
    add("--budget", type=count, metavar="N", help="the most evaluations")
    add(
        "--orbits",
        type=count,
        metavar="N",
        help="how many orbits, members or particles run at once",
    )
    add("--shrink", type=float, metavar="H", help="what the box's width is divided by")
    add("--shrinkings", type=count, metavar="M", help="fruitless shrinkings before an orbit stops")
    add(
        "--patience",
        type=count,
        metavar="K",
        help="fruitless candidates, generations or rounds to allow",
    )


def _renamed(given: dict, search: str, **names: str) -> dict:
    for name in given.keys() - names.keys():
        raise ValueError(f"--{name} does not apply to {search} search.")
    return {names[name]: value for name, value in given.items()}


def run(options: argparse.Namespace) -> Result:
    case = load_case(options)
    problem, x0 = case.problem, case.start()
    if not problem.has_objective:
        raise ValueError("The problem has no objective to search on. Use `neurodyn study`.")
    constrained = any(part is not None for part in (problem.eq, problem.ineq, problem.regularizer))
    given = {name: value for name in _CHAOS if (value := getattr(options, name)) is not None}
    on_a_box = "improved" if given.keys() - {"budget"} else "evolution"
    method = options.method or ("collaborative" if constrained or options.network else on_a_box)
    if options.bounds is None and problem.bounds is None:
        raise ValueError("The problem has no bounds, so say where to look with --bounds LOW HIGH.")
    x, unravel = ravel_pytree(x0)
    pairs = options.bounds or [(None, None)]
    if len(pairs) not in (1, x.size):
        raise ValueError(
            f"--bounds is given {len(pairs)} times, but there are {x.size} variables. "
            "Give it once for them all, or once for each."
        )
    sides = zip(
        problem.box.vectors(x0),
        from_pairs(pairs),
        (jnp.maximum, jnp.minimum),
        strict=True,
    )
    bounds = tuple(unravel(inner(own, given)) for own, given, inner in sides)
    key = jax.random.key(options.seed)
    if method == "collaborative":
        given = _renamed(given, "a collaborative", orbits="particles", patience="patience")
        result = collaborative_search(case.chosen(), bounds, key, **given)
    elif constrained:
        raise ValueError(
            f"--method {method} would ignore the constraints or regularizer. Use collaborative."
        )
    elif method == "evolution":
        names = dict(orbits="population", patience="patience", budget="budget")
        given = _renamed(given, "an evolutionary", **names)
        result = evolutionary_search(problem.objective, bounds, key, args=problem.args, **given)
    else:
        result = chaos_search(
            problem.objective, bounds, key, method=method, args=problem.args, **given
        )
    result = as_maximisation(result) if case.maximize else result
    names = ("x", "objective", "success", "violation", "evaluations")
    data = {name: getattr(result, name) for name in names}
    data = dict(case.heading(options.problem), method=method, **data)
    return Result(repr(result), data, bool(result.success), lambda plot: plot.search(result))
