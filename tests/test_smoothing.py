import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from neurodyn.numerics._smooth import Trait, smoothed, traits

M = np.array([[1.0, -2, 0.5], [0, 1, 1]])


@jax.custom_vjp
def own_abs(x):
    return jnp.abs(x)


own_abs.defvjp(lambda x: (jnp.abs(x), x), lambda x, g: (g * jnp.sign(x),))

KINKED = {
    "abs": lambda x: jnp.abs(x).sum(),
    "maximum": lambda x: jnp.maximum(x[0], x[1]) + jnp.minimum(x[2], 0),
    "clip": lambda x: (
        jnp.clip(x, 0, np.array([1, np.inf, 1e20])) + jax.lax.clamp(0.0, x, 1.0)
    ).sum(),
    "relu": lambda x: jax.nn.relu(M @ x).sum(),
    "axis": lambda x: jnp.max(M * x, axis=1).sum() + jnp.min(M * x, axis=0).sum(),
    "1-norm": lambda x: jnp.linalg.norm(M @ x, 1),
    "2-norm": lambda x: jnp.linalg.norm(x) + jnp.linalg.norm(M * x, axis=1).sum(),
    "inf-norm": lambda x: jnp.linalg.norm(x, np.inf),
    "root": lambda x: jnp.sqrt(x @ (M.T @ M) @ x),
    "power": lambda x: (x[0] ** 2 + 2 * x[1] ** 2) ** 0.5,
    "hypot": lambda x: jnp.hypot(x[0], x[1]),
    "nested": jax.jit(lambda x: jax.checkpoint(jax.jit(own_abs))(x).sum()),
    "scan": lambda x: jax.lax.fori_loop(0, 3, lambda i, total: total + jnp.abs(x[i]), 0.0),
}


@pytest.mark.parametrize("name", KINKED)
def test_smoothing_is_close_and_has_no_kink(name):
    fn = KINKED[name]
    assert Trait.KINKED in traits(fn, np.zeros(3))
    points = np.r_[
        np.random.default_rng(0).normal(size=(50, 3)),
        1e-9 * np.eye(3),
        -1e-9 * np.eye(3),
        [[0, 0, 0]],
    ]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: smoothed(fn, x, 1e-4))))(points)
    assert_allclose(values, jax.vmap(fn)(points), atol=5e-4)
    # Each function has a kink at the origin, where its gradient would jump by about 1.
    assert_allclose(slopes[50:] - slopes[-1], 0, atol=1e-3)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: jnp.abs(M).sum(0) @ x,
        lambda x: jax.nn.logsumexp(x) + jax.nn.softplus(x).sum() + jnp.logaddexp(x[0], 0),
        lambda x: jnp.sqrt(1 + x @ x) + jnp.sqrt(x[0] + 5),
    ],
)
def test_smooth_functions_are_left_alone(fn):
    x = np.array([0.0, 0, 1])
    assert Trait.KINKED not in traits(fn, x)
    assert_allclose(smoothed(fn, x, 0.1), fn(x), rtol=1e-12)
