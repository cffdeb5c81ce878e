"""Find a network's equilibria in a plane of its states, and draw its phase portrait."""

import argparse
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from .._text import as_text, point
from ..studies import Plane, phase_motion, phase_plane
from ._case import Case, add_case_options, add_seed, coordinates, load_case, numbers
from ._output import Result

_SHOWN = 30


def configure(parser: argparse.ArgumentParser) -> None:
    add_case_options(parser)
    add, corner = parser.add_argument, dict[str, Any](type=numbers, metavar="A[,B]")
    add(
        "--lower",
        default=[-2.0],
        help="the box's lower corner; write --lower=-1,0 (default -2)",
        **corner,
    )
    add("--upper", default=[2.0], help="its upper corner (default 2)", **corner)
    add(
        "--coordinates",
        type=numbers,
        metavar="I,J",
        help="two entries of the state, counted from 0",
    )
    add(
        "--through",
        type=numbers,
        metavar="A,B,...",
        help="an x or a state that fixes the others (default: an equilibrium)",
    )
    add("--time", type=float, default=0.0, metavar="T", help="for a field that reads t (default 0)")
    add("--animate", metavar="FILE", help="write a .gif of trajectories from a grid of starts")
    add("--t1", type=float, help="its last time (default: when most of the motion is over)")
    add_seed(parser)


def run(options: argparse.Namespace) -> Result:
    _check_animation(options)
    case = load_case(options)
    box = (options.lower, options.upper)
    plane = phase_plane(
        case.chosen(), box, case.start(), coordinates(options), options.through, options.time
    )
    if options.animate:
        _animate(case, plane, options)
    across, up = (plane.names[i] for i in plane.coordinates)
    sliced = len(plane.names) > 2
    where = f", in the slice through {point(plane.through, 8)}" * sliced
    when = "" if plane.t is None else f", frozen at t = {plane.t:g}"
    lines = [f"{plane.network} on the plane of {across} and {up}{where}{when}."]
    points = [e for e in plane.equilibria if e.isolated]
    # Under this, an entry is rounding.
    noise = 1e-8 * min(np.ptp(plane.across), np.ptp(plane.up))
    rows = [[e.stability, point(e.state * (np.abs(e.state) > noise), 8)] for e in points[:_SHOWN]]
    if rows:
        lines += ["", as_text(["equilibrium", "state"], rows)]
    if len(points) > _SHOWN:
        lines.append(f"{len(points) - _SHOWN:,} more are in --json.")
    sets = Counter(e.stability for e in plane.equilibria if not e.isolated)
    lines += [f"A set of equilibria is {kind} at {n:,} sampled points." for kind, n in sets.items()]
    lines += ["No equilibrium was found in the box."] * (not plane.equilibria)
    data = dict(
        problem=options.problem,
        network=plane.network,
        entries=plane.names,
        coordinates=plane.coordinates,
        through=plane.through if sliced else None,
        invariant=plane.invariant,
        time=plane.t,
        equilibria=[e._asdict() for e in plane.equilibria],
    )

    def picture(_: Any) -> Any:
        from ..plot._phase import portrait

        return portrait(plane)

    return Result("\n".join(lines), data, True, picture)


def _check_animation(options: argparse.Namespace) -> None:
    if options.animate is None:
        if options.t1 is not None:
            raise ValueError("--t1 applies only with --animate. --time freezes the portrait.")
    elif Path(options.animate).suffix.lower() != ".gif":
        raise ValueError(f"--animate {options.animate}: the name must end in .gif.")
    elif options.time:
        raise ValueError("--animate runs from t = 0, so it cannot be given with --time.")


def _animate(case: Case, plane: Plane, options: argparse.Namespace) -> None:
    import matplotlib

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    from ..plot._animation import FRAMES, animation

    shape = case.start(), options.through
    motion = phase_motion(case.chosen(), plane, *shape, None, options.t1, FRAMES, options.seed)
    animation(plane, motion).save(options.animate)
    plt.close()
