"""Compare several networks on one problem: neurons, settling time, accuracy and work."""

import argparse
import inspect

from ..batching import BACKENDS
from ..networks import AbstractNetwork, is_system, network_named
from ..solving import rivals
from ..studies import MEASURES, compare
from ._case import (
    Case,
    add_error_option,
    add_seed,
    add_source_options,
    add_table_option,
    build,
    count,
    load_source,
)
from ._output import Result, write_table
from ._sense import as_maximisation

_REPORTED = (
    "name neurons status settling_time kkt_error kkt_residual error violation objective x steps "
    "seconds"
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_source_options(parser)
    add_seed(parser)
    add_table_option(parser)
    add_error_option(parser)
    add = parser.add_argument
    add("--networks", nargs="+", metavar="NAME", help="default: the general networks that take it")
    add("--starts", type=count, metavar="N", help="run this many random starts, in place of one")
    add("--by", choices=MEASURES, default="evaluations", help="the cost that their profile shows")
    add("--backend", choices=BACKENDS, default="auto", help="what runs them (default auto)")
    add("--tol", type=float, help="the KKT error that counts as solved (default 1e-6)")
    add("--max-steps", type=count, default=50_000, metavar="N", help="for each (default 50000)")


def _named(name: str, case: Case) -> AbstractNetwork:
    """With its default gains. A wrapper goes round the problem's usual network."""
    cls = network_named(name)
    return build(
        cls, case, case.chosen() if "network" in inspect.signature(cls).parameters else None
    )


def _settings(case: Case, options: argparse.Namespace) -> dict:
    given = {name: getattr(options, name) for name in ("tol", "max_steps", "backend")}
    return given | dict(error=case.error(options.error))


def _from_many(networks: list, case: Case, options: argparse.Namespace) -> Result:
    drawn = dict(starts=case.starts(), count=options.starts, key=options.seed)
    result = compare(networks, **drawn, **_settings(case, options))
    result = as_maximisation(result) if case.maximize else result
    write_table(result, options.table)
    header, rows = result._records()
    entries = [dict(zip(header, row, strict=True)) for row in rows]
    data = dict(case.heading(options.problem), starts=options.starts, networks=entries)
    solved = any(entry.success.any() for entry in result.entries)
    return Result(repr(result), data, solved, lambda plot: plot.profile(result, by=options.by))


def run(options: argparse.Namespace) -> Result:
    case = load_source(options)
    names = [name for word in options.networks or () for name in word.split(",")]
    if not names and case.network is not None and is_system(case.network):
        raise ValueError("A System has no rival networks to compare. Use study or sweep.")
    networks = [_named(name, case) for name in names] or rivals(case.problem, case.start())
    if not names and hasattr(case.network, "graph"):
        networks = [case.chosen(), *networks]
    if options.starts is not None:
        return _from_many(networks, case, options)
    result = compare(networks, case.start(), **_settings(case, options))
    result = as_maximisation(result) if case.maximize else result
    write_table(result, options.table)
    entries = [{name: getattr(e, name) for name in _REPORTED.split()} for e in result.entries]
    solved = any(entry.status == "solved" for entry in result.entries)
    data = dict(case.heading(options.problem), networks=entries)
    return Result(repr(result), data, solved, lambda plot: plot.comparison(result))
