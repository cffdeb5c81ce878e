"""Compare several networks on one problem: neurons, settling time, accuracy and work."""

import argparse
import inspect

from ..networks._base import AbstractNetwork, network_named
from ..solving._choice import rivals
from ..studies._compare import compare
from ._case import Case, add_source_options, build, count, load_source
from ._output import Result

_REPORTED = "name neurons status settling_time kkt_error violation objective x steps seconds"


def configure(parser: argparse.ArgumentParser) -> None:
    add_source_options(parser)
    add = parser.add_argument
    add("--networks", nargs="+", metavar="NAME", help="default: the general networks that take it")
    add("--tol", type=float, help="the KKT error that counts as solved (default 1e-6)")
    add("--max-steps", type=count, default=50_000, metavar="N", help="for each (default 50000)")


def _named(name: str, case: Case) -> AbstractNetwork:
    """With its default gains. A wrapper goes round the problem's usual network."""
    cls = network_named(name)
    return build(
        cls, case, case.chosen() if "network" in inspect.signature(cls).parameters else None
    )


def run(options: argparse.Namespace) -> Result:
    case = load_source(options)
    names = [name for word in options.networks or () for name in word.split(",")]
    networks = [_named(name, case) for name in names] or rivals(case.problem, case.start())
    if not names and hasattr(case.network, "graph"):
        networks = [case.chosen(), *networks]
    result = compare(networks, case.start(), options.tol, options.max_steps)
    entries = [{name: getattr(e, name) for name in _REPORTED.split()} for e in result.entries]
    solved = any(entry.status == "solved" for entry in result.entries)
    data = dict(problem=options.problem, networks=entries)
    return Result(repr(result), data, solved, lambda plot: plot.comparison(result))
