"""Tune a network's gains by gradient."""

import argparse
import warnings

import jax

from ..tuning import tune
from ._case import add_case_options, add_seed, count, load_case
from ._output import Result


def configure(parser: argparse.ArgumentParser) -> None:
    add_case_options(parser)
    add_seed(parser)
    add = parser.add_argument
    add("--t1", type=float, help="the horizon (default: the example's)")
    add("--dt", type=float, help="tune for fixed Euler steps of this size")
    add("--effort", type=float, default=0.0, help="the charge on the integral of speed squared")
    add("--bounds", type=float, nargs=2, metavar=("LOW", "HIGH"), help="limits on every gain")
    add("--freeze", action="append", default=[], metavar="GAIN", help="leave it alone; repeatable")
    add("--starts", type=count, default=32, metavar="N", help="how many starts (default 32)")
    add("--steps", type=count, default=300, metavar="N", help="optimiser steps (default 300)")
    add("--save", metavar="FILE", help="write the gains as JSON, for --gains")


def run(options: argparse.Namespace) -> Result:
    case = load_case(options)
    t1 = case.horizon(options.t1)
    starts = case.starts()(jax.random.key(options.seed), options.starts)
    limits: dict = dict(freeze=options.freeze, bounds=options.bounds)
    noise = jax.random.fold_in(jax.random.key(options.seed), 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "t1 = .* is too long")  # The table says so too.
        result = tune(
            case.chosen(),
            starts,
            t1,
            options.dt,
            options.effort,
            None,
            options.steps,
            key=noise,
            **limits,
        )
    if options.save:
        result.save(options.save)
    name = type(result.network).__name__
    data = dict(problem=options.problem, network=name, gains=result.gains, history=result.history)
    return Result(
        repr(result), data | dict(notes=result._notes), True, lambda plot: plot.tuning(result)
    )
