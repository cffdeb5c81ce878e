"""Moving one neuron: a descent that no sequence of knees would find.

Neurons that start alike stay alike, or die. The best new place for one is found by trying its two
knees between every pair of samples.
"""

import numpy as np

# Knees are tried at no more places than this, along no more directions than this.
_PLACES, _DIRECTIONS = 48, 12


def moves(x: np.ndarray, y: np.ndarray, p: np.ndarray, penalty: float) -> list[np.ndarray]:
    """For each neuron, the parameters with it at its best place and all the levels refitted.

    `x` has a leading column of ones, and `p` is θ and then (ζ, q, z) for each neuron.
    """
    neurons = p[1:].reshape(-1, 1 + x.shape[1])
    alive = neurons[:, 0] > 0
    shapes = neurons[:, 1:] / np.where(alive, neurons[:, 0], 1)[:, None]
    tried = _ramps(x, shapes[alive, 1:])
    outputs = lambda rows: np.clip(x @ rows.T, -1, 1)
    # A level ω costs s·ω²(1 + ‖shape‖²).
    costs = lambda rows: penalty * (1 + np.sum(rows**2, 1))
    new, found = outputs(tried), []
    # Dead neurons are all alike, so one stands for them.
    for i in [*np.flatnonzero(~alive)[:1], *np.flatnonzero(alive)] if len(tried) else ():
        kept = np.flatnonzero(alive & (np.arange(len(alive)) != i))
        design = np.c_[x[:, 0], outputs(shapes[kept])]
        gram = design.T @ design + np.diag(np.r_[penalty, costs(shapes[kept])])
        levels, shared = (np.linalg.solve(gram, design.T @ side) for side in (y, new))
        pull = (y - design @ levels) @ new
        level = pull / (np.sum(new * (new - design @ shared), 0) + costs(tried))
        best = np.argmax(level * pull)
        levels = np.r_[levels - level[best] * shared[:, best], level[best]]
        rows = np.zeros_like(neurons)
        rows[[*kept, i]] = np.c_[
            np.abs(levels[1:]), levels[1:, None] * np.r_[shapes[kept], tried[best][None]]
        ]
        found.append(np.r_[levels[0], rows.ravel()])
    return found


def _ramps(x: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Shapes (r, w) that rise from −1 to 1 between two samples, along an axis or a neuron."""
    width = x.shape[1] - 1
    directions = np.r_[slopes[slopes.any(1)], np.eye(width)][:_DIRECTIONS] if width > 1 else [[1.0]]
    shapes = [np.zeros((0, 1 + width))]
    for w in np.asarray(directions):
        drives = np.unique(x[:, 1:] @ w)
        places = np.interp(
            np.linspace(0, len(drives) - 1, min(2 * len(drives) - 1, _PLACES)),
            np.arange(len(drives)),
            drives,
        )
        low, high = np.unique(places)[np.array(np.triu_indices(len(np.unique(places)), 1))]
        shapes.append(
            np.c_[-(low + high) / 2, np.tile(w, (len(low), 1))] / ((high - low) / 2)[:, None]
        )
    return np.concatenate(shapes)
