"""The self-test's problems. Every expected value is a closed form, computed by NumPy in float64."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from ..networks import GradientProjection, Noisy
from ..numerics import by_precision
from ..problems import Problem, QuadraticProgram
from ..solving import solve
from ..studies import Study, study, sweep
from ..tuning import tune

# The error allowed in a point or a derivative of order 1, in float64 and in float32.
_POINT = (1e-5, 1e-2)
# The same for the least-squares fit. In float32 it is a fifth of TF32's unit roundoff, 2⁻¹¹.
_FIT = (1e-5, 1e-4)
# The relative error allowed in a measured rate or a tuned gain.
_RATE = 0.05


class Claim(NamedTuple):
    """That no entry of `found` is further than `tolerance` from `expected`."""

    what: str
    found: ArrayLike
    expected: ArrayLike
    tolerance: float = 0.0


Check = Callable[[], Iterator[Claim | str]]
"""It yields its claims, and any remarks on how it ran."""


def _converged(
    result: Study, ends: ArrayLike, rate: float, tolerances: tuple[float, float] = _POINT
) -> Iterator[Claim | str]:
    yield result.backend + (f", because {result.fallback}" if result.fallback else "")
    yield Claim("the number of starts solved", result.success.sum(), result.count)
    yield Claim("the end points", result.x, ends, by_precision(*tolerances))
    yield Claim("the number of attractors that are not minima", np.sum(result.kind != "minimum"), 0)
    yield Claim("the measured rate", np.nanmedian(result.rate), rate, _RATE * rate)
    yield Claim("the predicted rates", result.predicted_rate, rate, _RATE * rate)
    yield Claim("whether the energy fell", bool(result.lyapunov and result.lyapunov.holds), True)


def explicit_study(backend: str = "auto") -> Iterator[Claim | str]:
    """Least squares, whose gradient flow has the rate σ_min². TF32 moves its end points."""
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(rows, 16)))[0] for rows in (40, 16))
    squares = np.r_[0.5, np.linspace(2, 4, 15)]
    A, b = left * np.sqrt(squares) @ right, rng.normal(size=40)
    fit = GradientProjection(Problem(lambda x: jnp.sum((A @ x - b) ** 2) / 2), mu=1.0)
    result = study(fit, rng.uniform(-2, 2, (1_000, 16)), backend=backend, progress=False)
    yield from _converged(result, np.linalg.lstsq(A, b)[0], squares[0], _FIT)


def stiff_study(backend: str = "auto") -> Iterator[Claim | str]:
    """Rayleigh's quotient of diag(1, 2, 4). A start ends at ±e₁, on its own side of x₁ = 0.

    The rate along the sphere is the gap between the two least eigenvalues. That across it is ρ.
    """
    problem = Problem(lambda x: x @ (np.array([1, 2, 4]) * x) / 2, eq=lambda x: x @ x - 1)
    starts = np.random.default_rng(0).uniform(0.2, 1, (200, 3))
    starts[::2] *= -1
    network = GradientProjection(problem, mu=1.0, rho=1e4)
    result = study(network, starts, backend=backend, progress=False)
    yield from _converged(result, np.sign(starts) * [1, 0, 0], 1.0)


def many_attractors() -> Iterator[Claim | str]:
    """The minima of −Σ cos 2πxᵢ are the integer points, and each attracts its own unit square."""
    problem = Problem(lambda x: -jnp.cos(2 * np.pi * x).sum() / (2 * np.pi) ** 2)
    minima = np.tile(np.indices((50, 50)).reshape(2, -1).T - 25, (2, 1))
    starts = minima + np.random.default_rng(0).uniform(-0.4, 0.4, minima.shape)
    result = study(GradientProjection(problem, mu=1.0), starts, progress=False)
    yield from _converged(result, minima, 1.0)
    yield Claim("the number of attractors", len(result.attractors), len(minima) // 2)


def _bowl() -> Problem:
    """Its curvatures are 1 and 10."""
    return Problem(lambda x: (x[0] ** 2 + 10 * x[1] ** 2) / 2)


def gain_sweep(backend: str = "auto") -> Iterator[Claim | str]:
    """The rate is the gain times the least curvature."""
    gains, starts = np.geomspace(0.5, 8, 5), np.random.default_rng(0).uniform(1, 2, (64, 2))
    network = GradientProjection(_bowl())
    result = sweep(network, starts, {"mu": gains}, backend=backend, progress=False)
    table = result.to_pandas()
    yield result.settings["backend"] + (f", because {result.fallback}" if result.fallback else "")
    yield Claim("the shares solved", table["success"], 1)
    yield Claim("the measured rates over the gains", table["rate"] / gains, 1, _RATE)
    yield Claim("the predicted rates over the gains", table["predicted_rate"] / gains, 1, _RATE)


def noisy_study() -> Iterator[Claim | str]:
    """dx = −μx dt + σ dW (Ornstein and Uhlenbeck) settles to the variance σ²/(2μ)."""
    mu, sigma, count = 6.0, 0.05, 4_000
    network = Noisy(GradientProjection(Problem(lambda x: x @ x / 2), mu=mu), sigma)
    result = study(network, np.ones((count, 1)), t1=2.0, key=0, progress=False)
    scaled = result.x / np.sqrt(sigma**2 / (2 * mu))
    yield result.backend
    yield Claim("the number of starts at the floor", np.sum(result.status == "noise floor"), count)
    # Each tolerance is five standard errors.
    yield Claim("the mean, in standard deviations", scaled.mean(), 0, 5 / np.sqrt(count))
    yield Claim("the variance over σ²/(2μ)", scaled.var(), 1, 5 * np.sqrt(2 / count))


def differentiated_solves() -> Iterator[Claim | str]:
    """QPs in x ≥ 0, built from their answers, with x₁ on its bound and the rest free.

    For the free variables F, the KKT conditions give dx_F/dq_F = −(P_FF)⁻¹. The rest is zero.
    """
    rng, count = np.random.default_rng(0), 256
    factors = rng.normal(size=(count, 4, 4))
    P = factors @ factors.mT / 4 + np.eye(4)
    x = rng.uniform(0.5, 2, (count, 4)) * [0, 1, 1, 1]
    q = np.eye(4)[0] - np.matvec(P, x)
    jacobians = np.pad(-np.linalg.inv(P[:, 1:, 1:]), ((0, 0), (1, 0), (1, 0)))

    def answer(q: Array, P: Array) -> tuple[Array, tuple[Array, Array]]:
        result = solve(QuadraticProgram(P, q, bounds=(0, None)))
        return result.x, (result.x, result.success)

    derivatives, (points, solved) = jax.jit(jax.vmap(jax.jacrev(answer, has_aux=True)))(q, P)
    yield "xla"
    yield Claim("the number of QPs solved", np.sum(np.asarray(solved)), count)
    yield Claim("the answers", points, x, by_precision(*_POINT))
    yield Claim("their derivatives", derivatives, jacobians, by_precision(*_POINT))


def tuning() -> Iterator[Claim | str]:
    """For Euler steps of dt on curvatures from m to L, the best gain is 2/((m + L) dt)."""
    starts, dt = np.random.default_rng(0).normal(size=(16, 2)), 0.1
    result = tune(GradientProjection(_bowl(), mu=0.1), starts, t1=4.0, dt=dt, progress=False)
    best = 2 / (11 * dt)
    yield "xla"
    yield Claim("the tuned gain", result.gains["mu"], best, _RATE * best)


CHECKS: dict[str, Check] = {
    "non-stiff study": explicit_study,
    "non-stiff study on XLA": lambda: explicit_study("xla"),
    "stiff study": stiff_study,
    "study of 2,500 attractors": many_attractors,
    "sweep": gain_sweep,
    "noisy study": noisy_study,
    "solves with derivatives": differentiated_solves,
    "tuning": tuning,
}
CUDA_CHECKS: dict[str, Check] = {
    "non-stiff study on CUDA": lambda: explicit_study("cuda"),
    "stiff study on CUDA": lambda: stiff_study("cuda"),
    "sweep on CUDA": lambda: gain_sweep("cuda"),
}
