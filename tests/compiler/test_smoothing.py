import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from numpy.testing import assert_allclose

import neurodyn as nd
from neurodyn.compiler.smoothing import Trait, smoothed, traits
from neurodyn.compiler.smoothing._analysis import analyse
from neurodyn.problems._flat import Flat
from neurodyn.problems._kinks import kink_advice

M = np.array([[1.0, -2, 0.5], [0, 1, 1]])


@jax.custom_vjp
def own_abs(x):
    return jnp.abs(x)


own_abs.defvjp(lambda x: (jnp.abs(x), x), lambda x, g: (g * jnp.sign(x),))

KINKED = {
    "abs": lambda x: jnp.abs(x).sum(),
    "maximum": lambda x: jnp.maximum(x[0], x[1]) + jnp.minimum(x[2], 0),
    "clip": lambda x: (
        jnp.clip(x, 0, np.array([1, np.inf, 1e20])) + jax.lax.clamp(0.0, x, 1.0)
    ).sum(),
    "relu": lambda x: jax.nn.relu(M @ x).sum(),
    "axis": lambda x: jnp.max(M * x, axis=1).sum() + jnp.min(M * x, axis=0).sum(),
    "1-norm": lambda x: jnp.linalg.norm(M @ x, 1),
    "2-norm": lambda x: jnp.linalg.norm(x) + jnp.linalg.norm(M * x, axis=1).sum(),
    "inf-norm": lambda x: jnp.linalg.norm(x, np.inf),
    "root": lambda x: jnp.sqrt(x @ (M.T @ M) @ x),
    "power": lambda x: (x[0] ** 2 + 2 * x[1] ** 2) ** 0.5,
    "hypot": lambda x: jnp.hypot(x[0], x[1]),
    "nested": jax.jit(lambda x: jax.checkpoint(jax.jit(own_abs))(x).sum()),
    "scan": lambda x: jax.lax.fori_loop(0, 3, lambda i, total: total + jnp.abs(x[i]), 0.0),
}


@pytest.mark.parametrize("name", KINKED)
def test_smoothing_is_close_and_has_no_kink(name):
    fn = KINKED[name]
    assert Trait.KINKED in traits(fn, np.zeros(3))
    points = np.r_[
        np.random.default_rng(0).normal(size=(50, 3)),
        1e-9 * np.eye(3),
        -1e-9 * np.eye(3),
        [[0, 0, 0]],
    ]
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: smoothed(fn, x, 1e-4))))(points)
    assert_allclose(values, jax.vmap(fn)(points), atol=5e-4)
    # Each function has a kink at the origin, where its gradient would jump by about 1.
    assert_allclose(slopes[50:] - slopes[-1], 0, atol=1e-3)


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: jnp.abs(M).sum(0) @ x,
        lambda x: jax.nn.logsumexp(x) + jax.nn.softplus(x).sum() + jnp.logaddexp(x[0], 0),
        lambda x: jnp.sqrt(1 + x @ x) + jnp.sqrt(x[0] + 5),
    ],
)
def test_smooth_functions_are_left_alone(fn):
    x = np.array([0.0, 0, 1])
    assert Trait.KINKED not in traits(fn, x)
    assert_allclose(smoothed(fn, x, 0.1), fn(x), rtol=1e-12)


MASK = np.array([True, False, True, False])
S = np.eye(4) + 0.2
spd = lambda x: jnp.outer(x, x) + np.eye(4)


def users_own(name):
    """A function with a kink, which shares its name with one of JAX's."""
    fn = lambda a, b, c: jnp.maximum(a, b) + c
    fn.__name__ = fn.__qualname__ = name
    return lambda x: jax.jit(fn)(*x[:3])


SMOOTH = {
    "slogdet": lambda x: jnp.linalg.slogdet(spd(x))[1],
    "det": lambda x: jnp.linalg.det(spd(x)),
    "expm": lambda x: jax.scipy.linalg.expm(x.reshape(2, 2)),
    "norm.cdf": stats.norm.cdf,
    "norm.logcdf": stats.norm.logcdf,
    "betaln": lambda x: special.betaln(x[:2], x[2:]),
    "beta": lambda x: special.beta(x[0], x[1]),
    "logsumexp": lambda x: special.logsumexp(x, b=np.arange(4.0)),
    "i0": lambda x: special.i0(x) + jnp.i0(x),
    "corrcoef": lambda x: jnp.corrcoef(x, x**2),
    "a pole": lambda x: jnp.log(jnp.abs(x)) + 1 / jnp.abs(x),
    "a squared abs": lambda x: jnp.abs(x) ** 2 + jnp.abs(jnp.fft.fft(x)) ** 2,
    "a product": lambda x: jnp.sqrt(x[:2] @ x[2:]),
    "a reciprocal": lambda x: jnp.sqrt(1 / (x @ x)),
    "no bound": lambda x: jnp.maximum(x, -jnp.inf) + jnp.max(x[:1]),
    "data in a scan": lambda x: jax.lax.scan(lambda c, a: (c + abs(a) @ x, None), 0.0, S)[0],
}
CHOICES = {
    "a count": lambda x: x / 2 ** jnp.maximum(0, jnp.floor(x.sum())),
    "an index": lambda x: x[jnp.argmax(jnp.abs(x))],
    "a test": lambda x: jnp.where(jnp.linalg.norm(x) < 2, x, 2 * x),
    "an integer": lambda x: x * jnp.maximum(x, 1).astype(int),
}


