"""On a CPU, QPs under `jit` and `vmap` are solved by a native kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurodyn as nd


def planted(*shape, n=4):
    """Random QPs that are built around known answers, with two of their constraints active."""
    rng = np.random.default_rng(0)
    root, G = (rng.normal(size=(*shape, rows, n)) for rows in (2 * n, 3))
    P, x = root.mT @ root, rng.normal(size=(*shape, n))
    q = -np.matvec(P, x) - np.vecmat(np.array([0.5, 1, 0]), G)
    return (P, q, G, np.matvec(G, x) + np.array([0, 0, 1])), x


def answer(*data):
    return nd.solve(nd.QuadraticProgram(*data))


def test_a_batch_with_a_failure_and_a_semidefinite_member():
    (P, q, G, h), x = planted(300)
    G[7, 1], h[7, 1] = -G[7, 0], -h[7, 0] - 1
    P[9], q[9], h[9] = np.diag([1.0, 1, 1, 0]), 0, 1e3
    lowered = jax.jit(jax.vmap(answer)).lower(P, q, G, h)
    assert "neurodyn_" in lowered.as_text() and "callback" not in lowered.as_text()
    found, rest = lowered.compile()(P, q, G, h), np.delete(np.arange(300), [7, 9])
    assert found.status[7] == "infeasible" and found.kind[9] == "degenerate"
    assert set(found.kind[rest]) == {"minimum"}
    assert_allclose(found.x[rest], x[rest], atol=1e-9)


def test_nested_batches_that_share_some_of_their_data():
    """Scaling q and h together scales the answer, and scaling P and q together changes nothing."""
    (P, q, G, h), x = planted()
    one = lambda a, b: answer(a * P, a * b * q, G, b * h).x
    a, b = np.array([1.0, 7]), np.array([0.5, 2, 3])
    batch = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))
    assert_allclose(batch(a, b), np.broadcast_to(b[:, None] * x, (2, 3, 4)), atol=1e-9)


@pytest.mark.slow
def test_an_exported_program_and_one_for_a_gpu_do_not_need_the_kernel():
    data, x = planted()
    solved = jax.jit(lambda *data: answer(*data).x)
    assert_allclose(jax.export.export(solved)(*data).call(*data), x, atol=1e-9)
    assert "neurodyn_" not in solved.trace(*data).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.slow
def test_a_qp_inside_an_objective():
    """The projection of x on y ≤ 1 is min(x, 1)."""
    project = lambda x: answer(jnp.eye(2), -x, jnp.eye(2), jnp.ones(2)).x
    field = lambda t, x, args: project(x + 1) - x
    assert_allclose(nd.simulate(field, np.zeros(2), [1.0]).x, 1 - np.exp(-1), 1e-6)
