"""Run many random starts: where they end, how fast, and whether the energy fell."""

import argparse
from dataclasses import fields

import numpy as np

from ..batching import BACKENDS
from ..studies import floor_of, study
from ._case import add_case_options, add_error_option, add_seed, add_table_option, count, load_case
from ._output import Result, write_table
from ._sense import as_maximisation


def configure(parser: argparse.ArgumentParser) -> None:
    add_case_options(parser)
    add_seed(parser)
    add_table_option(parser)
    add_error_option(parser)
    add = parser.add_argument
    add("--starts", type=count, default=1000, metavar="N", help="how many starts (default 1000)")
    add("--t1", type=float, help="the horizon (default: the example's, or until each settles)")
    add("--tol", type=float, help="the KKT error that counts as solved (default 1e-6)")
    add("--no-diagnostics", action="store_true", help="skip the rates and the Lyapunov check")
    add("--summary-only", action="store_true", help="keep no row for each start, to save memory")
    add("--checkpoint", metavar="FILE", help="keep progress here, and resume from it")
    add("--save", metavar="FILE", help="write the study, for Study.load")
    add("--backend", choices=BACKENDS, default="auto", help="what runs the starts (default auto)")
    add(
        "--layout",
        choices=("screen", "column"),
        default="screen",
        help="of --plot: wide, or tall for a journal's column (default screen)",
    )


def run(options: argparse.Namespace) -> Result:
    case = load_case(options)
    t1 = case.t1 if options.t1 is None else options.t1
    drawn = dict(count=options.starts, key=options.seed, keep=not options.summary_only)
    result = study(
        case.chosen(),
        case.starts(),
        t1,
        options.tol,
        diagnostics=not options.no_diagnostics,
        checkpoint=options.checkpoint,
        backend=options.backend,
        error=case.error(options.error),
        **drawn,
    )
    if options.save:
        result.save(options.save)
    result = as_maximisation(result) if case.maximize else result
    write_table(result, options.table)
    report = result.lyapunov
    names = ("holds", "inconclusive", "worst", "counterexample", "checked", "left_out")
    data = dict(
        case.heading(options.problem),
        **result.settings,
        starts=result.count,
        solved=result.statuses.get("solved", 0),
        violation=result._remarks.violation,
        old_verdict=result._remarks.old_verdict,
        old_rates=result._remarks.old_rates,
        statuses=result.statuses,
        decays=result.decays,
        attractors=[{f.name: getattr(a, f.name) for f in fields(a)} for a in result.attractors],
        lyapunov=None if report is None else {name: getattr(report, name) for name in names},
    )
    floor, scatter = floor_of(result)
    data |= dict(error_floor=floor, scatter=scatter) if "noise" in result.settings else {}
    medians = dict(growth_rate=result._remarks.growing, error=result._remarks.errors)
    data |= {name: np.median(sample[:, 0]) for name, (starts, sample) in medians.items() if starts}
    found = bool(result.attractors) or floor >= 0
    return Result(repr(result), data, found, lambda plot: plot.study(result, layout=options.layout))
