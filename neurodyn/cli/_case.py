"""Finding the problem, the network and the starts that a command line names."""

import argparse
import contextlib
import difflib
import inspect
import json
import re
import runpy
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from .. import examples
from ..integrate import ErrorFunction
from ..networks import (
    AbstractNetwork,
    ArctanGuide,
    PowerGuide,
    System,
    as_start,
    gains_of,
    is_system,
    network_named,
    signed_gain,
    with_gains,
)
from ..numerics import whole
from ..problems import Problem, ResourceProblem, SumProblem, load_qps
from ..problems.mps import FORMATS
from ..solving import agent_network, default_network
from ..tuning import load_gains

_GUIDES = {"power": PowerGuide, "arctan": ArctanGuide}


def count(text: str) -> int:
    try:
        return whole(float(text.replace(",", "")), "It")
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number") from None


def numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.strip("[]()").replace(",", " ").split()]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of numbers like 1,2,3") from None


def coordinates(options: argparse.Namespace) -> list | None:
    """Any that is not whole stays as it is, to be refused by name."""
    return options.coordinates and [int(i) if i.is_integer() else i for i in options.coordinates]


def add_source_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("problem", help="an example's name, a .py file with `problem` or `field`, or a QPS file")
    add("--x0", type=numbers, metavar="A,B,...", help="a start; write --x0=-1,2 for a minus sign")
    add("--dimension", type=count, metavar="N", help="of rastrigin or schwefel (default 2)")
    add("--mps-format", choices=FORMATS, help="of a QPS file that is valid in both")


def add_case_options(parser: argparse.ArgumentParser) -> None:
    add_source_options(parser)
    add = parser.add_argument
    add("--network", metavar="NAME", help="a network from `neurodyn list`, or from your file")
    add("--set", action="append", default=[], metavar="GAIN=VALUE", help="such as mu=5; repeatable")
    add("--gains", metavar="FILE", help="load gains that `neurodyn tune --save` wrote")
    add("--noise", type=numbers, metavar="SIGMA", help="add white noise to the network's states")
    add("--disturbance", type=numbers, metavar="D", help="add a constant to its field")


def add_table_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--table", metavar="FILE", help="write the table to a .csv or .tex file")


def add_error_option(parser: argparse.ArgumentParser) -> None:
    what = "a function NAME(t, x) in your file, for settling times, tables and plots"
    parser.add_argument("--error", metavar="NAME", help=what)


def add_seed(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=0, help="the random seed (default 0)")


@dataclass
class Case:
    """`network` is None if neither the source nor the options chose one."""

    problem: Problem
    network: AbstractNetwork | None = None
    x0: PyTree = None
    draw: Callable | None = None
    t1: float | None = None
    graph: PyTree = None
    maximize: bool = False
    """Whether the source maximises f, so that `problem` minimises −f."""
    names: dict[str, object] = field(default_factory=dict)
    """What the source defines, if it is a .py file."""

    def error(self, name: str | None) -> ErrorFunction | None:
        """The function that `--error` names."""
        if name is not None and not callable(self.names.get(name)):
            raise ValueError(f"--error {name}: there must be a .py file that defines {name}(t, x).")
        return None if name is None else cast(ErrorFunction, self.names[name])

    def heading(self, name: str) -> dict[str, Any]:
        """The first entries of the JSON of a command that prints an objective."""
        return dict(problem=name, maximize=True) if self.maximize else dict(problem=name)

    def start(self) -> PyTree:
        if self.x0 is not None:
            return as_start(self.x0)
        if self.draw is not None:
            return jax.tree.map(lambda leaf: leaf[0], as_start(self.draw(jax.random.key(0), 1)))
        if (x0 := self.problem.default_start()) is None:
            raise ValueError("Nothing fixes the shape of x. Define x0 in the file, or pass --x0.")
        return x0

    def horizon(self, given: float | None) -> float:
        if (t1 := self.t1 if given is None else given) is None:
            raise ValueError("A horizon is needed: pass --t1.")
        return t1

    def chosen(self) -> AbstractNetwork:
        return self.network or default_network(self.problem, self.start())

    def starts(self) -> Callable[[Array, int], PyTree]:
        """Uniform within the bounds, or else within 2 of x0."""
        if self.draw is not None:
            return self.draw
        x0 = self.start()
        (x, unravel), (lower, upper) = ravel_pytree(x0), self.problem.box.vectors(x0)
        x, boxed = jnp.clip(x, lower, upper), jnp.isfinite(upper - lower)
        low = jnp.where(boxed, lower, jnp.maximum(lower, x - 2))
        high = jnp.where(boxed, upper, jnp.minimum(upper, x + 2))
        spread = jax.vmap(lambda u: unravel(low + u * (high - low)))
        return lambda key, count: spread(jax.random.uniform(key, (count, x.size)))


