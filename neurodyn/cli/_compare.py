"""Compare several networks on one problem: neurons, settling time, accuracy and work."""

import argparse

from ..networks._base import network_named
from ..studies._compare import compare
from ._case import add_source_options, count, load_source
from ._output import Result

_REPORTED = "name neurons status settling_time kkt_error violation objective x steps seconds"


def configure(parser: argparse.ArgumentParser) -> None:
    add_source_options(parser)
    add = parser.add_argument
    add("--networks", nargs="+", metavar="NAME", help="default: the eight general networks")
    add("--tol", type=float, help="the KKT error that counts as solved (default 1e-6)")
    add("--max-steps", type=count, default=50_000, metavar="N", help="for each (default 50000)")


def run(options: argparse.Namespace) -> Result:
    case = load_source(options)
    names = [name for word in options.networks or () for name in word.split(",")]
    networks = [network_named(name)(case.problem) for name in names] or case.problem
    result = compare(networks, case.start(), options.tol, options.max_steps)
    entries = [{name: getattr(e, name) for name in _REPORTED.split()} for e in result.entries]
    solved = any(entry.status == "solved" for entry in result.entries)
    data = dict(problem=options.problem, networks=entries)
    return Result(repr(result), data, solved, lambda plot: plot.comparison(result))
