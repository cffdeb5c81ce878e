"""Write a network's analog circuit as a SPICE netlist, and perhaps run it in ngspice."""

import argparse
from typing import Any

import numpy as np

from .. import circuit
from .._files import replacing
from .._text import point
from ..batching import flatten_rows
from ..circuit._netlist import FORMS
from ..integrate import simulate
from ._case import add_case_options, add_seed, count, load_case
from ._output import Result


def configure(parser: argparse.ArgumentParser) -> None:
    add_case_options(parser)
    add_seed(parser)
    add = parser.add_argument
    add("--t1", type=float, help="how long to simulate (default: the example's)")
    add("-o", "--output", metavar="FILE", help="write the netlist here, not to standard output")
    add("--run", action="store_true", help="run it in ngspice; --plot does so too")
    add("--form", choices=FORMS, help="default: the first that suits the network")
    add("--opamp-gain", type=float, default=1e7, metavar="A", help="open-loop gain (default 1e7)")
    add("--bandwidth", type=float, metavar="HZ", help="the op-amps' gain-bandwidth product")
    add("--rails", type=float, metavar="VOLTS", help="the op-amps' supply, plus and minus")
    add("--tolerance", type=float, default=0.0, help="of the resistors, such as 0.01")
    add("--no-scale", action="store_true", help="do not scale signals to stay inside the rails")
    add(
        "--draws", type=count, metavar="N", help="run N draws of the resistors, and show the spread"
    )
    add("--timeout", type=float, default=60.0, metavar="SECONDS", help="for ngspice (default 60)")


def run(options: argparse.Namespace) -> Result:
    case = load_case(options)
    network, x0, t1 = case.chosen(), case.start(), case.horizon(options.t1)
    opamp = circuit.OpAmp(options.opamp_gain, options.bandwidth, options.rails)
    if options.draws and not options.tolerance:
        raise ValueError("--draws needs the resistors' --tolerance, such as 0.01.")
    parts: dict[str, Any] = dict(form=options.form, opamp=opamp, scale=not options.no_scale)
    parts |= dict(tolerance=options.tolerance, key=options.seed)
    text = circuit.netlist(network, x0, t1, title=options.problem, **parts)
    data, lines = dict(problem=options.problem, netlist=text), []
    if options.output:
        with replacing(options.output) as file:
            file.write(text.encode())
        lines.append(f"Wrote {options.output}.")
    if options.draws:
        found = circuit.spread(network, x0, t1, options.draws, timeout=options.timeout, **parts)
        data |= {f: getattr(found, f) for f in ("x", "ideal", "mean", "std", "messages")}
        shown = "\n".join([*lines, repr(found)])
        return Result(shown, data, bool(found.success.all()), lambda plot: plot.spread(found))
    if not (options.run or options.plot):
        return Result("\n".join(lines) or text.rstrip(), data)
    try:
        real = circuit.run(text, options.timeout)
    except RuntimeError as error:
        return Result("\n".join([*lines, str(error)]), data | dict(message=str(error)), False)
    ideal = simulate(network, x0, real.ts)
    x = flatten_rows(ideal.x)
    gaps = np.abs(real.x - x).max(1)
    lines += [f"circuit  {point(real.x[-1], 8)}", f"ideal    {point(x[-1], 8)}"]
    lines += [f"They differ by {gaps[-1]:.1e} at the end, and at most by {gaps.max():.1e}."]
    figures = dict(
        x=real.x[-1], ideal=x[-1], final_gap=float(gaps[-1]), largest_gap=float(gaps.max())
    )
    return Result("\n".join(lines), data | figures, True, lambda plot: plot.circuit(real, ideal))
