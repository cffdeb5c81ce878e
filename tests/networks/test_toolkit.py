"""The toolkit's parts, against values worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurodyn as nd
from neurodyn import toolkit as tk

# The answer is (½, 3/2), with λ = −3 and u = 2.
LINE = nd.Problem(lambda x: x @ x, eq=lambda x: x.sum() - 2, ineq=lambda x: x[0] - 0.5)


def test_the_problem_at_a_point():
    problem = nd.Problem(
        lambda x: x["a"] * x["b"],
        eq=lambda x: x["a"] ** 2 - 1,
        bounds=({"a": -np.inf, "b": -np.inf}, {"a": np.inf, "b": 1.0}),
    )
    point = jax.jit(lambda x: tk.at(problem, x)[1:3])({"a": 2.0, "b": 3.0})
    assert_allclose(np.concatenate(point), [3, 2])
    point = tk.at(problem, {"a": jnp.array(2.0), "b": jnp.array(3.0)})
    lam, u = jnp.array([10.0]), jnp.array([100.0])
    assert_allclose(point.slope(lam, u), [3 + 10 * 4, 2 + 100])
    assert_allclose(point.flat.split(lam, u).bound, [0, 100])
    assert not point.flat.has_affine_equalities()


def test_newton_steps_reach_the_kkt_point():
    residual = lambda state: tk.kkt_residual(LINE, state, 1e-20)
    step = lambda s: jax.tree.map(jnp.add, s, tk.newton_direction(residual, s, -residual(s)))
    start = nd.State(jnp.zeros(2), lam=jnp.zeros(1), u=jnp.ones(1))
    end = jax.lax.fori_loop(0, 10, lambda _, state: step(state), start)
    assert_allclose([*end.x, *end.lam, *end.u], [0.5, 1.5, -3, 2], atol=1e-9)


def test_fischer_burmeister_does_not_cancel():
    a, b = jnp.array([3.0, 1e9, -3.0]), jnp.array([4.0, 1e-9, -4.0])
    assert_allclose(tk.fischer_burmeister(a, b, 0.0), [2, 1e-9, -12], rtol=1e-12)


def test_slacks_keep_a_feasible_start_feasible():
    lifted = tk.Lifted(LINE, tk.Lifted.start(LINE, jnp.array([-3.5, 5.5])))
    assert_allclose(lifted.z, [-3.5, 5.5, 2])
    assert_allclose(lifted.h(lifted.z), 0, atol=1e-14)


def test_convexity_between_two_points():
    wells = nd.Problem(lambda x: (x[0] ** 2 - 1) ** 2)
    between = lambda a, b: tk.convex_between(tk.Flat(wells, jnp.array([a])), jnp.array([b]))
    assert between(2.0, 1.0) and not between(0.1, 1.0)


def test_gains():
    values = jnp.array([1.0, 1.0, 1.0])
    assert_allclose(tk.amplify(tk.metric_gain([2, 4], "mu"), values, "mu", size=2), [2, 4, 3])
    assert tk.GuidedGain(*tk.GuidedGain.parse(None, lambda t: 1 / (1 + t))).at(3.0) == 0.25
    for check, bad in (
        (tk.scalar_gain, 0),
        (tk.metric_gain, [[1, 2], [2, 1]]),
        (tk.signed_gain, np.nan),
    ):
        with pytest.raises(ValueError, match="kappa"):
            check(bad, "kappa")
