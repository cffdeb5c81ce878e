import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import clarabel

import neurodyn as nd
from neurodyn import prox

WEIGHTS = np.array([0.0, 0.5, 2.0])
flat = lambda X: cp.vec(X, order="C")
# Each with its value and its domain, as cvxpy writes them, for a 4 × 3 matrix.
TERMS = {
    "l1": (prox.L1(WEIGHTS), lambda X: (cp.sum(cp.abs(X) @ WEIGHTS), [])),
    "rows": (prox.GroupL2(2.0), lambda X: (2 * cp.sum(cp.norm(X, 2, axis=1)), [])),
    "groups": (
        prox.GroupL2([1.0, 9.0], [[0, 5, 7], [1, 2]]),
        lambda X: (cp.norm(flat(X)[[0, 5, 7]]) + 9 * cp.norm(flat(X)[[1, 2]]), []),
    ),
    "labels": (
        prox.GroupL2(WEIGHTS, list("bac") * 4),
        lambda X: (cp.norm(X, 2, axis=0) @ WEIGHTS[[1, 0, 2]], []),
    ),
    "nuclear": (prox.Nuclear(1.5), lambda X: (1.5 * cp.normNuc(X), [])),
    "simplex": (prox.Simplex(2.0), lambda X: (cp.Constant(0), [X >= 0, cp.sum(X) == 2])),
    "each": (prox.Simplex(each=True), lambda X: (cp.Constant(0), [X >= 0, cp.sum(X, 1) == 1])),
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", TERMS)
def test_the_map_its_value_and_its_derivative(name):
    (term, written), X = TERMS[name], cp.Variable((4, 3))
    v, way = np.random.default_rng(1).normal(size=(2, 4, 3))
    value, domain = written(X)
    clarabel(0.7 * value + cp.sum_squares(X - v) / 2, domain)
    landed, slope = jax.jit(lambda v: jax.jvp(lambda v: term.prox(v, 0.7), (v,), (way,)))(v)
    assert_allclose(landed, X.value, atol=1e-5)
    assert_allclose(jax.jit(lambda x: term(x))(landed), value.value, atol=1e-5)
    step = jax.jit(lambda v: term.prox(v, 0.7))
    assert_allclose(slope, (step(v + 1e-6 * way) - step(v - 1e-6 * way)) / 2e-6, atol=1e-7)


@pytest.mark.parametrize("name", TERMS)
def test_slopes_are_finite_on_the_kinks(name):
    term, zero = TERMS[name][0], jnp.zeros((4, 3))
    slopes = jax.jit(lambda x: (jax.grad(term)(x), jax.jacobian(term.prox)(x)))(zero)
    assert all(np.isfinite(part).all() for part in slopes)


def test_repeated_singular_values_have_a_derivative():
    shrunk, way = jax.jit(lambda v: prox.Nuclear(1.0).prox(v)), np.arange(6.0).reshape(2, 3)
    v = 3 * np.eye(2, 3)
    differences = (shrunk(v + 1e-6 * way) - shrunk(v - 1e-6 * way)) / 2e-6
    assert_allclose(jax.jvp(shrunk, (v,), (way,))[1], differences, atol=1e-7)


def test_a_simplex_is_infinite_outside_and_ignores_an_offset():
    term = prox.Simplex()
    assert term([0.5, 0.6]) == np.inf and term.violation([0.5, 0.6]) == pytest.approx(0.1)
    assert term.prox(1e12 + np.array([0.5, 0.0, -9])).tolist() == [0.75, 0.25, 0]


square = lambda x: jnp.sum(x**2)
solved = lambda term, x0: nd.solve(nd.Problem(square, regularizer=term), x0)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: prox.L1(-1), "zero or more"),
        (lambda: prox.L1([1, np.nan]), "finite"),
        (lambda: prox.GroupL2(1, [[0, 1], [1, 2]]), "overlap at position 1"),
        (lambda: prox.GroupL2(1, [[0.5]]), "positions"),
        (lambda: prox.Simplex(0), "positive"),
        (lambda: nd.Problem(square, regularizer=abs), "prox.L1"),
        (lambda: nd.Problem(square, regularizer=prox.L1), "prox.L1"),
        (lambda: nd.Problem(square, bounds=(0, 1), regularizer=prox.Nuclear()), "ineq="),
        (lambda: solved(prox.L1([1, 2]), np.zeros(3)), "weights of shape"),
        (lambda: solved(prox.Nuclear(), np.zeros(3)), "one matrix"),
        (lambda: solved(prox.GroupL2(1, [[0, 3]]), np.zeros(3)), "cover 4 entries"),
        (lambda: solved(prox.GroupL2([1, 2]), np.zeros((3, 2))), "3 groups"),
    ],
)
def test_bad_input(call, words):
    with pytest.raises((TypeError, ValueError), match=words):
        call()
