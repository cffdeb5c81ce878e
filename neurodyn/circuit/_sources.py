"""A function as controlled sources, whose text is checked against it along the flow."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..compiler import _trial_points, on_host
from ._analog import for_voltages
from ._expressions import Source, Writer
from ._spice import evaluate
from ._translate import formula_of

Volts = Mapping[str, np.ndarray]
"""Each node's voltage, and the `time`, at some moments of the flow. The first is the start."""


class _Draft(NamedTuple):
    shared: list[Source]
    results: list[Source]
    blur: float
    """How far from a switch, in volts, it may differ from the original."""


def sources_for(
    fn: Callable, inputs: Sequence[list[str]], prefix: str, first: int, volts: Volts
) -> tuple[list[Source], list[Source], Volts]:
    """For `fn(t, *vectors)`: the sources of shared parts and of results, and their voltages."""
    examples = [jnp.zeros(()), *(jnp.zeros(len(nodes)) for nodes in inputs)]
    closed, names = jax.make_jaxpr(fn)(*examples), [n for nodes in inputs for n in nodes]
    (graph, outputs), samples = (
        formula_of(closed),
        np.array([volts[name] for name in ("time", *names)]),
    )
    outputs = for_voltages(graph, outputs)
    if not outputs:
        return [], [], {}
    values = graph.evaluate(outputs, list(samples))
    run, cuts = on_host(closed), np.cumsum([1, *map(len, inputs)])[:-1]

    def original(column: np.ndarray) -> np.ndarray:
        t, *vectors = np.split(column, cuts)
        return _trial_points.flattened(run(closed.consts, [t[0], *vectors]))

    with _trial_points.concretely():
        check = _Check(original, samples)
        drafts = []
        for ramps, careful in itertools.product((True, False), (False, True)):
            writer = Writer(graph, values, first, careful, ramps)
            texts = writer.write(outputs, ["time", *(f"v({name})" for name in names)])
            results = [Source(f"{prefix}{i + 1}", text) for i, text in enumerate(texts)]
            drafts.append(_Draft(writer.shared, results, 1e-5 if writer.has_ramps else 1e-8))
        # The first text that bears a solver's noise, or else the first that is right.
        for noises, draft in itertools.product(((0, 1e-15, -1e-15), (0,)), drafts):
            if not any(check.fault(draft, volts, noise) for noise in noises):
                return draft.shared, draft.results, _voltages(draft, volts, 0)
        raise ValueError(check.fault(drafts[-1], volts, 0))


def _voltages(draft: _Draft, given: Volts, noise: float) -> Volts:
    volts = dict(given)
    for node, text, lags in draft.shared + draft.results:
        value = np.broadcast_to(evaluate(text, volts), given["time"].shape)
        volts[node] = value + noise * (1 + np.abs(value))
        if lags:
            volts[f"{node}_late"] = volts[node]
    return volts


class _Check:
    """The original's values at the samples, which have a column for each moment."""

    def __init__(self, original: Callable[[np.ndarray], np.ndarray], samples: np.ndarray) -> None:
        self.original, self.samples = original, samples
        self.expected = np.array([original(column) for column in samples.T])
        if not np.isfinite(self.expected[0]).all():
            raise ValueError("The field is not finite at x0. Try another start.")

    def spread(self, moment: int, blur: float) -> np.ndarray:
        """What an error in the inputs explains, if it is below SPICE's own tolerance."""
        moved = _trial_points.perturbed([self.samples[:, moment]], 2e-7, blur)
        return _trial_points.spread(
            self.expected[moment], [self.original(column) for (column,) in moved]
        )

    def fault(self, draft: _Draft, given: Volts, noise: float) -> str:
        """Where the text fails to compute the original, or nothing."""
        volts, results = _voltages(draft, given, noise), draft.results
        table = np.array([volts[result.node] for result in results]).T
        for moment, (found, expected) in enumerate(zip(table, self.expected, strict=True)):
            allowance = 1e-6 * np.abs(expected) + 1e-9
            if _trial_points.within(found, expected, allowance).all():
                continue
            right = _trial_points.within(
                found, expected, allowance + 2 * self.spread(moment, draft.blur)
            )
            if not right.all():
                i = int(np.argmin(right))
                return (
                    f"This network has no faithful circuit. At t = {given['time'][moment]:.3g}, "
                    f"SPICE would compute {found[i]:.7g} for the source {results[i].node}, and the "
                    f"true value is {expected[i]:.7g}. Its exponential stops at 1e99, its powers "
                    "ignore the sign of the base, and it has no infinity. Rescale the problem, or "
                    "rewrite the part that needs these."
                )
        return ""
