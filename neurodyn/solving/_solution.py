"""The result of `solve`."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, PyTree

from .._text import Tabular, flatten, point, some
from ..integrate import STATUSES, Names, explain, named
from ..numerics import is_traced
from ..problems.optimality import KINDS

_WHERE = {
    "stable": ", at a stable equilibrium",
    "unstable": ", at an unstable equilibrium",
    "neutral": ", at an equilibrium of undecided stability",
    "degenerate": ", at a degenerate point",
    "unknown": "",
    "none": "",
    "nash": ", at a local Nash equilibrium",
    "not nash": ", at a stationary point that is not a Nash equilibrium",
}
_PLAYERS = {
    "saddle": "at a saddle or an inflection of their own cost, and could do better",
    "maximum": "at a maximum of their own cost, and could do better",
    "degenerate": "own cost has no curvature here, so this is a minimum if that cost is convex",
    "unknown": "too large or ill-conditioned to tell",
    "minimum": "at a minimum of their own cost",
}


class Solution(eqx.Module, Tabular):
    """The result of `solve`. Under `vmap` every attribute gains a leading axis.

    Attributes:
        x: The answer, or the last point of a failed run.
        objective: f(x), with any regulariser. NaN for a variational inequality or a game.
        success: Whether the KKT error is within the tolerance.
        kkt_error: The scaled figure that decides success: an estimate of the distance to a KKT
            point, relative to the distance that x travelled.
        kkt_residual: The textbook figure, unscaled: max(‖∇ₓL‖∞, ‖h‖∞, ‖max(g, 0)‖∞, ‖min(u, −g)‖∞),
            where g includes the bounds. With a regulariser, ∇ₓL is replaced by x − prox(x − ∇ₓL).
            It has no derivative.
        violation: The largest violation of a constraint or a bound, in the problem's own units.
        eq_multipliers: λ in L = f + λᵀh + uᵀg, as a flat vector.
        ineq_multipliers: u, for `ineq` alone.
        bound_multipliers: One for each variable: positive at an upper bound, negative at a lower.
        steps: How many steps were tried.
        time: The network's own time at the end.
        network: The name of the network that ran.
        costs: In a game, each player's cost, without any regulariser; otherwise None.
    """

    x: PyTree
    objective: Array
    success: Array
    kkt_error: Array
    eq_multipliers: Array
    ineq_multipliers: Array
    bound_multipliers: Array
    steps: Array
    time: Array
    status_code: Array
    kind_code: Array
    _worst: Array
    network: str = eqx.field(static=True)
    _advice: tuple[str, ...] = eqx.field(static=True)
    violation: Array = eqx.field(default=np.nan)
    costs: Array | None = None
    player_codes: Array | None = None
    _has_objective: bool = eqx.field(static=True, default=True)
    kkt_residual: Array = eqx.field(default=np.nan)

    @property
    def status(self) -> Names:
        """One of `STATUSES`. While JAX is tracing, it is the position in that tuple."""
        return named(self.status_code, STATUSES)

    @property
    def kind(self) -> Names:
        """One of `KINDS`, from the reduced Hessian; "unknown" after a failure.

        A variational inequality's is "none". A game's is "nash" if each player is at a minimum of
        their own cost, and "not nash" if one has a direction of descent.
        """
        return named(self.kind_code, KINDS)

    @property
    def players(self) -> Names | None:
        """In a game, the kind of point that each player's own cost is at; otherwise None."""
        return None if self.player_codes is None else named(self.player_codes, KINDS)

    @property
    def message(self) -> str | np.ndarray:
        """The status in a sentence, with what to try."""
        if is_traced(self.status_code):
            raise TypeError("A message is text, so it cannot be read while JAX is tracing.")
        texts = np.vectorize(self._explain, otypes=[object])(self.status_code, self._worst)
        return texts.item() if texts.ndim == 0 else texts

    def _explain(self, code: int, worst: int) -> str:
        extra = self._advice[code]
        if STATUSES[code] == "infeasible":
            m, p = self.eq_multipliers.shape[-1], self.ineq_multipliers.shape[-1]
            name = f"the equality eq[{worst}]" if worst < m else f"the inequality ineq[{worst - m}]"
            name = name if worst < m + p else f"the bound on x[{worst - m - p}]"
            extra = f"The constraint most at fault is {name}. {extra}"
        return explain(STATUSES[code], extra)

    def _records(self) -> tuple:
        if is_traced(self):
            return [], []
        if self.success.ndim:
            counts = zip(*np.unique(self.status, return_counts=True), strict=True)
            rows = [(*row, np.max(self.violation[self.status == row[0]])) for row in counts]
            return ["status", "runs", "largest violation"], rows
        x = flatten(self.x)
        header = ["objective", "KKT error", "violation", "steps", "status", "kind"]
        row = [self.objective, self.kkt_error, self.violation, self.steps, self.status, self.kind]
        return header + [f"x[{i}]" for i in range(x.size)], [row + x.tolist()]

    def _layout(self) -> tuple:
        if is_traced(self):
            return [f"A traced solution from {self.network}."], [], [], []
        if self.success.ndim:
            header, records = self._records()
            rows = [(status, runs, f"{violation:.2g}") for status, runs, violation in records]
            return [f"{self.success.size:,} runs of {self.network}."], header, rows, []
        where = _WHERE.get(str(self.kind), f", at a {self.kind}") if self.success else ""
        head = f"{self.network}: {self.status}{where}."
        figures = [
            f"{float(self.objective):.10g}" if self._has_objective else "none",
            f"{float(self.kkt_error):.1e}",
            f"{float(self.violation):.2g}",
            f"{int(self.steps):,}",
        ]
        header = ["objective", "KKT error", "violation", "steps", "x"]
        return (
            [head],
            header,
            [[*figures, point(self.x, 12, 9)]],
            self._about_players() + ([] if self.success else [self.message]),
        )

    def _about_players(self) -> list[str]:
        players = np.asarray(self.players)
        if self.player_codes is None or (players == "unknown").all():
            return []
        if (players == "minimum").all():
            return ["Each player is at a minimum of their own cost."]
        who = lambda kind: [str(i) for i in np.flatnonzero(players == kind)]
        return [
            f"Player{'s' * (len(who(kind)) > 1)} {some(who(kind))}: {words}."
            for kind, words in _PLAYERS.items()
            if who(kind)
        ]

    def __repr__(self) -> str:
        return Tabular.__repr__(self)