def load_source(options: argparse.Namespace, names: dict[str, Any] | None = None) -> Case:
    case = _source(options.problem, options.dimension, options.mps_format, names)
    if options.x0 is not None:
        known = case.x0 is not None or case.draw or case.problem.default_start() is not None
        x, unravel = ravel_pytree(case.start() if known else as_start(options.x0))
        if x.size != len(options.x0):
            raise ValueError(f"--x0 has {len(options.x0)} numbers, but x has {x.size}.")
        case.x0, case.draw = unravel(jnp.asarray(options.x0)), None
    return case


def load_case(options: argparse.Namespace, names: dict[str, Any] | None = None) -> Case:
    """`names` are those of `file_names`, if the file has been run already."""
    case = load_source(options, names)
    if isinstance(case.network, System) and not options.network:
        case.network = _with_parameters(case.network, options.set)
    elif options.network or options.set:
        old = case.chosen()
        cls = network_named(options.network) if options.network else type(old)
        case.network = build(cls, case, old, options.set)
        # A horizon suits only the network and the gains that it came with.
        case.t1 = case.t1 if cls is type(old) and not options.set else None
    if options.gains:
        case.network = load_gains(options.gains, case.chosen())
    for name, sizes in ("Disturbed", options.disturbance), ("Noisy", options.noise):
        if sizes is not None:
            wrapper: Any = network_named(name)
            case.network = wrapper(case.chosen(), sizes[0] if len(sizes) == 1 else sizes)
    return case


def _with_parameters(system: System, assignments: Sequence[str]) -> System:
    """A parameter may go by its last name, as in a sweep."""
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        known = gains_of(system)
        found = [path for path in known if name in (path, path.rpartition(".")[2])]
        if len(found) != 1 or not equals:
            names = ", ".join(known) or "no parameters in its args"
            raise ValueError(f"--set {assignment}: this System has {names}. Write NAME=VALUE.")
        system = with_gains(system, {found[0]: signed_gain(_value(name, text), name)})
    return system


