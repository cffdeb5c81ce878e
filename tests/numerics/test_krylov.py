import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from neurodyn.numerics._krylov import definiteness, least_squares, magnitude, norm, spectral_radius


def with_spectrum(values, seed=0):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(len(values),) * 2))[0]
    return jnp.asarray(basis * values @ basis.T)


@pytest.mark.parametrize("size", [40, 1_500])
def test_a_magnitude_is_never_too_large_and_seldom_far_too_small(size):
    v = np.random.default_rng(0).uniform(1, 2, size)
    share = magnitude(jnp.diff, jnp.asarray(v)) / (v[1:] + v[:-1])
    assert share.max() <= 1 and share.min() > 0.02 and np.median(share) > 0.5


def test_a_norm_and_a_radius():
    swing = jnp.array([[0, 1], [-100.0, 0]])
    assert_allclose(norm(lambda v: swing @ v, jnp.zeros(2)), 100)
    assert_allclose(spectral_radius(lambda v: swing @ v, jnp.zeros(2)), 10)


def test_least_squares_takes_a_skew_singular_matrix():
    rng = np.random.default_rng(0)
    A, b = np.triu(rng.normal(size=(9, 9))), jnp.asarray(rng.normal(size=9))
    A = jnp.asarray(A - A.T)
    going = lambda fit: jnp.abs(fit.normal_residual).max() > 1e-13
    fit = least_squares(lambda v: A @ v, lambda v: A.T @ v, b, going, 100)
    assert_allclose(fit.x, np.linalg.pinv(A, 1e-12) @ b, atol=1e-10)


@pytest.mark.parametrize("least", [1e-3, 0.0, -1e-3])
def test_definiteness_finds_one_direction_in_many(least):
    A = with_spectrum(np.r_[least, np.linspace(0.1, 1, 199)])
    found = definiteness(lambda v: A @ v, lambda v: v, jnp.zeros(200), jnp.array(True), 500)
    assert found.positive == (least > 0)
    assert (found.down @ A @ found.down < 0) == (least < 0)


def test_long_constant_probes_are_not_folded_by_the_compiler():
    """With no rows, a million variables gave XLA 0.10 ten seconds of zeros to reduce."""
    size = 10**6
    empty = lambda: magnitude(lambda w: jnp.zeros(size) + w.sum(), jnp.zeros(0))
    doubled = lambda: magnitude(lambda v: 2 * v, jnp.ones(size))
    begin = time.process_time()
    zeros, sizes = jax.jit(lambda: (empty(), doubled()))()
    assert not zeros.any() and sizes.min() >= 1 and sizes.max() <= 2
    assert time.process_time() - begin < 3
