import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurodyn as nd
from neurodyn.compiler._lower import lower
from neurodyn.integrate._flow import Flow

M = np.random.default_rng(0).normal(size=(4, 4))
# Each maps two vectors of length 4 to another, so that they can be nested at random.
PIECES = [
    lambda a, b: a * b - a / (2 + b**2),
    lambda a, b: jnp.tanh(M @ a) + b @ M,
    lambda a, b: jnp.stack([a[0], b[-1], a @ b, b.prod()]),
    lambda a, b: jnp.concatenate([a[::2], b[1:3][::-1]]),
    lambda a, b: jnp.where(a > b, jnp.sin(a), jnp.cos(b)),
    lambda a, b: jnp.log1p(a**2) + jnp.exp(-jnp.abs(b)),
    lambda a, b: a / jnp.linalg.norm(1 + b**2) + jnp.linalg.norm(a, 1) - jnp.linalg.norm(b, np.inf),
    lambda a, b: (a.reshape(2, 2).T @ b.reshape(2, 2)).ravel(),
    lambda a, b: jnp.einsum("ij,jk->ik", jnp.outer(a, b), M).mean(0),
    lambda a, b: jnp.einsum("bij,bjk->bik", a.reshape(2, 2, 1), b.reshape(2, 1, 2))[:, 0].ravel(),
    lambda a, b: a[np.array([3, 0, 0, 2])] + b.at[1].set(a[2]).at[np.array([0, 0, 3])].add(a[:3]),
    lambda a, b: jnp.cumsum(a) - jnp.roll(b, 1) + jnp.pad(jnp.diff(a), (1, 0)),
    lambda a, b: (1 + a**2) ** 0.3 + (2 + b**2) ** -2 + jnp.power(a, 3.0),
    lambda a, b: jax.nn.relu(a) + jax.nn.softplus(b) + jax.nn.sigmoid(a) + jax.nn.logsumexp(b),
    lambda a, b: (
        jnp.clip(a, -0.5, 0.7) * jnp.arange(4) + jnp.arctan2(a, 1 + b**2) + jnp.tile(a[:2], 2)
    ),
    lambda a, b: jax.lax.fori_loop(0, 4, lambda i, c: c + jnp.sin(c) * b[i], a),
    lambda a, b: (
        jax.lax.cond(a[0] > 0, jnp.sinh, jnp.arctan, b / 9) + jnp.diag(jnp.outer(a, b)) + (a < 0)
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(PIECES)))
def test_lowered_functions_and_gradients_equal_the_originals(seed):
    rng = np.random.default_rng(seed)
    first, second = (PIECES[i] for i in rng.integers(len(PIECES), size=2))
    fn = lambda x: jnp.sum(jnp.sin(first(PIECES[seed](x[:4], x[4:]), second(x[4:], x[:4]))))
    both = lambda x: jnp.append(jax.grad(fn)(x), fn(x))
    points = rng.normal(size=(20, 8))
    lowered, value = lower(both, points[0]).function(), lower(fn, points[0]).function()

    def three(x):
        return both(x), jnp.stack(lowered(tuple(x))), jax.grad(lambda x: value(tuple(x))[0])(x)

    expected, found, derived = jax.jit(jax.vmap(three))(points)
    assert_allclose(found, expected, rtol=1e-8, atol=1e-10)
    assert_allclose(derived, expected[:, :-1], rtol=1e-8, atol=1e-10)


def test_shared_parts_stay_shared_and_constants_fold():
    fn = lambda x: (
        jnp.sin(x[0] + x[1]) * jnp.sin(x[1] + x[0]) * jnp.exp(jnp.ones(3)).sum() + 0 * x[0]
    )
    assert lower(fn, np.zeros(2)).size == 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "objective, scalars",
    [
        (lambda x: x @ x, True),
        (lambda x: jnp.sort(x) @ jnp.sort(x), False),
        (lambda x: jnp.sum(jnp.cosh(jnp.outer(np.linspace(0, 0.1, 3000), x))), False),
    ],
    ids=["small", "unknown operation", "too large"],
)
def test_a_study_falls_back_to_arrays_by_itself(objective, scalars):
    network = nd.GradientProjection(nd.Problem(objective, eq=lambda x: x.sum() - 3))
    assert Flow(network, jnp.ones(3), True).scalars == scalars
    result = nd.study(network, [[1, 2, 3], [0, -1, 4]], 25.0, diagnostics=False)
    assert_allclose(result.x, 1, atol=1e-6)


def test_a_tiny_field_calls_no_lapack():
    example = nd.examples.load("least-norm")
    assert "lapack" not in jax.jit(lambda x: example.network(0.0, x)).lower(example.x0).as_text()


def test_lowered_sines_are_accurate_to_rounding():
    x = np.r_[
        np.random.default_rng(0).uniform(-1, 1, 7_000) * np.tile(10.0 ** np.arange(7), 1_000),
        0,
        np.pi,
        np.nan,
    ]
    lowered = lower(lambda x: (jnp.sin(x), jnp.cos(x)), 0.0).function()
    assert_allclose(jax.jit(lambda x: lowered((x,)))(x), [np.sin(x), np.cos(x)], rtol=0, atol=1e-15)
