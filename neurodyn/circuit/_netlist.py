"""Choosing a circuit for a network, and writing its netlist."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._text import plain
from .._types import Real, Seed
from ..compiler import closed_forms
from ..compiler.scalars import CannotLower
from ..integrate import Flow, current, every_step, first_state, own_solver, simulate
from ..networks import (
    AbstractNetwork,
    FeasibleProjection,
    GradientProjection,
    NewtonFlow,
    SubgradientInclusion,
    check_network,
)
from ..numerics import float_tree, numpy_generator, positive
from ..problems import Flat
from . import _forms
from ._board import Board, OpAmp, engineering

FORMS = ("implicit", "conductance", "comparator", "integrators")
_OPTIONS = ".options method=gear reltol=1e-6 vntol=1e-7 abstol=1e-9 chgtol=1e-16 trtol=1 itl4=100"


def netlist(
    network: AbstractNetwork,
    x0: PyTree,
    t1: float,
    *,
    form: str | None = None,
    opamp: OpAmp | None = None,
    scale: bool = True,
    tolerance: float = 0.0,
    key: Seed | None = None,
    title: str = "",
    names: Sequence[str] = (),
) -> str:
    """The SPICE text of a circuit that runs a network from x0 to t1.

    One volt is one unit of x, and one second is one unit of time. Nodes `x1`, `x2`, … hold the
    flattened x. The text of each source is checked against the function that it stands for, along
    the flow, and this raises ValueError if SPICE would compute something else.

    Args:
        network: Any network whose field is made of operations that SPICE has.
        x0: The start, to which the capacitors are charged.
        t1: How long to simulate.
        form: By default the first that suits. "implicit" is for `FeasibleProjection`,
            `GradientProjection` and `NewtonFlow`, with constant scalar gains and no shift at work.
            "conductance" is for those three, with linear equalities alone. "comparator" is for
            `SubgradientInclusion`. "integrators" is for any network.
        opamp: The `OpAmp` model; near ideal by default.
        scale: Scale each signal to stay inside the op-amps' rails, or 1,000 V. Nodes `x1`, `x2`, …
            still hold x itself.
        tolerance: Each resistor is off by up to this share, such as 0.01, drawn uniformly.
        key: A JAX key or a seed, for that draw.
        title: Text for the first comment.
        names: Names for the variables, for the comments.
    """
    check_tolerance(tolerance)
    rng = numpy_generator(key)
    return design(network, x0, t1, form, opamp, scale).text(tolerance, rng, title, names)


def check_tolerance(tolerance: float) -> None:
    if not 0 <= tolerance < 1:
        raise ValueError(f"tolerance is a share, such as 0.01 for 1%, but it is {tolerance}.")


class Design(NamedTuple):
    """A circuit whose resistors have yet to be drawn."""

    network: str
    form: str
    board: Board
    outputs: list[str]
    t1: float

    def text(
        self, tolerance: float, rng: np.random.Generator, title: str = "", names: Sequence[str] = ()
    ) -> str:
        board, outputs, t1 = self.board, self.outputs, self.t1
        if names and len(names) != len(outputs):
            raise ValueError(f"There are {len(names)} names for {len(outputs)} variables.")
        drawn = lambda ohms: engineering(ohms * (1 + tolerance * rng.uniform(-1, 1)))
        parts = [p if isinstance(p, str) else f"{p.start} {drawn(p.ohms)}" for p in board.lines]
        # Users' text is one line, inside quotes, after our own words: SPICE obeys some comments.
        quoted = f' "{plain(title)}"' * bool(title)
        lines = [f"* neurodyn: {plain(self.network)}, {self.form} form{quoted}"]
        lines += ["* One volt is one unit, and one second is one unit of time."]
        lines += [
            f'* Node {node} is "{plain(name)}"' for node, name in zip(outputs, names, strict=False)
        ]
        lines += ["", "* Models. Every op-amp has its + input grounded.", *board.models(), *parts]
        lines += ["", "* The voltages at the start."]
        lines += [
            f".ic v({node})={volts + 0:.12g}"
            for node, volts in board.volts.items()
            if np.isfinite(volts)
        ]
        lines += ["", _OPTIONS]
        # ngspice does not seek out the moment at which a switch flips, so its steps must be short.
        longest = f" 0 {t1 / 10_000:.12g}" * any(node.endswith("_late") for node in board.volts)
        lines += [f".tran {t1 / 1000:.12g} {t1:.12g}{longest} uic"]
        lines += [f".print tran v({node})" for node in outputs] + [".end"]
        return "\n".join(lines) + "\n"


def design(
    network: AbstractNetwork,
    x0: PyTree,
    t1: Real,
    form: str | None,
    opamp: OpAmp | None,
    scale: bool,
) -> Design:
    check_network(network)
    with jax.enable_x64(True):
        with closed_forms():
            network, t1 = current(network, float_tree(x0, "x0")), float(positive(t1, "t1"))
        state = first_state(network, float_tree(x0, "x0"))[0]
        forms = _suitable(network, state, t1)
        if form is not None and form not in forms:
            raise ValueError(
                f"form={form!r} does not suit this {type(network).__name__}: choose from {forms}."
            )
        form, opamp = form or forms[0], opamp or OpAmp()
        times, path = _moments(network, state, t1, scale and opamp.rails is not None)
        board = Board(opamp, scale, 1e-6 * t1, times)
        draw = (
            functools.partial(_forms.integrators, t1=t1)
            if form == "integrators"
            else getattr(_forms, form)
        )
        try:
            outputs = draw(board, network, path)
        except CannotLower as error:
            raise ValueError(
                f"This network has no circuit: SPICE cannot express `{error}`."
            ) from None
    board.close()
    if not np.isfinite(
        [board.volts[node] for node in board.volts if not node.startswith("n")]
    ).all():
        raise ValueError("The field is not finite at x0. Try another start.")
    return Design(type(network).__name__, form, board, outputs, t1)


def _moments(
    network: AbstractNetwork, state: PyTree, t1: float, scaled: bool
) -> tuple[np.ndarray, PyTree]:
    """Times and states at which to check the sources: the start, and the flow as far as it goes."""
    flow = Flow(network, state)
    # A rough flow will do, and it gets further along a kink.
    times, ys = every_step(flow, own_solver(network), t1, rtol=1e-4, atol=1e-5, max_steps=5_000)
    # Evenly in time, and evenly in steps, which crowd where the field changes fast.
    even = np.searchsorted(times, np.linspace(0, times[-1], 16))
    kept = np.union1d(even, np.linspace(0, len(times) - 1, 16).astype(int))
    # And where the state is furthest out, since the signals are scaled by their peaks.
    kept = np.union1d(kept, np.abs(np.nan_to_num(ys)).argmax(0) if scaled else kept)
    return times[kept], jax.jit(jax.vmap(flow.state))(ys[kept])


def _suitable(network: Any, state: PyTree, t1: float) -> list[str]:
    forms, flat = [], Flat(network.problem, network.output(state))
    constant = getattr(network, "guide", None) is None
    linear = lambda: ["conductance"] * (flat.p == 0 and flat.has_affine_equalities())
    if type(network) in (FeasibleProjection, GradientProjection) and constant:
        forms += ["implicit"] * (network.mu.ndim == 0)
        forms += linear()
    if type(network) is NewtonFlow and constant and not _shift_acts(network, state, t1):
        forms += ["implicit", *linear()]
    return forms + ["comparator"] * (type(network) is SubgradientInclusion) + ["integrators"]


def _shift_acts(network: NewtonFlow, state: PyTree, t1: float) -> bool:
    """The implicit circuit has no shift, so it is right only on a path that needs none."""
    if network.shift is None:
        return False
    path = simulate(network, state, t1 * np.linspace(0, 1, 300) ** 2)
    return not jax.jit(jax.vmap(network.lyapunov_applies))(path.ts, path.states).all()
