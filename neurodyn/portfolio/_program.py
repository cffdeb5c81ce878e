"""The portfolio model as QPs, solved in batches by a network.

Each |·| that has a cost, or counts toward a limit on turnover, gets a variable of its own (the
epigraph form). The best Sharpe ratio is a QP too, in y = κz with κ ≥ 0: the least yᵀVy at a fixed
excess return, with every limit multiplied by κ (Cornuéjols and Tütüncü).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..batching import Backend, chunk_size, map_rows
from ..drivers import announcing
from ..integrate import Status
from ..problems import Data, QuadraticProgram
from ..solving import QP_NETWORK, is_large_qp, solve
from ._model import Model

# With weights over this many times the wealth, the best ratio is only approached.
_BOUNDLESS = 1e6
_TARGETS_AT_ONCE, _PARTS_AT_ONCE = 16, 32
# With so few variables, compiling takes far longer than solving.
_SMALL = 40


class Aim(NamedTuple):
    """The least variance at a target: −∞ for none, and +∞ for the highest return.

    With `sharpe`, it is the best ratio, and `target` is the risk-free rate.
    """

    target: float
    sharpe: bool = False


def _data(model: Model, target: float, paid: np.ndarray, scaled: bool = True) -> Data:
    """The first inequality is the target. The bounds are left out."""
    n, k, unit = model.mean.size, paid.size, model.unit
    # A variable with no cost and no limit would be free to grow, so it is only fenced.
    costly = (model.costs_per_period[paid, None] > 0) | (model.max_turnover is not None)
    pick, held = np.eye(n)[paid] * costly, model.holdings[paid]
    rate, total = model.rate * bool(model.credit), np.r_[np.ones(n), np.zeros(k)][None]
    G = [np.r_[rate - model.mean, model.costs_per_period[paid]][None] / unit]
    G += [np.c_[pick, -np.eye(k)], np.c_[-pick, np.where(costly, -1, 1) * np.eye(k)]]
    G += [np.c_[model.groups.rows, np.zeros((len(model.groups.rows), k))]]
    h = [[(rate - model.sold - target) / unit], *np.where(costly.T, [held, -held], 1)]
    h += [model.groups.limits]
    if model.max_turnover is not None:
        G, h = [*G, 1 - total], [*h, [model.max_turnover - model.sold_shares]]
    A, b = total, np.ones(1)
    if model.credit:
        G, h, A, b = [*G, total, -total], [*h, [1 + model.credit, -1]], A[:0], b[:0]
    P = np.zeros((n + k, n + k))
    P[:n, :n] = 2 * model.cov / ((np.trace(model.cov) / n or 1) if scaled else 1)
    return Data(P, np.zeros(n + k), np.concatenate(G), np.concatenate(h), A, b, np.zeros(()))  # pyright: ignore


def program(model: Model, target: float = 0.0, scaled: bool = True) -> QuadraticProgram:
    paid = np.flatnonzero(model.split)
    free = np.full(paid.size, np.inf)
    bounds = np.r_[model.lower, -free], np.r_[model.upper, free]
    return QuadraticProgram(*_data(model, target, paid, scaled)[:6], bounds)


def solve_targets(
    model: Model, targets: np.ndarray, network: type | None
) -> tuple[np.ndarray, np.ndarray]:
    """The shares and the status for each target, as one batch."""
    free = np.isneginf(targets)
    if free.any() and model.charged.any():
        # With no target nothing holds the cost variables down, so they are left out.
        z, status = np.zeros((len(targets), model.mean.size)), np.zeros(len(targets), int)
        uncharged = replace(model.without_costs(), charged=np.zeros_like(model.charged))
        for rows, own in ((free, uncharged), (~free, model)):
            if rows.any():
                z[rows], status[rows] = solve_targets(own, targets[rows], network)
        return z, status
    qp = program(model)
    # The chunk depends on the model alone, so that more targets do not recompile.
    x, status = _batch(_at_target, qp, network, targets / model.unit, _TARGETS_AT_ONCE)
    return np.clip(x[:, : model.mean.size], model.lower, model.upper), status


def solve_each(
    models: list[Model], aims: list[Aim], network: type | None, whole: Model
) -> tuple[np.ndarray, np.ndarray]:
    """The shares and the status for models of one size, which are `whole` or parts of it."""
    n = models[0].mean.size
    paid = np.arange(n * bool(whole.split.any()))
    sides = [
        sign for sign, side in ((-1, whole.lower), (1, whole.upper)) if np.isfinite(side).any()
    ]
    each = [_posed(*pair, paid, sides) for pair in zip(models, aims, strict=True)]
    rows = jax.tree.map(lambda *parts: np.stack(parts), *each)
    chunk = 1 if models[0] is whole else _PARTS_AT_ONCE
    x, status = _batch(_with_data, QuadraticProgram(*each[0][:6]), network, rows, chunk)
    z = x[:, :n]
    if aims[0].sharpe:
        boundless = np.abs(z).max(1) > _BOUNDLESS * x[:, -1]
        z = z / np.where(boundless | (status != Status.SOLVED), 1, x[:, -1])[:, None]
        status = np.where(boundless & (status == Status.SOLVED), Status.UNBOUNDED, status)
    lower, upper = [model.lower for model in models], [model.upper for model in models]
    return np.clip(z, lower, upper), status


def _posed(model: Model, aim: Aim, paid: np.ndarray, sides: list[int]) -> Data:
    """With the bounds as rows, since they differ within a batch."""
    if aim.target == -np.inf:
        model = model.without_costs()
    P, q, G, h, A, b, offset = _data(model, aim.target, paid)
    pick = np.eye(model.mean.size, q.size)
    G = np.concatenate([G, *(sign * pick for sign in sides)])
    h = np.concatenate([h, *(model.upper if sign > 0 else -model.lower for sign in sides)])
    if aim.target == np.inf:
        P, q, h[0] = 0 * P, G[0], np.inf
    if aim.sharpe:
        real = np.isfinite(h)
        G = np.r_[np.c_[G, -np.where(real, h, 0)], -np.eye(q.size + 1)[-1:]]
        h = np.r_[-1, np.where(real, 0, np.inf)[1:], 0]
        P, q, A, b = np.pad(P, (0, 1)), np.zeros(q.size + 1), np.c_[A, -b], 0 * b
    return Data(P, q, G, h, A, b, offset)  # pyright: ignore


def _batch(
    fn: Callable, qp: QuadraticProgram, network: type | None, rows: PyTree, most: int
) -> tuple:
    shared, size = (qp, None if network is QP_NETWORK else network), qp.q.size
    brief = size <= _SMALL or most == 1
    native = shared[1] is None and not is_large_qp(qp)
    with announcing(), Backend("auto" if native else "xla", alone=brief).in_use():
        return map_rows(fn, shared, rows, chunk_size(10**6, 8 * size, most), brief=brief)


def _at_target(qp: QuadraticProgram, network: type | None, target: Array) -> tuple[Array, Array]:
    data, highest = qp.args[0], target == jnp.inf
    data = data._replace(
        P=jnp.where(highest, 0, data.P),
        q=jnp.where(highest, data.G[0], 0),
        h=data.h.at[0].add(jnp.where(highest, jnp.inf, -target)),
    )
    return _with_data(qp, network, data)


def _with_data(qp: QuadraticProgram, network: type | None, data: Data) -> tuple[Array, Array]:
    posed = eqx.tree_at(lambda qp: qp.args, qp, (data,))
    # The verdict measures by the way come, and from 0 a share that ends at 0 comes no way.
    start = jnp.full(data.q.size, 1 / data.q.size)
    result = solve(posed if network is None else network(posed), start, max_steps=10_000)
    return result.x, result.status_code
