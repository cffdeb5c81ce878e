"""Random stable linear networks, whose eigenvalues give the true rate."""

import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag

import neurodyn as nd

MODES = ("real", "complex", "repeated")


class _Linear(nd.AbstractNetwork):
    matrix: jnp.ndarray

    def __call__(self, t, x, args=None):
        return self.matrix @ (x - self.problem.args[0])

    def lyapunov(self, t, x, equilibrium=None):
        return jnp.zeros(())


def bowl(x, centre, scales):
    return jnp.sum(((x - centre) / scales) ** 2) / 2


def draw(rng, size, mode, count):
    """A network, its rate, and starts. Every other mode is at least 1.5 times faster."""
    log_uniform = lambda low, high, n=None: np.exp(rng.uniform(np.log(low), np.log(high), n))
    turning = lambda decay, turn: np.array([[-decay, turn], [-turn, -decay]])
    slowest = dict(
        real=[[-1.0]], complex=turning(1, log_uniform(0.3, 100)), repeated=[[-1, 1], [0, -1]]
    )
    blocks = [slowest[mode]]
    while left := size - sum(map(len, blocks)):
        decay, pair = log_uniform(1.5, 20), left > 1 and rng.random() < 0.4
        blocks.append(turning(decay, log_uniform(0.3, 100)) if pair else [[-decay]])
    rate, scales = log_uniform(0.01, 100), log_uniform(0.01, 100, size)
    basis = scales[:, None] * rng.normal(size=(size, size))
    matrix = rate * basis @ block_diag(*blocks) @ np.linalg.inv(basis)
    centre = scales * rng.normal(size=size) * rng.integers(2)
    network = _Linear(nd.Problem(bowl, args=(centre, scales)), jnp.asarray(matrix))
    return network, rate, centre + scales * rng.normal(size=(count, size))
