"""The KKT error at given points, against the formulas of the manual."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

import neurodyn as nd
from neurodyn.problems import Flat, Multipliers
from neurodyn.problems.optimality import kkt

TOL = 1e-6


def report(problem, x, start, guess=None, width=None):
    test = lambda x, start: kkt(Flat(problem, x), guess, start, jnp.asarray(TOL), width)
    return jax.jit(test)(jnp.array(x, float), jnp.array(start, float))


def test_the_formulas_for_a_linear_objective():
    """Minimise 3x with 2 − 2x ≤ 0, at x = 0.9 from 4.9, with u = 1.4."""
    guess = Multipliers(eq=jnp.zeros(0), ineq=jnp.array([1.4]), bound=jnp.zeros(1))
    found = report(nd.Problem(lambda x: 3 * x[0], ineq=lambda x: 2 - 2 * x[0]), [0.9], [4.9], guess)
    rho = lambda value, scale: value / (scale + value)
    length, s = 4, 3 + 2.8 + 3
    assert_allclose([found.lengths[0], found.scale], [length, 3 * length])
    assert_allclose([found.stationarity, found.feasibility], [rho(0.2, s), rho(0.2, 2 * length)])
    assert_allclose(found.step.x, 0.1, rtol=1e-6)
    assert_allclose(found.error, rho(0.1, length), rtol=1e-6)


def test_vanishing_derivatives_do_not_spoil_the_multiplier():
    """At (1, 0) the multiplier is ½. The derivatives by x₂ alone would give −3."""
    problem = nd.Problem(lambda x: 3 * x[1] ** 2 - x[0], lambda x: x @ x - 1)
    found = report(problem, [1, 1e-9], [2, 1])
    assert_allclose(found.multipliers.eq, 0.5)
    assert found.error <= TOL


def test_a_minimum_beside_a_rounded_kink_passes():
    """f is zero at this point, where rounding the kink leaves a small slope."""
    problem = nd.Problem(lambda x: x.sum() ** 2 + jnp.maximum(x[0] - x[1] - 5, 0))
    assert report(problem, np.array([2.47, -2.47]), [9, 1], width=1e-8).error <= TOL
