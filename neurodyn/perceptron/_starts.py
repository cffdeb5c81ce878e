"""Random starts, as parameter vectors."""

import numpy as np

_CANDIDATES, _SWEEPS = 200, 6


def published_start(
    rng: np.random.Generator, x: np.ndarray, y: np.ndarray, neurons: int
) -> np.ndarray:
    """θ, q and Z uniform in [0, 1] and ζ in [3, 5], once the data are stretched to [0, 1]."""
    height, spread = np.ptp(y) or 1.0, np.where(np.ptp(x, 0) > 0, np.ptp(x, 0), 1)
    zeta, Z = rng.uniform(3, 5, neurons), rng.random((neurons, x.shape[1])) / spread
    q = rng.random(neurons) - Z @ x.min(0)
    return np.r_[y.min() + height * rng.random(), height * np.c_[zeta, q, Z].ravel()]


def knee_start(rng: np.random.Generator, x: np.ndarray, y: np.ndarray, neurons: int) -> np.ndarray:
    """Neurons with their knees among the samples. Each in turn is the best of many random ones."""
    inputs, spread = np.c_[np.ones(len(x)), x], np.where(np.ptp(x, 0) > 0, np.ptp(x, 0), 1)

    def draw(count: int) -> np.ndarray:
        w = rng.normal(size=(count, x.shape[1])) / spread
        drive = x @ w.T
        low, high = np.sort(rng.uniform(-0.1, 1.1, (2, count)), 0) * np.ptp(drive, 0) + drive.min(0)
        return np.c_[-(low + high) / 2, w] / np.where(high > low, (high - low) / 2, 1)[:, None]

    outputs = lambda rows: np.clip(inputs @ rows.T, -1, 1)
    rows = draw(neurons)
    for i in list(range(neurons)) * _SWEEPS:
        others = np.linalg.qr(np.c_[inputs[:, 0], outputs(np.delete(rows, i, 0))])[0]
        nearby = rows[i] * (1 + 0.1 * rng.normal(size=(_CANDIDATES // 4, rows.shape[1])))
        tried = np.r_[rows[i : i + 1], nearby, draw(_CANDIDATES)]
        new = outputs(tried) - others @ (others.T @ outputs(tried))
        rows[i] = tried[np.argmax((y @ new) ** 2 / (np.sum(new**2, axis=0) + 1e-6))]
    design = np.c_[inputs[:, 0], outputs(rows)]
    weights = np.linalg.solve(design.T @ design + 1e-4 * np.eye(neurons + 1), design.T @ y)
    return np.r_[weights[0], np.c_[np.abs(weights[1:]), weights[1:, None] * rows].ravel()]
