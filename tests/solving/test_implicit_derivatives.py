"""Derivatives of an answer, against the KKT system in NumPy's float64."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import lu_factor, lu_solve

import neurodyn as nd

ROTATION = np.array([[0.8, -0.6], [0.6, 0.8]])


def both_modes(answer):
    """A function that gives the Jacobian of x in each mode, and whether the run was solved."""

    def found(data, *rest):
        result = answer(data, *rest)
        return result.x, result.success

    @jax.jit
    def jacobians(data, *rest):
        data = jnp.asarray(data, float)
        x, push, solved = jax.linearize(lambda data: found(data, *rest), data, has_aux=True)
        pull = jax.linear_transpose(push, data)
        columns = jax.vmap(push, 0, 1)(jnp.eye(data.size))
        return jnp.stack([columns, jax.vmap(pull)(jnp.eye(x.size))[0]]), solved

    return jacobians


def holds(found, expected, tolerance=1e-2):
    jacobians, solved = found
    assert solved
    for jacobian in jacobians:
        assert_allclose(jacobian, expected, atol=tolerance * np.abs(expected).max())


def test_a_narrow_wedge_and_a_weakly_held_row(single):
    slopes = both_modes(lambda h, P, q, G: nd.solve(nd.QuadraticProgram(P, q, G=G, h=h)))
    for a in 0.003, 0.001:
        G = np.array([[1, a], [-1, a]]) @ ROTATION
        holds(slopes([a, a], np.eye(2), -np.array([0, 2]) @ ROTATION, G), np.linalg.inv(G))
    for b, moves in (0.99, 1), (0.9999, 1), (1.0001, 0), (1.01, 0):
        found = slopes([b, 50], np.eye(2), np.array([-1.0, -100]), np.eye(2))
        holds(found, np.diag([moves, 1]))


@pytest.mark.slow
def test_a_control_problem(single):
    dt, steps = 0.01, 40
    A, B = np.array([[1, dt], [0, 1]]), np.array([[dt**2 / 2], [dt]])
    dynamics = np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), A)
    rows = np.hstack([dynamics, -np.kron(np.eye(steps), B)])
    rows = np.vstack([rows, np.eye(3 * steps)[2 * steps - 2 : 2 * steps]])
    by_start = np.vstack([A, np.zeros((2 * steps, 2))])

    def answer(x0, costs):
        return nd.solve(nd.QuadraticProgram(jnp.diag(costs), 0 * costs, A=rows, b=by_start @ x0))

    slopes, counts = both_modes(answer), [2 * steps, steps]
    for of_inputs in 1.0, 0.01:
        unit = np.diag((costs := np.repeat([1, of_inputs], counts)) ** -0.5)
        holds(slopes([1, 0], costs), unit @ np.linalg.pinv(rows @ unit) @ by_start)
    assert answer(np.array([1.0, 0]), np.repeat([0.0, 1], counts)).status in ("solved", "stalled")


@pytest.mark.slow
def test_a_line_through_years(single):
    M = np.stack([np.arange(2000.0, 2021), np.ones(21)], 1)
    fit = lambda c, y: jnp.sum((M @ c - y) ** 2)
    answer = lambda y: nd.solve(nd.Problem(fit, args=(y,)), [0, 0])
    jacobians, solved = both_modes(answer)(np.linspace(1, 3, 21) ** 2)
    assert solved
    assert_allclose(jacobians[:, :, 0], [np.linalg.pinv(M)[:, 0]] * 2, rtol=1e-2)


@pytest.mark.slow
def test_an_exact_penalty(single):
    def objective(x, data):
        return 100 * jnp.abs(x[0] - data[3] * x[1] - data[2]) + jnp.sum((x - data[:2]) ** 2)

    answer = lambda data, k: nd.solve(nd.Problem(objective, args=(jnp.append(data, k),)), [0, 0])
    slopes = both_modes(answer)
    for k in 1.0, 2.3:
        normal = np.array([[1], [-k]]) / (1 + k**2)
        holds(slopes([1, 2, 0], k), np.hstack([np.eye(2) - normal * [1, -k], normal]))


@pytest.mark.slow
def test_what_has_no_derivative_is_nan_and_the_rest_is_right():
    """A flat valley or a line of minimisers in x₁ and x₂, beside a regular x₃ and an unused x₄."""

    def objective(x, a, quartic):
        valley = quartic * (x[0] + x[1] - a[0]) ** 4 + (x[0] - x[1]) ** 2
        return valley + (x[2] - 2 * a[0]) ** 2 + a[0] ** 2

    @jax.jit
    def slopes(a, quartic):
        def answer(a):
            found = nd.solve(nd.Problem(objective, args=(a, quartic)), jnp.array([2.0, 0, 0, 0]))
            return jnp.append(found.x, found.objective)

        return jax.jacfwd(answer)(a)[:, 0], jax.jacrev(answer)(a)[:, 0]

    for quartic in 1.0, 0.0:
        for found in slopes(np.ones(1), quartic):
            assert_allclose(found, [np.nan, np.nan, 2, 0, 2], atol=1e-8)


@pytest.mark.slow
def test_a_kink_that_is_not_rounded_has_a_derivative_only_off_it():
    objective = lambda x, a: jnp.sum(jnp.sign(x) * x + (x - a) ** 2 / 2)
    slopes = both_modes(lambda a: nd.solve(nd.Problem(objective, args=(a,)), a))
    holds(slopes(np.array([3.0])), np.ones((1, 1)), 1e-10)
    jacobians, solved = slopes(np.zeros(1))
    assert solved and np.isnan(jacobians).all()


def test_dependent_rows_a_failure_and_a_second_derivative():
    """The nearest point to the origin with x₁ + x₂ = b₁, and 0.3 times that row equal to b₂."""
    A = np.array([[1, 1], [0.3, 0.3]])
    x = lambda b: nd.solve(nd.QuadraticProgram(np.eye(2), np.zeros(2), A=A, b=b)).x

    @jax.jit
    def derivatives(s, off):
        b = lambda s: s**3 * jnp.array([1, 0.3]) + off
        apart = jax.jvp(x, (b(s),), (jnp.array([1.0, 0]),))[1]
        return jax.jvp(jax.value_and_grad(lambda s: x(b(s))[0]), (s,), (1.0,))[1], apart

    (first, second), apart = derivatives(2.0, np.zeros(2))
    assert_allclose([first, second], [6, 6])
    assert np.isnan(apart).all()
    assert not np.any(jax.flatten_util.ravel_pytree(derivatives(2.0, np.array([0, np.nan])))[0])


# Each family has a planted answer, with three constraints or kinks: one held firmly, one held
# weakly, and one that is only just free.
SIZE = 5


def planted(rng, condition, skew):
    """H, G and x. The forces are about 1, so that their rounding does not decide what is held."""
    basis = np.linalg.qr(rng.normal(size=(SIZE, SIZE)))[0]
    H = basis @ np.diag(condition ** np.linspace(0, 1, SIZE)) @ basis.T
    twist = rng.normal(size=(SIZE, SIZE))
    x = rng.normal(size=SIZE) / condition
    return H + skew * (twist - twist.T), rng.normal(size=(3, SIZE)), x


def by_force(H, held):
    """∂x/∂q, for ∇L = Hx + q + heldᵀw."""
    matrix = np.block([[H, held.T], [held, np.zeros((len(held),) * 2)]])
    return -np.linalg.inv(matrix)[:SIZE, :SIZE]


def constrained(H, G, x, margin):
    w, slack = np.array([1, margin, 0]), np.array([0, 0, margin])
    return (-H @ x - G.T @ w, H, G, G @ x + slack), by_force(H, G[:2])


def curved(H, G, x, margin):
    (q, *data), _ = constrained(H, G, x, margin)
    return (q - np.exp(x), *data), by_force(H + np.diag(np.exp(x)), G[:2])


def kinked(H, G, x, margin):
    slopes, gaps = np.array([0.3, 1 - margin, 1]), np.array([0, 0, margin])
    return (-H @ x - G.T @ slopes, H, G, G @ x - gaps), by_force(H, G[:2])


def sparse(H, G, x, margin):
    x = np.append([0, 0, margin / H[2, 2]], x[3:])
    slopes = np.append([0.3, 1 - margin], np.sign(x[2:]))
    return (-H @ x - slopes, H, G, np.zeros(3)), by_force(H, np.eye(SIZE)[:2])


def quadratic(x, q, H, *_):
    return x @ H @ x / 2 + q @ x


def rows(x, q, H, G, h):
    return G @ x - h


def cost(i):
    return lambda x, q, H, *_: x[i] * (H[i] @ x - H[i, i] * x[i] / 2 + q[i])


FAMILIES = dict(
    qp=(constrained, lambda q, H, G, h: nd.QuadraticProgram(H, q, G=G, h=h)),
    smooth=(
        curved,
        lambda *data: nd.Problem(
            lambda x, *data: quadratic(x, *data) + jnp.exp(x).sum(), ineq=rows, args=data
        ),
    ),
    kinked=(
        kinked,
        lambda *data: nd.Problem(
            lambda x, *data: quadratic(x, *data) + jnp.abs(rows(x, *data)).sum(), args=data
        ),
    ),
    game=(constrained, lambda *data: nd.Game([*map(cost, range(SIZE))], ineq=rows, args=data)),
    regularizer=(
        sparse,
        lambda *data: nd.Problem(quadratic, args=data, regularizer=nd.prox.L1(1.0)),
    ),
)


@pytest.mark.slow
@pytest.mark.sample(4)
@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("family", FAMILIES)
def test_random_problems_with_weakly_held_constraints(family, double):
    (plant, pose), rng = FAMILIES[family], np.random.default_rng(0)
    slopes = both_modes(lambda *data: nd.solve(pose(*data), np.zeros(SIZE)))
    errors = []
    with jax.enable_x64(double):
        for condition, margin, _ in itertools.product([1, 1e2, 1e4, 1e6], [0.1, 3e-3], range(4)):
            data, expected = plant(*planted(rng, condition, family == "game"), margin)
            jacobians, solved = slopes(*data)
            error = np.abs(jacobians - expected).max() / np.abs(expected).max()
            errors += [error] if solved else []
    assert len(errors) >= 24
    # A rounded kink in float32 may not be told from its edge.
    unknown = np.isnan(errors)
    assert unknown.mean() <= (0.25 if family == "kinked" and not double else 0), errors
    assert np.max(errors, where=~unknown, initial=0) < (1e-3 if double else 2e-2), errors


@pytest.mark.slow
@pytest.mark.parametrize("rows", [0, 3])
@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
def test_up_to_and_past_the_limit_of_float32_it_is_right_where_lu_is(rows, single):
    rng, size = np.random.default_rng(0), 8
    qp = lambda q, P, A: nd.QuadraticProgram(P, q, **(dict(A=A, b=0 * A[:, 0]) if rows else {}))
    slopes, outcomes = both_modes(lambda *data: nd.solve(qp(*data))), set()
    for condition in np.geomspace(1e3, 1e10, 120):
        basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
        P = np.float32(basis @ np.diag(condition ** -np.linspace(0, 1, size)) @ basis.T)
        P, A = np.maximum(P, P.T), np.float32(rng.normal(size=(rows, size)))
        matrix = np.block([[P, A.T], [A, np.zeros((rows, rows), np.float32)]])
        expected = -np.linalg.inv(np.float64(matrix))[:size, :size]
        error = lambda found, expected=expected: (
            np.abs(found - expected).max() / np.abs(expected).max()
        )
        by_lu = error(-lu_solve(lu_factor(matrix), np.eye(len(matrix), dtype="f"))[:size, :size])
        jacobians, solved = slopes(np.zeros(size), P, A)
        if solved:
            outcomes.add(bool(np.isnan(jacobians).any()))
            assert not error(jacobians) > 0.05
            # Beyond this, LU is right only by luck.
            assert error(jacobians) < 0.01 or by_lu > 0.01 or condition > (1e8 if rows else 3e6)
    assert outcomes == {True, False}


@pytest.mark.slow
def test_with_no_matrix_a_weak_bound_holds_and_a_singular_system_is_nan():
    size = 600
    a = np.append([1 + 1e-7, 1 - 1e-7], np.linspace(-50, 0.5, size - 2))

    @jax.jit
    def slope(a, weight):
        def objective(x, a):
            last = weight * (x[-1] - a[-1]) ** 2 + (x[-1] - x[-2]) ** 2 * (1 - weight)
            return jnp.sum(jnp.append(jnp.ones(size - 2), weight) * (x - a)[:-1] ** 2) + last

        network = lambda a: nd.ProjectionNetwork(
            nd.Problem(objective, bounds=(None, 1), args=(a,)), alpha=0.3
        )
        return jax.grad(lambda a: nd.solve(network(a), jnp.zeros(size)).x.sum())(a)

    assert_allclose(slope(a, 1.0), np.arange(size) > 0, atol=1e-8)
    assert np.isnan(slope(a, 0.0)).any()