def build(
    cls: type, case: Case, old: AbstractNetwork | None, assignments: Sequence[str] = ()
) -> AbstractNetwork:
    """A network of this class. It takes what is not assigned from `old`, if that is one too."""
    first, *names = inspect.signature(cls).parameters
    if cls is System or (first != "network" and case.network and is_system(case.network)):
        raise ValueError(
            "A System is a field with no problem, and no other network can take its place. Define "
            "`field(t, y, args)` in a .py file, and leave out --network."
        )
    values = {n: getattr(old, n) for n in names if hasattr(old, n)} if type(old) is cls else {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if name not in names or not equals:
            raise ValueError(
                f"--set {assignment}: {cls.__name__} takes {', '.join(names)}, as NAME=VALUE."
            )
        if name == "guide" and "rho" in names:  # A `GuidedGain` takes one or the other.
            values["rho"] = None
        values[name] = _value(name, text)
    if "graph" in names and "graph" not in values:
        values["graph"] = getattr(case.network, "graph", None) if case.graph is None else case.graph
        if values["graph"] is None and isinstance(case.problem, SumProblem | ResourceProblem):
            raise ValueError(
                f"{cls.__name__} needs a graph. Define `graph` in the file, or pass an adjacency "
                "matrix, as in --set graph=[[0,1],[1,0]]."
            )
    if first == "network":
        return cls(getattr(old, "network", old) if type(old) is cls else old, **values)
    return cls(case.problem, **values)


def _value(name: str, text: str) -> Any:
    if name == "guide":
        if text not in _GUIDES:
            raise ValueError(f"--set guide={text}: choose from {', '.join(_GUIDES)}, or set rho.")
        return _GUIDES[text]()
    for parse in (float, json.loads, lambda text: json.loads(f"[{text}]")):
        try:
            return parse(text)
        except ValueError:
            continue
    return {"none": None, "true": True, "false": False}.get(text.lower(), text)


def _source(
    name: str, dimension: int | None, format: str | None, names: dict[str, Any] | None
) -> Case:
    is_qps = re.search(r"\.[qm]ps(\.(gz|bz2|xz))?$", Path(name).name.lower())
    if format and not is_qps:
        raise ValueError("--mps-format applies only to a .qps or .mps file.")
    if name in examples.names():
        example = examples.load(name, dimension)
        return Case(example.problem, example.network, example.x0, example.starts, example.t1)
    if dimension is not None:
        raise ValueError("--dimension applies only to an example.")
    path = Path(name)
    if not path.is_file():
        close = difflib.get_close_matches(name, examples.names(), 1)
        hint = f"Did you mean {close[0]}?" if close else "`neurodyn list` shows the examples."
        raise ValueError(f"{name} is neither a file nor an example. {hint}")
    if is_qps:
        problem, sense, notes = load_qps(path, format)
        for note in notes:
            print(f"neurodyn: warning: {note}", file=sys.stderr)
        return Case(problem, maximize=sense < 0)
    if path.suffix.lower() != ".py":
        raise ValueError(f"{name} is not a problem file: the name must end in .py, .qps or .mps.")
    return _python_file(path, names or file_names(name))


def file_names(name: str) -> dict[str, Any]:
    """What a .py file defines. Any other source defines nothing."""
    if (path := Path(name)).suffix.lower() != ".py" or not path.is_file():
        return {}
    sys.path.insert(0, str(path.resolve().parent))
    try:
        return runpy.run_path(str(path), run_name="neurodyn_problem")
    except (Exception, SystemExit) as error:
        raise ValueError(_blame(error, path)) from error
    finally:
        sys.path.pop(0)


def _python_file(path: Path, found: dict[str, Any]) -> Case:
    network = found.get("network")
    if network is None and "problem" not in found:
        network = system_in(found)
    if network is not None and not isinstance(network, AbstractNetwork):
        raise ValueError(
            f"{path}: `network` must be a network, such as GradientProjection(problem)."
        )
    problem = found.get("problem", getattr(network, "problem", None))
    if not isinstance(problem, Problem):
        raise ValueError(f"{path} must define `problem`, as a neurodyn.Problem, or a `field`.")
    if not callable(found.get("starts", callable)):
        raise ValueError(f"{path}: `starts` must be a function starts(key, count).")
    graph = found.get("graph")
    if network is None and graph is not None and isinstance(problem, SumProblem | ResourceProblem):
        network = agent_network(problem, graph)
    x0, draw, t1 = map(found.get, ("x0", "starts", "t1"))
    return Case(problem, network, x0, draw, t1, graph, names=found)


def system_in(names: dict[str, Any]) -> System | None:
    """A file's `system`, or else its `field` with any `args` and `energy`."""
    if isinstance(system := names.get("system"), System):
        return system
    if "field" not in names:
        return None
    return System(names["field"], names.get("args"), names.get("energy"))


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """A user's function can fail in any way once it is called, and that is bad input too."""
    try:
        yield
    except Exception as error:
        if any(
            frame.filename == str(Path(name)) for frame in traceback.extract_tb(error.__traceback__)
        ):
            raise ValueError(_blame(error, Path(name))) from error
        raise


def _blame(error: BaseException, path: Path) -> str:
    """One line that places an error in the user's file."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if frame.filename == str(path)]
    line = error.lineno if isinstance(error, SyntaxError) else lines[-1] if lines else None
    where = f"{path}, line {line}" if line else str(path)
    return f"{where}: {type(error).__name__}: {str(error).partition(chr(10))[0]}"
