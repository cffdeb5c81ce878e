"""Promising choices of assets, by a closed form that knows only the budget and the target.

It only proposes. The network, which knows every limit, judges what it proposes.
"""

import numpy as np

from ._model import Model
from ._program import Aim

# The exchanges weighed in one step, times the square of a choice's size; and the most steps.
_WORK, _LEAST_EXCHANGES, _STEPS = 6_000, 30, 6
# A return that is short by the whole spread of the means counts as this many times the variance.
_SHORTFALL = 20


def _promise(model: Model, aim: Aim, choices: np.ndarray) -> np.ndarray:
    """Lower is better. The last axis of `choices` lists the assets."""
    cov = model.cov[choices[..., :, None], choices[..., None, :]]
    cov = cov + 1e-9 * (np.trace(model.cov) or 1) * np.eye(choices.shape[-1])
    mean = model.mean[choices] - (aim.target if aim.sharpe else 0)
    safe, rich = np.moveaxis(np.linalg.solve(cov, np.stack([1 + 0 * mean, mean], -1)), -1, 0)
    total = lambda values: values.sum(-1, keepdims=True)
    with np.errstate(all="ignore"):
        z = rich / total(rich) if aim.sharpe else safe / total(safe)
        short = lambda z: np.maximum(aim.target - total(z * mean), 0)
        if not aim.sharpe:
            tilt = rich - total(rich) * z
            z = z + np.nan_to_num(short(z) / total(tilt * mean)) * tilt
        z = np.clip(z, model.lower[choices], model.upper[choices])
        z = z / total(z)
        variance = total(z * (cov @ z[..., None])[..., 0])
        if aim.sharpe:
            value = -total(z * mean) / np.sqrt(variance)
        else:
            value = variance * (1 + _SHORTFALL * short(z) / (np.ptp(model.mean) or 1))
    return np.nan_to_num(value[..., 0], nan=np.inf)


def improved(
    model: Model, aim: Aim, choices: np.ndarray, optional: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each row of `choices` after single exchanges among the `optional` assets, while they gain."""
    choices, value = choices.copy(), _promise(model, aim, choices)
    size, pool, going = choices.shape[1], np.flatnonzero(optional), np.arange(len(choices))
    count = min(size * pool.size, max(_WORK // size**2, _LEAST_EXCHANGES))
    for _ in range(_STEPS):
        places, picks = np.divmod(rng.choice(size * pool.size, count, replace=False), pool.size)
        own = choices[going]
        tried = np.repeat(own[:, None], count, 1)
        allowed = optional[own[:, places]] & (tried != pool[picks, None]).all(-1)
        tried[:, np.arange(count), places] = np.where(allowed, pool[picks], own[:, places])
        values = _promise(model, aim, tried)
        rows = np.flatnonzero(values.min(1) < value[going])
        best, going = values.argmin(1)[rows], going[rows]
        choices[going], value[going] = tried[rows, best], values[rows, best]
        if not going.size:
            break
    return np.sort(choices, 1)
