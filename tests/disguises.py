"""Problems with one known answer, and the same problems in other units and about other origins."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import neurodyn as nd


class Known(NamedTuple):
    """Each has one KKT point, which can be checked by hand."""

    answer: list
    objective: object
    eq: object = None
    ineq: object = None
    bounds: object = None


def _rosenbrock(z):
    return 100 * (z[1] - z[0] ** 2) ** 2 + (1 - z[0]) ** 2


KNOWN = {
    "valley": Known([1, 1], _rosenbrock),
    "steep and flat": Known(
        [0, 1, -1], lambda z: jnp.cosh(3 * z[0]) + (z[1] - 1) ** 4 + (z[2] + 1) ** 2
    ),
    # The nearest point of the unit disc to (3, 4); z₃ is absent from f.
    "disc": Known(
        [0.6, 0.8, 2],
        lambda z: (z[0] - 3) ** 2 + (z[1] - 4) ** 2,
        lambda z: jnp.stack([z[2] - 2]),
        lambda z: jnp.stack([z[0] ** 2 + z[1] ** 2 - 1, z[0] - z[1] - 2]),
    ),
    "vertex": Known(
        [0, 1],
        lambda z: z[0] - z[1],
        None,
        lambda z: jnp.stack([z[0] + z[1] - 1]),
        (np.array([0, -3.0]), np.array([3, 3.0])),
    ),
    # Soft thresholding gives (2, 0), and the inequality cuts that to (1.5, 0).
    "lasso": Known(
        [1.5, 0],
        lambda z: jnp.abs(z).sum() + ((z - np.array([3, 0.5])) ** 2).sum() / 2,
        None,
        lambda z: jnp.stack([z[0] - 1.5]),
    ),
    "minimax": Known([1, -1], lambda z: jnp.maximum(jnp.abs(z[0] - 1), 2 * jnp.abs(z[1] + 1))),
}
KINKED = ("lasso", "minimax")


class Disguise(NamedTuple):
    """x = c + u·z. f becomes a·f + b, h becomes p·h, and g becomes q·g or q·(exp(kg) − 1)."""

    c: np.ndarray
    u: np.ndarray
    a: np.ndarray
    b: np.ndarray
    p: np.ndarray
    q: np.ndarray
    k: np.ndarray

    def x(self, z):
        return self.c + self.u * z

    def z(self, x):
        return (x - self.c) / self.u


def disguise(rng, n, strength=1.0):
    """Each change is made half the time, so that mild mixtures are drawn too."""
    power = lambda low, high, size=(): (
        10 ** (strength * rng.uniform(low, high, size) * rng.integers(2))
    )
    u, a = power(-9, 9, n), power(-9, 9)
    c = u * power(0, 6, n) * rng.choice([-1, 0, 1], n)
    b = rng.integers(2) * rng.choice([1, a * power(0, 9)])
    k = rng.integers(2) * power(0, 3.5)
    return Disguise(c, u, *map(np.asarray, (a, b, power(-9, 9), power(-9, 9, 2), k)))


def _functions(known):
    def ineq(x, d):
        g = known.ineq(d.z(x))
        return d.q[: g.size] * jnp.where(d.k > 0, jnp.exp(d.k * g) - 1, g)

    return (
        lambda x, d: d.a * known.objective(d.z(x)) + d.b,
        known.eq and (lambda x, d: d.p * known.eq(d.z(x))),
        known.ineq and ineq,
    )


_FUNCTIONS = {name: _functions(known) for name, known in KNOWN.items()}


def disguised(name, d):
    bounds = KNOWN[name].bounds
    bounds = bounds and jax.tree.map(d.x, bounds)
    return nd.Problem(*_FUNCTIONS[name], bounds, args=(d,))
