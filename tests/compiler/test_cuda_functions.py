"""What a GPU's kernel computes for itself, since it has neither a C library nor LAPACK."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy
from jax import lax
from kernels import by_cuda
from numpy.testing import assert_allclose, assert_array_equal

from neurodyn.compiler.scalars import CannotLower

pytestmark = pytest.mark.usefixtures("gpus")

# Each has JAX's primitive, NumPy's function, and the exact one.
FUNCTIONS = {
    **{
        name: (getattr(lax, name), getattr(np, name), getattr(mpmath, name))
        for name in ["exp", "log", "log1p", "sin", "cos", "tan", "sinh", "cosh"]
    },
    **{
        name: (getattr(lax, name), getattr(np, "arc" + name[1:]), getattr(mpmath, name))
        for name in ["asin", "acos", "atan", "asinh", "acosh", "atanh"]
    },
    "cbrt": (lax.cbrt, np.cbrt, lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x))),
    "erf": (lax.erf, scipy.special.erf, mpmath.erf),
    "erfc": (lax.erfc, scipy.special.erfc, lambda x: mpmath.erfc(min(max(x, -99), 99))),
    "atan2": (lax.atan2, np.arctan2, mpmath.atan2),
    "pow": (lax.pow, np.power, mpmath.power),
}
SPECIAL = np.array([np.nan, np.inf, -np.inf, 0.0, -0.0, 1, -1, 0.5, -0.5, 2, -2, 3, -3])


def numbers(rng, count=150):
    """Of order 1, beside 1, up to where exp overflows, and of every size."""
    sizes = [
        rng.uniform(0, 3, count),
        1 + 10 ** rng.uniform(-15, 0, count) * rng.normal(size=count),
    ]
    sizes += [10 ** rng.uniform(0, 2.85, count), 10 ** rng.uniform(-307, 308, count)]
    return rng.permutation(np.concatenate(sizes) * rng.choice([-1, 1], 4 * count))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_are_within_six_ulp_and_have_the_special_values_of_c(name):
    ours, by_numpy, exact = FUNCTIONS[name]
    rng, arity = np.random.default_rng(0), by_numpy.nin
    special = [grid.ravel() for grid in np.meshgrid(*[SPECIAL] * arity)]
    args = [np.r_[own, numbers(rng)] for own in special]
    found = by_cuda(ours, *args)
    with np.errstate(all="ignore"):
        expected = by_numpy(*args)
    regular = np.isfinite([*args, expected]).all(0) & (np.abs([*args, expected]) > 1e-307).all(0)
    with mpmath.workprec(200):
        right = np.array([float(exact(*row)) for row in np.transpose(args)[regular]])
    assert (np.abs(found[regular] - right) / np.spacing(np.abs(right))).max() <= 6
    assert_allclose(found[~regular], expected[~regular], rtol=1e-15, atol=1e-307)
    assert_array_equal(*(np.signbit(x)[expected == 0] for x in (found, expected)))


def test_the_remainder_is_exact():
    rng = np.random.default_rng(0)
    x, y = (np.r_[grid.ravel(), numbers(rng)] for grid in np.meshgrid(SPECIAL, SPECIAL))
    with np.errstate(invalid="ignore"):
        assert_array_equal(by_cuda(lax.rem, x, y), np.fmod(x, y))


def hard_matrices(rng, n):
    """Random, of rank one, zero, the identity and graded; in three units."""
    a, u = rng.normal(size=(n, n)), rng.normal(size=n)
    graded = a * np.geomspace(1, 1e-12, n)
    kinds = np.array([a, np.outer(u, u), 0 * a, np.eye(n), graded, graded.T, np.ones((n, n))])
    return np.concatenate([kinds * unit for unit in (1, 1e-20, 1e20)])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_factorisations_of_hard_matrices_are_orthogonal_and_give_them_back(dtype):
    def factors(a):
        tall = a[:, 1:]
        return jnp.linalg.eigh(a + a.T), jnp.linalg.svd(tall, False), jnp.linalg.qr(tall)

    a = hard_matrices(np.random.default_rng(0), 6).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        results = by_cuda(factors, np.r_[a, np.full((1, 6, 6), np.inf, dtype)])
    assert all(np.isnan(part[-1]).any() for part in jax.tree.leaves(results))
    (w, v), (u, s, vt), (q, r) = jax.tree.map(lambda part: part[:-1].astype(float), results)
    error = 100 * np.finfo(dtype).eps
    for columns in v, u, vt.mT, q:
        assert np.abs(columns.mT @ columns - np.eye(columns.shape[2])).max() < error
    products = v * w[:, None] @ v.mT, u * s[:, None] @ vt, q @ r
    for product, matrix in zip(products, (a + a.mT, a[..., 1:], a[..., 1:]), strict=True):
        assert (np.abs(product - matrix).max((1, 2)) <= error * np.abs(a).max((1, 2))).all()
    assert (np.diff(w) >= 0).all() and (np.diff(s) <= 0).all() and not np.tril(r, -1).any()


def test_what_only_the_cpu_has_is_named():
    with pytest.raises(CannotLower, match="unsymmetric"):
        by_cuda(lambda a: jnp.linalg.eigvals(a).real, np.ones((1, 2, 2)))
