"""Solve one problem."""

import argparse
from typing import Any

import numpy as np

from ..batching import RETRY_STATES, flatten_rows, state_size
from ..integrate import Rodas4, simulate
from ..solving import solve
from ._case import add_case_options, count, load_case
from ._output import Result
from ._sense import as_maximisation

_REPORTED = (
    "network success status message kind x objective kkt_error kkt_residual violation steps "
    "eq_multipliers ineq_multipliers bound_multipliers"
)
_NEGATED = "The file maximises its objective, so this message is about minimising its negative."


def configure(parser: argparse.ArgumentParser) -> None:
    add_case_options(parser)
    parser.add_argument("--tol", type=float, help="the KKT error that counts as solved")
    parser.add_argument("--max-steps", type=count, metavar="N", help="the most steps to try")


def run(options: argparse.Namespace) -> Result:
    case = load_case(options)
    network, x0 = case.network, case.start()
    result = solve(network or case.problem, x0, options.tol, options.max_steps)
    result = as_maximisation(result) if case.maximize else result
    data = {name: getattr(result, name) for name in _REPORTED.split()}
    if result.players is not None:
        data |= dict(players=np.asarray(result.players).tolist(), costs=result.costs)
    text = repr(result)
    if case.maximize and not result.success:
        text, data["message"] = f"{text}\n{_NEGATED}", f"{result.message} {_NEGATED}"

    def picture(plot: Any) -> Any:
        if network is None or not result.success or result.time == 0:
            return plot.solution(result)
        if network.matrix_free and state_size(network, x0) > RETRY_STATES:
            return plot.solution(result)
        ts = float(result.time) * np.geomspace(1e-7, 1, 400)
        path = simulate(network, x0, ts, 1e-6, 1e-8, Rodas4())
        ax, x = plot.trajectory(path), flatten_rows(path.x if path.agents is None else path.agents)
        ax.set_xscale("log")
        # The axis begins just before anything visibly moves.
        moved = np.nan_to_num(np.abs(x - x[0])).max(1)
        ax.set_xlim(ts[np.argmax(moved > 2e-3 * moved.max())], 1.3 * ts[-1])
        return ax

    return Result(text, case.heading(options.problem) | data, bool(result.success), picture)
