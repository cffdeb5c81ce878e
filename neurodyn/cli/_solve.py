"""Solve one problem."""

import argparse
from typing import Any

import numpy as np

from ..integrate._simulate import simulate
from ..integrate._solve import solve
from ._case import add_case_options, count, load_case
from ._output import Result

_REPORTED = (
    "network success status message kind x objective kkt_error steps "
    "eq_multipliers ineq_multipliers bound_multipliers"
)


def configure(parser: argparse.ArgumentParser) -> None:
    add_case_options(parser)
    parser.add_argument("--tol", type=float, help="the KKT error that counts as solved")
    parser.add_argument("--max-steps", type=count, metavar="N", help="the most steps to try")


def run(options: argparse.Namespace) -> Result:
    case = load_case(options)
    network, x0 = case.chosen(), case.start()
    result = solve(network, x0, options.tol, options.max_steps)
    data = {name: getattr(result, name) for name in _REPORTED.split()}

    def picture(plot: Any) -> Any:
        return plot.trajectory(simulate(network, x0, np.linspace(0, float(result.time), 400)))

    return Result(
        repr(result), dict(problem=options.problem, **data), bool(result.success), picture
    )