@pytest.mark.parametrize("name", SMOOTH | CHOICES)
def test_only_a_kink_in_the_derivative_counts(name):
    fn, x = (SMOOTH | CHOICES)[name], np.array([0.3, 0.4, 0.5, 0.7])
    found = traits(fn, x)
    assert Trait.KINKED not in found and (Trait.SWITCHED in found) == (name in CHOICES)
    assert_allclose(smoothed(fn, x, 0.5), fn(x), rtol=1e-12)


HARD = {
    "a mask": lambda x: jnp.max(x, where=MASK, initial=-jnp.inf),
    "a moving mask": lambda x: jnp.min(x, where=x >= x.mean(), initial=jnp.inf),
    "nanmax": lambda x: jnp.nanmax(x + np.where(MASK, 0, np.nan)),
    "an infinite size": lambda x: jnp.abs(x - np.where(MASK, 0, np.inf)).min(),
    "a huge size": lambda x: 1e-200 * jnp.abs(1e200 * x).sum(),
    "an equality": lambda x: jnp.where(x == x.max(), x, 0).sum() + x.max(),
    "a ceiling": lambda x: (jnp.ceil(jax.nn.relu(x)) + jax.nn.relu(x)).sum(),
    "a test in a scan": lambda x: jax.lax.scan(lambda c, a: (jax.nn.relu(a), c + (c > 0)), 0.0, x)[
        1
    ].sum(),
    "the edge of a domain": lambda x: jnp.log(jnp.clip(x, 1e-30, 1)).sum(),
    "a clip in two parts": lambda x: jnp.log(1e-30 + jnp.minimum(jax.nn.relu(x), 1)).sum(),
    "crossed bounds": lambda x: (jnp.clip(x, 1, 0) + jnp.maximum(jnp.minimum(x, 0), 1) * x).sum(),
    "complex": lambda x: jnp.abs(x[:2] + 1j * x[2:]).sum(),
    "repeated terms": lambda x: jnp.sqrt((S @ x - 1) @ (S @ x - 1)),
    "a solve": lambda x: jnp.sqrt(x @ jnp.linalg.solve(S, x)),
    "an einsum": lambda x: jnp.sqrt(jnp.einsum("i,ij,j", x, S, x)),
    "after a smooth call": lambda x: (stats.chi2.cdf(x**2, 3) + jnp.clip(x, 0, 1)).sum(),
    "inside a smooth call": lambda x: jax.nn.logsumexp(jnp.abs(x)),
    "own hypot": users_own("hypot"),
    "own softplus": users_own("softplus"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_smoothing_tends_to_the_original(name):
    fn, points = HARD[name], np.random.default_rng(1).normal(size=(30, 4))
    assert Trait.KINKED in traits(fn, points[0])
    both = lambda fn: jax.jit(jax.vmap(jax.value_and_grad(fn)))(points)
    for found, expected in zip(both(lambda x: smoothed(fn, x, 1e-25)), both(fn), strict=True):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-7)
    assert all(np.isfinite(part).all() for part in both(lambda x: smoothed(fn, x, 0.1)))


def test_a_soft_clip_stays_inside_and_has_the_right_derivative_on_its_kinks():
    clip = lambda x, e: smoothed(lambda x: jnp.clip(x, 0, 1), x, e)
    values = clip(np.linspace(-50, 50, 1001), 0.3)
    assert values.min() > 0 and values.max() < 1 and (np.diff(values) > 0).all()
    assert_allclose([jax.grad(clip)(x, 1e-6) for x in (0.0, 1.0)], 0.5, atol=1e-9)
    # √(x² + ε²) at x = 3, ε = 4.
    assert_allclose(jax.grad(lambda e: smoothed(jnp.abs, 3.0, e))(4.0), 0.8)


def test_a_guard_under_a_logarithm_does_not_stop_the_smoothing():
    fn = lambda x: jnp.abs(x).sum() - jnp.log(jnp.maximum(x, 1e-300)).sum()
    assert Trait.KINKED in traits(fn, np.ones(2))


def test_a_nan_stays_a_nan():
    for fn in (lambda x: jnp.maximum(x[0], x[1]), lambda x: jnp.clip(x, 0, 1).sum(), jnp.max):
        assert all(np.isnan(smoothed(fn, np.roll([np.nan, 1], k), 0.1)) for k in (0, 1))


@jax.custom_jvp
def root_by_bisection(a):
    """Its custom derivative is right. That of its body is not."""

    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        return tuple(
            jnp.where(middle**3 < a, jnp.array([middle, ends[1]]), jnp.array([ends[0], middle]))
        )

    return jax.lax.fori_loop(0, 70, halve, (-1 - jnp.abs(a), 1 + jnp.abs(a)))[0]


root_by_bisection.defjvps(lambda da, root, a: da / (3 * root**2))


@pytest.mark.parametrize(
    "fn",
    [
        lambda x: root_by_bisection(x[0]) + x[1],
        lambda x: jax.lax.cond(x[0] > 0, jnp.ceil, jnp.ceil, jax.nn.relu(x[1])) + abs(x[1]),
        lambda x: jnp.sqrt(x[0] - jax.nn.relu(x[0]) + 1e-20),
    ],
    ids=["a needed derivative rule", "a step in a branch", "outside the domain"],
)
def test_a_smoothing_that_changes_the_function_is_not_used(fn):
    x = jnp.array([8.0, -1.0])
    assert Trait.KINKED not in traits(fn, x)
    for scale in (1.0, jnp.array(2.0)):
        rounded = lambda x, scale: smoothed(lambda x: scale * fn(x), x, 0.1)
        assert_allclose(jax.jit(rounded)(x, scale), scale * fn(x), rtol=1e-12)
    assert "left sharp" in kink_advice(Flat(nd.Problem(fn), x), True)


def test_the_check_runs_no_loop_and_no_callback():
    calls = []

    def fn(x):
        jax.debug.callback(calls.append, x)
        # It ends only for whole numbers.
        count = jax.lax.while_loop(lambda n: n != 0, lambda n: n - 1, jax.lax.stop_gradient(x[0]))
        return jnp.abs(x).sum() + count

    assert Trait.KINKED in traits(jax.jit(fn), np.ones(2)) and not calls


def test_a_kink_with_an_unknown_parameter_is_not_smoothed():
    closed = jax.make_jaxpr(jnp.max)(np.ones(3))
    eqns = [eqn.replace(params={**eqn.params, "novel": 1}) for eqn in closed.eqns]
    found = analyse(closed.replace(jaxpr=closed.jaxpr.replace(eqns=eqns)))[0]
    assert Trait.KINKED not in found and Trait.SWITCHED in found


@pytest.mark.slow
def test_fitting_rates_through_a_matrix_exponential():
    column = lambda k: jax.scipy.linalg.expm(jnp.array([[-k[0], 0], [k[0], -k[1]]]))[:, 0]
    # The solution of a → b → nothing, at t = 1, for the rates 1 and ½.
    data = np.array([np.exp(-1), 2 * (np.exp(-0.5) - np.exp(-1))])
    solution = nd.solve(nd.Problem(lambda k: ((column(k) - data) ** 2).sum()), [0.8, 0.8])
    assert solution.success
    assert_allclose(solution.x, [1, 0.5], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "largest", [HARD["a mask"], lambda x: jnp.nanmax(jnp.where(MASK, x, jnp.nan))]
)
def test_solving_with_a_masked_maximum(largest):
    solution = nd.solve(nd.Problem(lambda x: largest(x) + x @ x), [1.0, 2, 3, 4])
    assert solution.success
    assert_allclose(solution.x, [-0.25, 0, -0.25, 0], atol=1e-6)


LAYERS = [
    lambda v: jnp.abs(S @ v - 1),
    lambda v: jax.nn.relu(v) - jnp.roll(v, 1),
    lambda v: jnp.clip(v, -1, 2) + v / 2,
    lambda v: v - jnp.max(v, where=MASK, initial=-jnp.inf) / 2,
    lambda v: v * jnp.linalg.norm(v) / 9,
    lambda v: jnp.where(v == v.max(), v, 2 * v),
    lambda v: v + jnp.ceil(jnp.minimum(v, 0)),
    lambda v: v + stats.norm.cdf(v),
]


@pytest.mark.slow
@pytest.mark.sample(4)
@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("seed", range(5))
def test_random_nestings_are_smoothed_and_keep_their_values(seed, double):
    rng = np.random.default_rng(seed)
    layers = [LAYERS[i] for i in (seed, *rng.permutation(len(LAYERS))[:3])]
    fn = lambda x: functools.reduce(lambda v, layer: layer(v), layers, x)
    with jax.enable_x64(double):
        points = jnp.asarray(rng.normal(size=(20, 4)))
        assert Trait.KINKED in traits(fn, points[0])
        found, expected = jax.jit(jax.vmap(lambda x: (smoothed(fn, x, 1e-5), fn(x))))(points)
    assert_allclose(found, expected, atol=1e-4)
