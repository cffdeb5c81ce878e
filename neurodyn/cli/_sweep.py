"""Run a grid of gains or data from many starts: rates, settling times and shares solved."""

import argparse

import numpy as np

from ..batching import BACKENDS
from ..studies import LABELS, sweep
from ._case import (
    add_case_options,
    add_error_option,
    add_seed,
    add_table_option,
    count,
    load_case,
    numbers,
)
from ._output import Result, write_table

_FORMS = "NAME=A,B,... or NAME=FIRST:LAST:COUNT, with :log at the end for even ratios"


def _axis(text: str) -> tuple[str, list[float]]:
    name, _, values = text.partition("=")
    parts = values.split(":")
    try:
        if len(parts) == 1 and name and (listed := numbers(values)):
            return name, listed
        if name and parts[3:] in ([], ["log"]):
            ends, size = (float(parts[0]), float(parts[1])), count(parts[2])
            if parts[3:] and ends[0] * ends[1] <= 0:
                raise argparse.ArgumentTypeError(f"{text!r}: a log axis cannot reach or cross 0")
            if np.isfinite(ends).all():
                return name, (np.geomspace if parts[3:] else np.linspace)(*ends, size).tolist()
    except (ValueError, IndexError):
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not {_FORMS}")


def configure(parser: argparse.ArgumentParser) -> None:
    add_case_options(parser)
    add_seed(parser)
    add_table_option(parser)
    add_error_option(parser)
    add = parser.add_argument
    add("--over", type=_axis, action="append", required=True, metavar="NAME=VALUES", help=_FORMS)
    add("--starts", type=count, default=256, metavar="N", help="in each cell (default 256)")
    add("--t1", type=float, help="the horizon (default: until each settles)")
    add("--tol", type=float, help="the KKT error that counts as solved (default 1e-6)")
    add("--show", choices=LABELS, help="what --plot draws (default rate)")
    add("--checkpoint", metavar="FILE", help="keep progress here, and resume from it")
    add("--save", metavar="FILE", help="write the sweep, for Sweep.load")
    add("--backend", choices=BACKENDS, default="auto", help="what runs the starts (default auto)")


def run(options: argparse.Namespace) -> Result:
    case, over = load_case(options), dict(options.over)
    if len(over) < len(options.over):
        raise ValueError("--over gives one name twice.")
    result = sweep(
        case.chosen(),
        case.starts(),
        over,
        options.t1,
        tol=options.tol,
        count=options.starts,
        key=options.seed,
        checkpoint=options.checkpoint,
        backend=options.backend,
        error=case.error(options.error),
    )
    if options.save:
        result.save(options.save)
    write_table(result, options.table)
    header, rows = result._records()
    cells = [dict(zip(header, row, strict=True)) for row in rows]
    best = None if result.best_cell is None else cells[result.best_cell]
    data = dict(problem=options.problem, **result.settings, starts=result.count)
    picture = lambda plot: plot.sweep(result, value=options.show)
    return Result(repr(result), data | dict(cells=cells, best=best), best is not None, picture)
