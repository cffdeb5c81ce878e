"""A function that is rolled up again has the same values and gradients, in few equations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from neurodyn.compiler import _reroll
from neurodyn.compiler._reroll import equation_count, rerolled

PIECES = [
    lambda a, b: a - b,
    lambda a, b: b + a,
    lambda a, b: a * b,
    lambda a, b: jnp.tanh(a) + 2,
    lambda a, b: jnp.where(a > b, a, 3 * b),
    lambda a, b: jnp.linalg.norm(jnp.stack([a, b, 1.0])),
    lambda a, b: jax.nn.softplus(a),
]


def looped(seed):
    """A total, its partial sums, and a list of rows, of terms that are made alike."""
    rng = np.random.default_rng(seed)
    recipe, picks = rng.integers(len(PIECES), size=5), rng.integers(4, size=(60, 2))

    def fn(x, data):
        total, kept = 0.0, []
        for k, (i, j) in enumerate(picks):
            a, b = x[i] * data[k], x[j] + 0.1 * k
            for piece in recipe:
                a, b = PIECES[piece](a, b), a
            total = total - a if k % 3 else a + total
            kept += [total, b] if k % 25 == 0 else [b]
        return total + total, jnp.concatenate([2 * x[:0], jnp.stack(kept)])

    return fn, rng.normal(size=4), rng.normal(size=60)


def with_slopes(fn, x, data):
    summed = lambda x: (out := fn(x, data))[0] + jnp.sin(out[1]).sum()
    return *fn(x, data), jax.grad(summed)(x)


@pytest.mark.slow
@pytest.mark.sample(2)
@pytest.mark.parametrize("seed", range(5))
def test_random_loops(seed):
    fn, x, data = looped(seed)
    short = lambda x, data: rerolled(lambda: fn(x, data))
    sizes = [equation_count(jax.make_jaxpr(own)(x, data).jaxpr) for own in (fn, short)]
    assert 2 * sizes[1] < sizes[0]
    found = jax.jit(lambda x, data: with_slopes(short, x, data))(x, data)
    for ours, theirs in zip(found, with_slopes(fn, jnp.array(x), data), strict=True):
        assert_allclose(ours, theirs, rtol=1e-11, atol=1e-11)


def test_a_rewriting_that_differs_is_not_used(monkeypatch):
    monkeypatch.setattr(_reroll, "_sum", lambda added, *taken: [added.sum(0) + 1])
    squares = lambda x: sum((x - k) ** 2 for k in range(150))
    assert jax.jit(lambda x: rerolled(lambda: squares(x)))(0.0) == 149 * 150 * 299 / 6
