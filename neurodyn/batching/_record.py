"""The record of a run: all that is kept of one start, or of a batch with a row for each."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..integrate import Outcome, Settings, reported_point, user_error
from ..networks import AbstractNetwork
from ..problems import rounded
from ..problems.optimality import kkt_residual


class RunRecord(NamedTuple):
    """Every run has the fields with no default. The others are None unless they were measured.

    The leaves are traced scalars and vectors during a run, and NumPy arrays with a row for each run
    afterwards.
    """

    x: PyTree
    state: PyTree
    t: PyTree
    status: PyTree
    steps: PyTree
    objective: PyTree
    error: PyTree
    """The KKT error."""
    kkt_residual: PyTree
    violation: PyTree
    user_error: PyTree = None
    """The value of the user's own `error(t, x)`."""

    # The accuracy of the end point, by which ends are grouped into attractors.
    report: PyTree = None
    """The optimality test's whole report, packed into one vector."""
    scale: PyTree = None
    """How much f changes over the `lengths`."""
    lengths: PyTree = None
    """The scale of each entry of x in the KKT error."""
    radius: PyTree = None
    """How far each entry of x may be from its limit, if the run is solved."""
    resolution: PyTree = None
    """`tol` times each length, or times the range of the starts if that is less, plus rounding."""
    looseness: PyTree = None
    """The distance that may be left to the limit, as a multiple of the resolution."""
    limit: PyTree = None
    """x after one Newton step on the KKT conditions, as a vector."""

    # What observers measured along the way.
    rate: PyTree = None
    """The fitted `Rate` of convergence."""
    tail: PyTree = None
    """The `Tail` of that fit."""
    predicted_rate: PyTree = None
    growth: PyTree = None
    """The `Growth` of a `System` away from an unstable equilibrium."""
    finding: PyTree = None
    """The result of the Lyapunov check."""
    floor: PyTree = None
    """The `Floor` of a noisy run."""
    effort: PyTree = None
    """∫‖ẏ‖² dt."""
    crossing: PyTree = None
    """The last `Crossing` of the tolerance."""
    settling_time: PyTree = None

    def plain(self) -> "RunRecord":
        """Without what observers measured."""
        return self._replace(**dict.fromkeys(self._fields[self._fields.index("rate") :]))

    def overwritten(self, rows: np.ndarray, new: "RunRecord") -> "RunRecord":
        """A copy of a batch, with `new` in these rows."""

        def put(leaf: np.ndarray, values: np.ndarray) -> np.ndarray:
            leaf = leaf.copy()
            leaf[rows] = values
            return leaf

        return jax.tree.map(put, self, new)


def record_of(network: AbstractNetwork, end: Outcome, settings: Settings) -> RunRecord:
    flat = reported_point(network.judged(end.t, end.state)[0], end)
    return RunRecord(
        x=flat.like,
        state=end.state,
        t=end.t,
        status=end.status.astype(jnp.int8),
        steps=end.steps,
        objective=flat.objective(flat.x),
        error=end.report.error,
        kkt_residual=kkt_residual(rounded(flat, network.kink_width(end.t)), end.report),
        violation=flat.violation(),
        user_error=None if settings.error is None else user_error(settings.error, end.t, flat.like),
        effort=end.effort,
    )
