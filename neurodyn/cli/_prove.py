"""Prove a region from which every start converges, or that V falls all over a box."""

import argparse
import textwrap
from typing import Any

import equinox as eqx
import numpy as np
from jax.flatten_util import ravel_pytree

from .._text import flatten
from ..integrate import entry_names, find_equilibrium, first_state
from ..lyapunov.proofs import (
    MAX_BOXES,
    MAX_MEMORY,
    MAX_SECONDS,
    LyapunovProof,
    RegionOfAttraction,
    SumOfSquares,
    corners,
    entries,
    prove_lyapunov,
    region_of_attraction,
    shaped,
)
from ..networks import as_start, refuse_noise
from ._case import add_case_options, coordinates, count, file_names, load_case, numbers
from ._output import Result

_FOR_NETWORKS = ("network", "noise", "disturbance", "x0", "dimension")
_SHARED = ("proved", "reason", "rate", "boxes", "seconds")


def configure(parser: argparse.ArgumentParser) -> None:
    add_case_options(parser)
    parser.epilog = (
        "A .py file may define `candidate`, `box` and `equilibrium`, and `field(t, y, args)` in "
        "place of `problem`. A noisy network has no proof."
    )
    add, vector = parser.add_argument, dict[str, Any](type=numbers, metavar="A[,B,...]")
    add("--lower", help="the box's lower corner, on the whole state; write --lower=-1,0", **vector)
    add("--upper", help="its upper corner", **vector)
    add(
        "--radius", help="or its reach from the equilibrium (default: 1, or more far out)", **vector
    )
    add("--equilibrium", help="an x or a state near it (default: where x0 ends)", **vector)
    add("--rate", type=float, default=0.0, metavar="R", help="claim dV/dt < -R V (default 0)")
    add("--everywhere", action="store_true", help="prove that V falls on the whole box")
    add("--max-boxes", type=count, default=MAX_BOXES, metavar="N", help="default %(default)s")
    add("--max-seconds", type=float, default=MAX_SECONDS, metavar="T", help="default %(default)g")
    add("--max-memory", type=float, default=MAX_MEMORY, metavar="BYTES", help="default %(default)g")
    add("--coordinates", type=numbers, metavar="I,J", help="the entries to plot, counted from 0")


def _system(options: argparse.Namespace, names: dict[str, Any]) -> tuple[Any, Any, bool]:
    """The network or the file's field, any equilibrium, and whether a simulation found that."""
    given = options.equilibrium or names.get("equilibrium")
    if not {"problem", "network"} & names.keys() and {"field", "system"} & names.keys():
        unusable = (
            _FOR_NETWORKS if {"args", "system"} & names.keys() else (*_FOR_NETWORKS, "set", "gains")
        )
        if used := [name for name in unusable if getattr(options, name)]:
            raise ValueError(f"--{used[0]} is for a network, and {options.problem} has a field.")
        return load_case(options, names).chosen(), given, False
    case = load_case(options, names)
    refuse_noise(network := case.chosen())
    x, unravel = ravel_pytree(case.start())
    state = first_state(network, unravel(x))[0]
    if given is not None:
        own = flatten(as_start(given))
        if own.size != x.size or own.size == flatten(state).size:
            return network, given, False
        state = first_state(network, unravel(as_start(own)))[0]
    return network, eqx.filter_jit(find_equilibrium)(network, state)[0], given is None


def _box(options: argparse.Namespace, names: dict[str, Any], equilibrium: Any) -> Any:
    if (options.lower is None) != (options.upper is None) or (options.lower and options.radius):
        raise ValueError("Pass both --lower and --upper, or else --radius.")
    if options.lower or ("box" in names and not options.radius):
        return (options.lower, options.upper) if options.lower else names["box"]
    if equilibrium is None or not np.isfinite(flatten(equilibrium)).all():
        raise ValueError("Nothing places the box. Pass --lower and --upper, or --equilibrium.")
    centre = flatten(equilibrium)
    radius = np.maximum(1, np.abs(centre)) if options.radius is None else np.array(options.radius)
    if radius.size not in (1, centre.size):
        raise ValueError(f"--radius has {radius.size} numbers, but the state has {centre.size}.")
    return centre - radius, centre + radius


def _if_inside(box: Any, end: Any) -> tuple[Any, Any]:
    """The box as whole states, and the end of the run, unless the box is about another point."""
    names = entry_names(None, end)
    lower, upper = (entries(end, corner, "The box", names) for corner in corners(box))
    inside = ((lower <= flatten(end)) & (flatten(end) <= upper)).all()
    return (shaped(end, lower), shaped(end, upper)), end if inside else None


def run(options: argparse.Namespace) -> Result:
    names = file_names(options.problem)
    system, equilibrium, simulated = _system(options, names)
    box = _box(options, names, equilibrium)
    box, equilibrium = _if_inside(box, equilibrium) if simulated else (box, equilibrium)
    limits = {name: getattr(options, name) for name in ("max_boxes", "max_seconds", "max_memory")}
    prove = prove_lyapunov if options.everywhere else region_of_attraction
    claim = dict(equilibrium=equilibrium, candidate=names.get("candidate"), rate=options.rate)
    found = prove(system, box, **claim, **limits)

    def picture(plot: Any) -> Any:
        draw = plot.proof if options.everywhere else plot.region
        return draw(found, coordinates=coordinates(options))

    data = dict(problem=options.problem) | _data(found)
    return Result(textwrap.fill(repr(found), 100), data, found.proved, picture)


def _data(found: LyapunovProof | RegionOfAttraction) -> dict[str, Any]:
    system, flat = found._system, lambda state: None if state is None else flatten(state)
    data: dict[str, Any] = dict(entries=system.names, box=(system.lower, system.upper))
    data |= {name: getattr(found, name) for name in _SHARED}
    squares = isinstance(found.candidate, SumOfSquares)
    data |= dict(
        equilibrium=flat(found.equilibrium), candidate=vars(found.candidate) if squares else None
    )
    if isinstance(found, RegionOfAttraction):
        return data | dict(level=found.level, volume=found.volume, volume_error=found.volume_error)
    where = found.where and list(map(flat, found.where))
    return data | dict(
        counterexample=flat(found.counterexample), undecided=found.undecided, where=where
    )
