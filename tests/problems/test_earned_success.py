"""No change of units, origin or scale buys a success away from the answer, or stops `solve`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from disguises import KINKED, KNOWN, disguise, disguised
from oracles import qp_answer, random_qp

import neurodyn as nd
from neurodyn.problems._flat import Flat
from neurodyn.problems.optimality._kkt import kkt

pytestmark = pytest.mark.slow


class Precision(NamedTuple):
    double: bool
    strength: float
    """Of the disguises, which must leave the digits to state the problem with."""
    near: float
    """In the original units, where every problem is of size 1. A quartic is 3·tol^⅔ off."""


@pytest.fixture(
    params=[Precision(True, 1.0, 2e-3), Precision(False, 0.4, 4e-2)], ids=["float64", "float32"]
)
def precision(request):
    with jax.enable_x64(request.param.double):
        yield request.param


def misses(name, d, x):
    return np.abs(d.z(np.asarray(x)) - np.array(KNOWN[name].answer)).max(-1)


@pytest.mark.sample(8)
@pytest.mark.parametrize("name", KNOWN)
def test_solve(name, precision):
    rng, n, solved = np.random.default_rng(0), len(KNOWN[name].answer), 0
    for trial in range(100):
        d = disguise(rng, n, precision.strength)
        result = nd.solve(disguised(name, d), d.x(rng.uniform(-2, 2, n)), max_steps=3_000)
        assert not result.success or misses(name, d, result.x) < precision.near, (trial, d, result)
        solved += bool(result.success)
    assert solved >= 98


@pytest.mark.sample(8)
@pytest.mark.parametrize("name", KNOWN)
def test_study(name, precision):
    """Horizons of many lengths stop the runs all along their way, and a last one lets them end."""
    rng, n, ends = np.random.default_rng(1), len(KNOWN[name].answer), []
    for trial in range(40):
        d = disguise(rng, n, precision.strength)
        problem = disguised(name, d)
        if name in KINKED:
            network = nd.SubgradientInclusion(problem, gain=d.u.min() ** 2 / d.a)
        else:
            network = nd.GradientProjection(problem, mu=d.u**2 / d.a if trial % 4 else np.ones(n))
        short = 10 ** rng.uniform(-1, 3)
        starts = d.x(rng.uniform(-2, 2, (8, n)))
        for t1 in short, 1e9:
            result = nd.study(
                network, starts, t1, diagnostics=False, solver=nd.Rodas4(), max_steps=1_500
            )
            assert (misses(name, d, result.x)[result.success] < precision.near).all(), (trial, d)
        # One gain for all the variables does not suit their units, and such a run may never end.
        arrived = (
            misses(name, d, result.x) < (1e-8 if precision.double else 1e-4)
            if name in KINKED
            else np.full(8, trial % 4 > 0)
        )
        ends += list(result.success[arrived])
    assert len(ends) >= 64 and np.mean(ends) >= (0.6 if name in KINKED else 0.75)


def test_quadratic_programs(precision):
    rng, solved = np.random.default_rng(2), 0
    for seed in range(40):
        data = random_qp(seed, n=6, m=2, p=6)
        answer, (P, q, G, h, A, b) = qp_answer(**data, bounds=(-3, 3))[0], data.values()
        d, rows = (
            disguise(rng, 6, precision.strength),
            10 ** (precision.strength * rng.uniform(-9, 9, 8)),
        )
        P, G, A = d.a * P / np.outer(d.u, d.u), G / d.u, A / d.u
        qp = nd.QuadraticProgram(
            P,
            d.a * q / d.u - P @ d.c,
            rows[2:, None] * G,
            rows[2:] * (h + G @ d.c),
            rows[:2, None] * A,
            rows[:2] * (b + A @ d.c),
            (d.x(-3), d.x(3)),
            d.b,
        )
        starts = d.x(rng.uniform(-2, 2, (4, 6)))
        single = nd.solve(qp, starts[0] if seed % 2 else None)
        many = nd.study(nd.ComplementarityNewton(qp), starts, diagnostics=False, max_steps=300)
        for x in [single.x] * bool(single.success) + list(many.x[many.success]):
            assert np.abs(d.z(x) - answer).max() < precision.near, (seed, d)
        solved += bool(single.success)
    assert solved == 40


@pytest.mark.sample(4)
@pytest.mark.parametrize("name", KNOWN)
def test_the_kkt_error_at_any_point(name, precision):
    """Points at every distance, off in some variables only, from near and far starts."""
    rng, answer, count = np.random.default_rng(3), np.array(KNOWN[name].answer), 4_000
    double, strength, _ = precision
    tol, near = (1e-6, 1e-2) if double else (1e-4, 0.1)
    shape = (count, answer.size)
    d = jax.tree.map(
        lambda *rows: np.stack(rows), *(disguise(rng, answer.size, strength) for _ in range(count))
    )
    offsets = rng.normal(size=shape) * 10 ** rng.uniform(-10, 0.5, (count, 1))
    z = answer + offsets * rng.integers(2, size=shape)
    if name == "valley":
        z[::2, 1] = z[::2, 0] ** 2
    away = rng.normal(size=shape) * 10 ** rng.uniform(-1, 1, (count, 1))
    start = z + away * (rng.random(shape) < 0.8)

    def error(d, x, start):
        epsilon = (1e-8 if double else 1e-5) if name in KINKED else None
        return kkt(Flat(disguised(name, d), x), None, start, jnp.asarray(tol), epsilon).error

    passed = np.asarray(jax.jit(jax.vmap(error))(d, d.x(z), d.x(start))) <= tol
    distance = np.abs(z - answer).max(1)
    assert distance[passed].max(initial=0) < near
    # The answer itself passes, but for a kink, whose smoothing moves it.
    assert name in KINKED or passed[(distance == 0) & (start != z).all(1)].mean() > 0.95
