"""The scalar form of a function has its values and its derivatives, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import neurodyn as nd
from neurodyn.compiler import _graph
from neurodyn.compiler._graph import CannotLower
from neurodyn.compiler._lower import lower
from neurodyn.integrate._flow import Flow

POINTS = np.r_[
    np.random.default_rng(0).normal(size=(24, 3)) * np.tile([1, 100, 1e10], 8)[:, None],
    [[0, 0, 0], [49, -49, 98], [1, 1, -1]],
]
TWICE, OUTSIDE = np.array([0, 0, 2]), np.array([-7, 1, 5])

KEPT = {
    "apply": lambda x: x.at[0].apply(jnp.tanh).at[TWICE].apply(jnp.arctan),
    "other scatters": lambda x: x.at[TWICE].mul(x) + x.at[TWICE].min(-x) + x.at[TWICE].max(x[::-1]),
    "scatter modes": lambda x: (
        x.at[OUTSIDE].add(x, mode="clip") + x.at[OUTSIDE].set(9, mode="drop")
    ),
    "gather modes": lambda x: (
        x.at[OUTSIDE].get(mode="clip") + x.at[OUTSIDE].get(mode="fill", fill_value=4)
    ),
    "a slice that is moved inside": lambda x: lax.dynamic_slice(x, (2**40,), (2,)),
    "the platform": lambda x: lax.platform_dependent(x, cpu=jnp.tanh, default=jnp.arctan),
    "saturation": lambda x: x.astype(jnp.int8) + 0.0 + jnp.sqrt(x).astype(jnp.int32),
    "whole division": lambda x: lax.div(x.astype(jnp.int32), jnp.int32(49)),
    "a count": lambda x: x * ((x > 0).sum() - 1) ** 2,
    "narrow constants": lambda x: x * (jnp.ones(3, jnp.float32) / 3),
    "zero times a logarithm": lambda x: 1 + 0 * jnp.log(x),
    "zero times an overflow": lambda x: x + np.array([0, 1, 0]) * jnp.exp(x),
    "zero over zero": lambda x: x + 0 / x,
    "a masked NaN": lambda x: jnp.where(x > 0, 0 * jnp.sqrt(x), 2) + jnp.isnan(0 * jnp.sqrt(x)),
}
REFUSED = {
    "float32": lambda x: x - x.astype(jnp.float32),
    "float16": lambda x: x.astype(jnp.float16),
    "overflow": lambda x: (x > 0).astype(jnp.int8) * 100 * 2,
    "below zero": lambda x: (x > 0).astype(jnp.uint8) - 1,
    "constant overflow": lambda x: x * (jnp.full(3, 2**30, jnp.int32) * 4),
    "past a float's digits": lambda x: ((x > 0) + 2**60) - 2**60,
    "narrowing": lambda x: x.astype(jnp.int32).astype(jnp.int8),
    "a divisor of zero": lambda x: lax.div(jnp.ones(3, int), (x > 0).astype(int)),
    "bits": lambda x: jnp.bitwise_or.reduce((x > 0) + 2),
    "a product of truths": lambda x: lax.dot(x > 0, x < 5),
    "a random key": lambda x, key=jax.random.key(0): x + jax.random.normal(key, (3,)),  # noqa: B008
}


def scalars(fn):
    run = lower(fn, np.zeros(3)).function()
    return lambda x: jnp.stack(run(tuple(x)))


@pytest.mark.parametrize("name", KEPT)
def test_the_values_are_kept(name):
    found, expected = (jax.jit(jax.vmap(fn))(POINTS) for fn in (scalars(KEPT[name]), KEPT[name]))
    assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize("name", REFUSED)
def test_what_one_float_type_cannot_hold_is_refused(name):
    with pytest.raises(CannotLower) as refusal:
        lower(REFUSED[name], np.zeros(3))
    # A rule must see it. The check looks at too few points to be relied on.
    assert "a function" not in str(refusal.value)


@pytest.mark.parametrize("fn", [jnp.tanh, jnp.cumsum, jnp.flip, lambda x: x[TWICE]])
def test_an_unknown_parameter_is_refused(fn, monkeypatch):
    closed = jax.make_jaxpr(fn)(np.zeros(3))
    eqns = [eqn.replace(params={**eqn.params, "novel": 1}) for eqn in closed.eqns]
    altered = closed.replace(jaxpr=closed.jaxpr.replace(eqns=eqns))
    monkeypatch.setattr(jax, "make_jaxpr", lambda fn: lambda *args: altered)
    with pytest.raises(CannotLower, match="novel|broadcast|gather"):
        lower(fn, np.zeros(3))


def test_a_wrong_rule_is_caught_even_while_tracing(monkeypatch):
    def lowers(scale):
        network = nd.GradientProjection(nd.Problem(lambda x: scale * jnp.cosh(x).sum()))
        return Flow(network, jnp.ones(2), True).scalars

    assert jax.jit(jax.vmap(lowers))(jnp.ones(2)).all()
    monkeypatch.setitem(_graph.OPERATIONS, "sinh", (np.tanh, jnp.tanh))
    assert not jax.jit(jax.vmap(lowers))(jnp.ones(2)).any()


@jax.custom_jvp
def straight_through(x):
    return jnp.floor(x)


straight_through.defjvps(lambda dx, *_: dx)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x, a: a * x * lax.stop_gradient(a * x),
        lambda x, a: a * straight_through(a * x),
        lambda x, a: lax.cond(x[0] > 0, lambda: a * x, lambda: jnp.sqrt(-a * x[0]) * x),
    ],
)
def test_the_derivatives_are_kept(fn):
    x = jnp.array([0.3, -1.2, 2.5])
    found = jax.jit(jax.jacrev(lambda x, a: scalars(lambda x: fn(x, a))(x), (0, 1)))(x, 2.0)
    for part, expected in zip(found, jax.jacrev(fn, (0, 1))(x, 2.0), strict=True):
        assert_allclose(part, expected, rtol=1e-13)


def test_sines_of_large_angles_are_as_good_as_the_angles():
    x = np.random.default_rng(0).uniform(-1, 1, 9_000) * np.tile(10.0 ** np.arange(7, 16), 1_000)
    lowered = lower(lambda x: (jnp.sin(x), jnp.cos(x)), 0.0).function()
    error = np.abs(np.array(jax.jit(lambda x: lowered((x,)))(x)) - [np.sin(x), np.cos(x)])
    assert (error <= np.spacing(np.abs(x)) + 1e-15).all()


class Squashed(nd.AbstractNetwork):
    problem: nd.Problem

    def __call__(self, t, state, args=None):
        return -(state - 1).at[0].apply(jnp.tanh)

    def lyapunov(self, t, state, equilibrium=None):
        return self.problem.objective(state)


@pytest.mark.slow
def test_a_study_applies_a_scatters_own_function():
    network = Squashed(nd.Problem(lambda x: ((x - 1) ** 2).sum()))
    assert Flow(network, jnp.ones(2), True).scalars
    assert_allclose(nd.study(network, [[3, 3]], diagnostics=False).x, 1, atol=1e-6)
