"""What tracing found is kept on disk, under a key that holds all that it depends on."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from own_networks import heavy_ball, uniform

import neurodyn as nd
from neurodyn.compiler.codegen import _cache
from neurodyn.drivers import _native, _saved, _signature, whole_kernel
from neurodyn.drivers._encoding import NotEncodable, decoded, encoded
from neurodyn.integrate import current
from neurodyn.integrate._simulate import _first_velocity

X = uniform(3, count=4)


@pytest.fixture
def run(monkeypatch, tmp_path):
    """Evaluates a network's field as a new process would. It says whether that was traced."""
    monkeypatch.setattr(_cache, "active", _cache.Cache(tmp_path, 2**30))
    traces, trace = [], _signature.traced.__wrapped__
    monkeypatch.setattr(_signature, "traced", lambda p: traces.append(p) or trace(p))

    def run(network):
        traces.clear()
        _native._whole.cache_clear()
        shared = (current(network, X[0]),)
        return whole_kernel(_first_velocity, shared, X, True)(X), bool(traces)

    return run


def test_only_a_program_that_differs_is_traced(run, monkeypatch):
    flow = lambda f, **gains: nd.GradientProjection(nd.Problem(f), **gains)
    weights = np.array([1.0, 2, 3])
    cases = [
        (flow(lambda x: x @ x), -2 * X, True),
        (flow(lambda x: x @ x, mu=3.0), -6 * X, False),
        (flow(lambda x: 2 * (x @ x)), -4 * X, True),
        (flow(lambda x: weights @ x), -weights + 0 * X, True),
        (flow(lambda x: (2 * weights) @ x), -2 * weights + 0 * X, False),
        (flow(lambda x: jnp.sum(x[:2] ** 2)), -2 * X * [1, 1, 0], True),
        (flow(lambda x: jnp.sum(x[1:] ** 2)), -2 * X * [0, 1, 1], True),
        (flow(lambda x: x @ x), -2 * X, False),
    ]
    for network, expected, is_new in cases:
        found, was_traced = run(network)
        assert_allclose(found, expected)
        assert was_traced == is_new
    with jax.default_matmul_precision("float32"):
        assert run(cases[0][0])[1]
    monkeypatch.setattr(_saved, "_code", lambda: "another release")
    assert run(cases[0][0])[1]


def test_a_users_class_is_traced_every_time(run):
    """Its code is in no key."""
    assert [run(heavy_ball(jnp.sum, 1.0))[1] for _ in range(2)] == [True, True]


def test_a_patched_class_or_an_edited_package_neither_reads_nor_writes(run, monkeypatch):
    network = nd.GradientProjection(nd.Problem(lambda x: x @ x))
    for _ in range(2):
        with monkeypatch.context() as patch:
            patch.setattr(nd.GradientProjection, "__call__", lambda self, t, x, args: 7 * x)
            assert_allclose(run(network)[0], 7 * X)
        assert_allclose(run(network)[0], -2 * X)
    assert not run(network)[1]
    monkeypatch.setattr(_saved, "_imported", 0)
    assert run(network)[1]


def test_values_come_back_from_json():
    tree = jax.tree.structure(dict(a=[nd.State(0.0), None], b=(1.0,)))
    value = ["text", b"\0\xff", np.dtype("f4"), tree, jax.ShapeDtypeStruct((2, 0), bool), {1: 2.5}]
    assert decoded(json.loads(json.dumps(encoded(value)))) == value


@pytest.mark.parametrize("value", [lambda x: x, uniform, object(), {1, 2}])
def test_what_has_no_lasting_name_is_refused(value):
    with pytest.raises(NotEncodable):
        encoded(value)


def test_no_class_of_another_package_is_decoded():
    with pytest.raises(NotEncodable):
        decoded(["object", "pathlib:PurePath", ["dict"]])
