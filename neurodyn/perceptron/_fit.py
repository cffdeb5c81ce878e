"""Fitting: starts, restarts and the result."""

import itertools
from dataclasses import dataclass

import jax
import numpy as np

from .._types import Seed
from ..batching import progress_bar
from ..numerics import host_floats, numpy_generator, positive, whole
from ..problems import check_size
from ._active_set import Trainer
from ._model import Perceptron, Table
from ._starts import knee_start, published_start


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The result of `fit`, for the start that ended with the least error.

    Attributes:
        model: The `Perceptron`, without its dead neurons.
        error: QE, the sum of squared errors.
        history: The penalised error ½QE + (s/2)‖p‖² at the start and after each iteration.
        errors: QE, likewise.
        converged: False if it was cut off by `max_iterations`.
        inputs: The samples.
        targets: Their targets.
    """

    model: Perceptron
    error: float
    history: np.ndarray
    errors: np.ndarray
    converged: bool
    inputs: np.ndarray
    targets: np.ndarray

    @property
    def iterations(self) -> int:
        """How many steps it took."""
        return len(self.history) - 1

    def __repr__(self) -> str:
        end = "" if self.converged else ", cut off by max_iterations"
        return (
            f"Fit({self.model.q.size} neurons, QE {self.error:.4g}, "
            f"{self.iterations} iterations{end})"
        )


def fit(
    inputs: Table,
    targets: Table,
    neurons: int,
    key: Seed | None = None,
    *,
    start: Perceptron | None = None,
    restarts: int | None = None,
    penalty: float = 1e-4,
    escape: bool = True,
    move: bool = True,
    max_iterations: int = 2_000,
    progress: bool | None = None,
) -> Fit:
    """Train a perceptron by a sequence of small QPs, in float64.

    Each iteration crosses one knee, so it suits hundreds of samples and not millions. The penalty
    is on the raw parameters, so give it inputs of order one.

    Args:
        inputs: One row for each sample; with one input, a list.
        targets: One number for each sample.
        neurons: How many hidden neurons to start with.
        key: A JAX key or a seed, for the random starts.
        start: The first start. By default it is drawn as Barbarosou and Maratos draw theirs.
        restarts: How many more starts to try: 15, or 0 if `start` is given. An exact fit ends them.
        penalty: s in ½QE + (s/2)‖p‖², which is what the iteration lowers.
        escape: Before stopping on a knee, try its other side. The published method does not.
        move: If that fails too, move one neuron to where it lowers the error most, and go on.
            Only the first start does so.
        max_iterations: The most iterations for each start.
        progress: Show a bar. By default, only on a terminal.
    """
    neurons, limit = whole(neurons, "neurons"), whole(max_iterations, "max_iterations")
    restarts = whole(15 * (start is None) if restarts is None else restarts, "restarts", least=0)
    rng = numpy_generator(key)
    with jax.enable_x64(True), progress_bar(1 + restarts, " starts", progress) as bar:
        x, y = _samples(inputs, targets)
        check_size(1 + neurons * (2 + x.shape[1]))
        trainer, runs = Trainer(x, y, float(positive(penalty, "penalty"))), []
        for attempt in range(1 + restarts):
            given = start is not None and attempt == 0
            first = (
                _pack(start, neurons, x.shape[1])
                if given
                else (knee_start if attempt else published_start)(rng, x, y, neurons)
            )
            # A restart's neurons have been placed by such moves already.
            steps = trainer.descend(first, escape, escape and move and attempt == 0)
            path = [first, *itertools.islice(steps, limit)]
            runs.append((trainer.error(path[-1]), path))
            bar.update()
            if trainer.is_exact(path[-1]):
                break
    error, path = min(runs, key=lambda run: run[0])
    rows = trainer.neurons(path[-1])
    rows = rows[rows[:, 0] > 0]
    model = Perceptron(path[-1][0], rows[:, 1], rows[:, 2:], rows[:, 0])
    history, errors = (np.array([fn(p) for p in path]) for fn in (trainer.value, trainer.error))
    return Fit(model, error, history, errors, len(path) <= limit, x, y)


def _samples(inputs: Table, targets: Table) -> tuple[np.ndarray, np.ndarray]:
    x, y = np.asarray(host_floats(inputs, "inputs")), np.asarray(host_floats(targets, "targets"))
    x, y = x[:, None] if x.ndim == 1 else x, y[:, 0] if y.shape[1:] == (1,) else y
    if x.ndim != 2 or y.shape != x.shape[:1] or not x.size:
        raise ValueError(f"inputs of shape {x.shape} need one target for each row, not {y.shape}.")
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        raise ValueError("inputs and targets must be finite, but they hold NaN or infinity.")
    return x, y


def _pack(start: Perceptron | None, neurons: int, width: int) -> np.ndarray:
    if (
        not isinstance(start, Perceptron)
        or start.Z.shape != (neurons, width)
        or not (start.zeta > 0).all()
    ):
        raise ValueError(
            f"start must be a Perceptron with {neurons} neurons, {width} inputs and zeta > 0."
        )
    return np.r_[start.theta, np.c_[start.zeta, start.q, start.Z].ravel()].astype(float)
