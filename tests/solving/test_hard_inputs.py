"""Inputs that trip up other solvers, as general problems and as QPs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize as so
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import neurodyn as nd

inf, square, eye = np.inf, lambda x: x @ x, np.eye


def solves(problem, x0, expected, atol=1e-7):
    result = nd.solve(problem, x0)
    assert result.success, result
    assert_allclose(result.x, expected, atol=atol)
    return result


def general(qp):
    return nd.Problem(qp.objective, qp.eq, qp.ineq, qp.bounds, qp.args)


both = pytest.mark.parametrize("form", [lambda qp: qp, general], ids=["qp", "general"])


@pytest.mark.slow
@both
def test_repeated_equalities(form):
    make = lambda last: form(
        nd.QuadraticProgram(
            2 * eye(3), [0] * 3, A=[[1, 1, 0], [0, 1, 1], [1, 2, 1]], b=[1, 1, last]
        )
    )
    solves(make(2), [0, 0, 0], [1 / 3, 2 / 3, 1 / 3])
    assert nd.solve(make(3), [0, 0, 0]).status == "infeasible"


@pytest.mark.slow
@both
def test_more_equalities_than_variables(form):
    solves(
        form(nd.QuadraticProgram(2 * eye(2), [0, 0], A=[[1, 0], [0, 1], [1, 1]], b=[1, 2, 3])),
        [0, 0],
        [1, 2],
    )


@pytest.mark.slow
@pytest.mark.sample(1)
@both
def test_barely_infeasible(form):
    make = lambda least: form(
        nd.QuadraticProgram(2 * eye(2), [0, 0], [-1, -1], -least, bounds=(0, 1))
    )
    result = nd.solve(make(2.001), [0.5, 0.5])
    assert not result.success and result.status == "infeasible" and "ineq[0]" in result.message
    solves(make(2), [0.5, 0.5], [1, 1])


@pytest.mark.slow
@both
def test_infinite_bounds(form):
    qp = nd.QuadraticProgram(
        eye(3), [-3, 2, -1], [[1, 1, 1]], [inf], bounds=([-inf, -1, -inf], [1, inf, inf])
    )
    result = solves(form(qp), [0, 0, 0], [1, -1, 1])
    assert_allclose(
        np.r_[result.ineq_multipliers, result.bound_multipliers], [0, 2, -1, 0], atol=1e-7
    )


@pytest.mark.slow
@pytest.mark.sample(2)
@both
@pytest.mark.parametrize("traced", [False, True])
def test_lower_equals_upper(form, traced):
    make = lambda bounds: form(
        nd.QuadraticProgram(2 * eye(3), [0] * 3, A=[1, 1, 1], b=1, bounds=bounds)
    )
    answer = lambda bounds: nd.solve(make(bounds), [0, 0, 0])
    result = (jax.jit(answer) if traced else answer)(np.array([[0, 0, 0.5], [1, 1, 0.5]]))
    assert result.success
    assert_allclose(result.x, [0.25, 0.25, 0.5], atol=1e-7)


@pytest.mark.slow
@both
def test_flat_blocks_scale_and_mixed_types(form):
    for s in 1e-12, 1, 1e12:
        P = np.diag([s, 3 * s]).astype(np.float32 if s == 1 else float)
        qp = nd.QuadraticProgram(P, [0, 0], np.zeros((0, 2)), np.zeros(0), [1, 1], 1)
        result = solves(form(qp), [0, 1], [0.75, 0.25])
        assert result.x.dtype == np.float64 and result.kind == "minimum"
        assert_allclose(result.eq_multipliers, [-0.75 * s], rtol=1e-6)


@pytest.mark.slow
@both
def test_semidefinite_up_to_rounding(form):
    v = np.array([1, 2, 3]) / 7
    solves(
        form(nd.QuadraticProgram(np.outer(v, v), [0] * 3, A=[1, 1, 1], b=1, bounds=(0, None))),
        [0, 0, 1],
        [1, 0, 0],
    )


@pytest.mark.slow
def test_an_indefinite_or_lopsided_matrix():
    for diagonal in [1, -0.01], [1e6, -1]:
        result = nd.solve(nd.QuadraticProgram(np.diag(diagonal), [0, 0]))
        assert not result.success and "not convex" in result.message
    solves(nd.QuadraticProgram([[2, 2], [0, 2]], [-3, -3]), None, [1, 1])


@pytest.mark.slow
@pytest.mark.sample(1)
@both
def test_one_bad_member_of_a_batch(form):
    one = lambda b: nd.solve(
        form(nd.QuadraticProgram(2 * eye(2), [0, 0], A=[1, 1], b=b, bounds=(0, 1))), [0, 0]
    )
    result = jax.vmap(one)(jnp.array([1, 5, np.nan, 0.5]))
    assert list(result.status) == ["solved", "infeasible", "not finite", "solved"]
    assert_allclose(result.x[::3], [[0.5, 0.5], [0.25, 0.25]], atol=1e-7)


@both
def test_unbounded(form):
    result = nd.solve(form(nd.QuadraticProgram(None, [-1, 0], A=[0, 1], b=0)), [0, 0])
    assert result.status == "unbounded" and result.steps < 500


@pytest.mark.slow
def test_a_start_where_every_gradient_is_zero():
    problem = nd.Problem(lambda x: x[0] ** 2 + 2 * x[1] ** 2, eq=lambda x: x @ x - 1)
    for start in [0, 0], [0, 1]:
        result = nd.solve(problem, start)
        assert result.success and result.kind == "minimum" and result.network == "BarrierNewton"
        assert_allclose(np.abs(result.x), [1, 0], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "objective, x0, least",
    [
        (lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1, 0], 0),
        (lambda x: x[0] ** 3 + x[0] ** 4 * 0.75, [0], -0.25),
        (lambda x: x[0] ** 6 * 2 - 3 * x[0] ** 4, [0], -1),
    ],
    ids=["saddle", "inflection", "flat maximum"],
)
def test_it_does_not_stop_short_of_a_minimum(objective, x0, least):
    result = nd.solve(nd.Problem(objective), x0)
    assert result.kind == "minimum" and abs(result.objective - least) < 1e-10


@pytest.mark.slow
def test_one_huge_coordinate():
    solves(nd.Problem(lambda x: (x[0] - 1e8) ** 2 + (x[1] - 1) ** 2), [1e8, 5], [1e8, 1], 1e-6)


@pytest.mark.slow
def test_starting_at_the_answer():
    assert solves(nd.Problem(lambda x: (x - 7) ** 2), 7.0, 7).steps == 0


@pytest.mark.slow
def test_gradients_at_the_answer_and_one_compilation(compiled):
    objective = lambda x, b: x[0] ** 2 + 3 * x[1] ** 2
    eq = lambda x, b: x.sum() - b
    answer = lambda b, x0=(0, 0): nd.solve(nd.Problem(objective, eq, args=(b,)), x0).x
    answer(1.0)
    assert compiled
    compiled.clear()
    for b in range(2, 21):
        assert_allclose(answer(float(b)), [0.75 * b, 0.25 * b])
    assert not compiled
    slope = jax.jit(jax.jacrev(answer))
    for x0 in [0.0, 0.0], [0.75, 0.25]:
        assert_allclose(slope(1.0, np.array(x0)), [0.75, 0.25])


@pytest.mark.slow
def test_gradients_through_closures_and_curved_constraints():
    @jax.jit
    def answer(centre, radius):
        ineq = lambda x: [x @ x - radius**2, x[0] - 10]
        return nd.solve(nd.Problem(lambda x: jnp.sum((x - centre) ** 2), ineq=ineq), [0, 0]).x

    for radius in 1.0, 6.0:
        check_grads(answer, (np.array([3.0, 4]), np.array(radius)), 1, ["rev"], 1e-5, 1e-5, 1e-4)


def test_pytree_variables():
    objective = lambda x: jnp.sum((x["u"] - jnp.array([2, -1])) ** 2) + (x["c"] - 0.5) ** 2
    result = nd.solve(nd.Problem(objective, bounds=(0, 1)), {"u": [0.5, 0.5], "c": 0})
    assert result.success
    assert_allclose([*result.x["u"], result.x["c"]], [1, 0, 0.5], atol=1e-7)


@pytest.mark.slow
def test_outside_the_domain():
    problem = nd.Problem(lambda x: x @ jnp.log(x), eq=lambda x: x.sum() - 1, bounds=(0, None))
    for start in [0.98, 0.01, 0.01], [1, 0, 0], [1, 1e-13, 1e-13]:
        solves(problem, start, [1 / 3] * 3)
    # The answer is on the edge of the domain.
    solves(
        nd.Problem(lambda x: x[0] ** 1.5 + x[0] + (x[1] - 1) ** 2, bounds=(0, None)), [1, 3], [0, 1]
    )


def test_numpy_inside_a_function():
    with pytest.raises(TypeError, match="jax.numpy"):
        nd.solve(nd.Problem(lambda x: np.exp(x[0])), [1.0])


@pytest.mark.slow
def test_a_runaway_is_never_a_success():
    assert nd.solve(nd.Problem(lambda x: (x[0] - x[1]) ** 2 - x[0]), [0, 0]).status == "unbounded"
    assert not nd.solve(nd.Problem(lambda x: jnp.exp(-x[0])), [0]).success


def test_too_large_is_refused():
    with pytest.raises(ValueError, match="too large"):
        nd.solve(nd.Problem(square), np.zeros(100_000))


@pytest.mark.slow
def test_scipy_method_agrees_with_slsqp():
    """Hock and Schittkowski's problem 71, with one more constraint, in every form SciPy has."""
    f = lambda x, c: x[0] * x[3] * (x[0] + x[1] + x[2]) + c * x[2]
    forms = [
        (
            so.Bounds(1, 5),
            [
                so.NonlinearConstraint(lambda x: jnp.array([x.prod(), x @ x]), [25, 40], [inf, 40]),
                so.LinearConstraint([0, 1, 0, 0], 0, 4.6),
            ],
        ),
        (
            [(1, 5), (1, 4.6), (1, None), (1, 5)],
            [
                dict(type="ineq", fun=lambda x, least: x.prod() - least, args=(25,)),
                dict(type="eq", fun=lambda x: x @ x - 40),
            ],
        ),
    ]
    options = lambda i: dict(
        x0=[1, 4, 4, 1], args=(1.0,), bounds=forms[i][0], constraints=forms[i][1]
    )
    reference = so.minimize(f, method="SLSQP", tol=1e-12, **options(1))
    with jax.enable_x64(False):
        first = so.minimize(f, method=nd.scipy_method, **options(0))
        second = so.minimize(jax.value_and_grad(f), jac=True, method=nd.scipy_method, **options(1))
    for result in first, second:
        assert result.success and result.status == 0 and result.maxcv < 1e-8
        assert_allclose(result.x, reference.x, atol=1e-6)


@pytest.mark.slow
def test_options_carried_over_from_slsqp():
    with pytest.warns(so.OptimizeWarning, match="ftol"):
        result = so.minimize(square, [1.0, 2], method=nd.scipy_method, options={"ftol": 1e-9})
    assert result.success and result.fun < 1e-14
