"""The kernels, for the CPU and for CUDA, give what XLA gives."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import mpmath
import numpy as np
import pytest
from jax import lax
from jax.extend.random import threefry_2x32, threefry_prng_impl
from kernels import CLOSE, EXACT, by_cuda, native, wild
from numpy.testing import assert_allclose, assert_array_equal

from neurodyn.compiler.native._kernel import NativeKernel
from neurodyn.compiler.scalars import CannotLower

PIECES = EXACT | CLOSE
BY_XLA = {name: jax.jit(jax.vmap(piece)) for name, piece in PIECES.items()}


@pytest.fixture(params=["native", "cuda"])
def run(request):
    return native if request.param == "native" else request.getfixturevalue("gpus") and by_cuda


def check_a_random_program(run, seed, size, dtype, names):
    """Each piece is compared with XLA on the same operands, so errors do not accumulate."""
    rng = np.random.default_rng(seed)
    # A third of the operands are earlier results, and the rest are fresh.
    pick = lambda made: rng.integers(4 + made if rng.random() < 1 / 3 else 4)
    program = [(name, pick(i), pick(i)) for i, name in enumerate(rng.permutation(names))]

    def fn(shared, *rows):
        values = [*rows, shared]
        for name, a, b in program:
            values.append(PIECES[name](values[a], values[b]))
        return values

    rows, shared = [wild(rng, (203, size), dtype) for _ in range(3)], wild(rng, (1, size), dtype)[0]
    values = run(fn, *rows, shared=[shared])
    for (name, a, b), found in zip(program, values[4:], strict=True):
        expected = np.asarray(BY_XLA[name](values[a], values[b]))
        info = np.finfo(dtype)
        if run is by_cuda:  # A GPU keeps the denormal numbers that XLA flushes on a CPU.
            sizes = np.abs(np.c_[values[a], values[b], found])
            normal = ~((sizes > 0) & (sizes < info.tiny)).any(1)
            found, expected = found[normal], expected[normal]
        # XLA's own log1p is off by 100 roundings near −0.41.
        error = dict(rtol=0) if name in EXACT else dict(rtol=200 * info.eps, atol=1e3 * info.tiny)
        assert_allclose(found, expected, **error, err_msg=name)
        assert_array_equal(*(np.signbit(x)[expected == 0] for x in (found, expected)), name)


@pytest.mark.parametrize("size", [3, 11])
def test_random_programs(run, size):
    names = np.random.default_rng(size).choice(list(PIECES), 16, replace=False)
    check_a_random_program(run, 0, size, np.float64, names)


@pytest.mark.slow
@pytest.mark.sample(2)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("size", [3, 11])
def test_random_programs_of_every_piece(run, size, dtype):
    with jax.enable_x64(dtype == np.float64):
        for seed in range(4):
            check_a_random_program(run, seed, size, dtype, list(PIECES))


M = np.random.default_rng(0).normal(size=(40, 40))
SMOOTH = [
    lambda a, b: a * b - a / (2 + b**2),
    lambda a, b: jnp.tanh(M[: len(a), : len(a)] @ a) + b @ M[: len(a), : len(a)],
    lambda a, b: jnp.where(a > b, jnp.sin(a), jnp.cos(b)),
    lambda a, b: jnp.log1p(a**2) + jnp.exp(-jnp.abs(b)),
    lambda a, b: a / jnp.linalg.norm(1 + b**2) + jnp.linalg.norm(a, 1) - jnp.linalg.norm(b, np.inf),
    lambda a, b: jnp.einsum("ij,jk->ik", jnp.outer(a, b), M[: len(a), : len(a)]).mean(0),
    lambda a, b: b.at[1].set(a[2]).at[np.array([0, 0, 3])].add(a[:3]) + a[jnp.argmax(b)],
    lambda a, b: jnp.cumsum(a) / 9 - jnp.roll(b, 1) + jnp.pad(jnp.diff(a), (1, 0)),
    lambda a, b: (1 + a**2) ** 0.3 + jax.nn.softplus(b) + jax.nn.logsumexp(b),
    lambda a, b: lax.fori_loop(0, 4, lambda i, c: c + jnp.sin(c) * b[i], a),
    lambda a, b: lax.cond(a[0] > 0, jnp.sin, jnp.arctan, b) + jnp.diag(jnp.outer(a, b)),
    lambda a, b: jnp.linalg.solve(jnp.outer(a, a) + jnp.diag(1 + b**2), b),
    lambda a, b: jnp.convolve(a, b[:3] * a[:3], "same") + lax.cumlogsumexp(jax.device_put(a)),
    lambda a, b: a.at[(9 * b).astype(int)].add(a * b) + jnp.sort(a) * lax.top_k(a, 2)[0][1],
]


@pytest.mark.slow
@pytest.mark.sample(5)
@pytest.mark.parametrize("seed", range(len(SMOOTH)))
def test_random_functions_with_their_derivatives(run, seed):
    """Only the end results are kept, so work is shared, fused and dropped as in a study."""
    rng, n = np.random.default_rng(seed), (4, 9, 30)[seed % 3]
    first, second = (SMOOTH[i] for i in rng.integers(len(SMOOTH), size=2))
    fn = jax.jit(lambda x, p: jnp.sin(first(SMOOTH[seed](x, p), second(p, x))).sum())
    three = lambda p, x: (fn(x, p) + fn(2 * x, p) + fn(-x, p), jnp.diag(jax.hessian(fn)(x, p), 1))
    p, x = rng.normal(size=n), rng.normal(size=(19, n))
    expected = jax.jit(jax.vmap(three, (None, 0)))(p, x)
    for found, right in zip(run(three, x, shared=[p]), expected, strict=True):
        assert_allclose(found, right, rtol=1e-7, atol=1e-9 * np.abs(right).max())


@pytest.mark.parametrize("groups", [{}, dict(feature_group_count=2), dict(batch_group_count=2)])
def test_convolutions(run, groups):
    layout = dict(dimension_numbers=("NHWC", "HWIO", "CNWH"), **groups)
    fn = lambda x, k: lax.conv_general_dilated(
        x, k, (2, 1), ((2, -1), (0, 3)), (1, 2), (2, 1), **layout
    )
    rng, depth = np.random.default_rng(0), 6 // groups.get("feature_group_count", 1)
    x, kernel = rng.normal(size=(2, 4, 7, 3, 6)), rng.normal(size=(2, 2, 3, depth, 4))
    assert_allclose(run(fn, x, kernel), list(map(fn, x, kernel)), atol=1e-12)


def factorisations(a, b):
    positive, tall = a @ a.T + jnp.eye(len(a)), a[:, 1:]
    forms = [dict(left_side=s, lower=w, transpose_a=t) for s, w, t in np.ndindex(2, 2, 2)]
    forms = [{key: bool(value) for key, value in form.items()} for form in forms]
    return dict(
        solve=jnp.linalg.solve(a, b),
        determinant=jnp.linalg.slogdet(a),
        lu=(lax.linalg.lu(tall), lax.linalg.lu(tall.T), jsl.lu_solve(jsl.lu_factor(a), b)),
        cholesky=(jnp.linalg.cholesky(positive), jnp.linalg.cholesky(-positive)),
        triangular=[lax.linalg.triangular_solve(positive, a, **form) for form in forms],
        many=jnp.linalg.solve(positive * jnp.arange(1, 6)[:, None, None], b[:, None]),
        eigh=(jnp.linalg.eigvalsh(positive), jnp.abs(jnp.linalg.eigh(positive)[1])),
        svd=(jnp.linalg.pinv(tall), jnp.linalg.svd(tall.T, compute_uv=False)),
        qr=(jnp.linalg.qr(tall, mode="complete"), jnp.linalg.qr(tall.T)),
    )


def with_eigenvalues(a, b):
    eig = [jnp.sort(part(jnp.linalg.eigvals(a))) for part in (jnp.real, jnp.imag, jnp.abs)]
    return factorisations(a, b) | dict(eig=eig)


@pytest.mark.slow
@pytest.mark.parametrize("n, double", [(2, True), (5, True), (5, False), (29, True)])
def test_factorisations(run, n, double):
    rng, dtype = np.random.default_rng(n), np.float64 if double else np.float32
    a, b = rng.normal(size=(11, n, n)).astype(dtype), rng.normal(size=(11, n)).astype(dtype)
    a[0], a[1, 0, 0] = np.diag(np.arange(1, n + 1))[::-1], 0
    fn = with_eigenvalues if run is native else factorisations
    with jax.enable_x64(double):
        found, one = run(fn, a, b), jax.jit(fn)
        expected = jax.tree.map(lambda *rows: np.stack(rows), *map(one, a, b))
    for name in found:
        for own, right in zip(*map(jax.tree.leaves, (found[name], expected[name])), strict=True):
            size = np.abs(np.nan_to_num(right)).max() * (1e-9 if double else 1e-3)
            assert_allclose(own, right, rtol=0, atol=size, err_msg=name)


def test_a_row_does_not_depend_on_its_lane_or_its_neighbours():
    def fn(x):
        a = jnp.outer(x, x[::-1]) * (x > 0) + jnp.diag(jnp.sin(x))
        step = lambda c: (jnp.linalg.solve(a, c[0])[jnp.argsort(c[0])], c[1] - 1)
        end = lax.while_loop(lambda c: c[1] > 0, step, (x, jnp.minimum(jnp.abs(x[0]), 9)))[0]
        return jnp.append(end, jnp.linalg.eigvalsh(a + a.T))

    rng = np.random.default_rng(0)
    x, order = wild(rng, (301, 5)), rng.permutation(301)
    kernel = NativeKernel.of(jax.make_jaxpr(fn)(x[0]), 0)
    bits = lambda rows, threads=2: np.nan_to_num(kernel([], [x[rows]], threads)[0], nan=7).view(int)
    together = bits(slice(None))
    assert_array_equal(bits(order, 1), together[order])
    assert_array_equal(np.concatenate([bits([i]) for i in range(40)]), together[:40])


def test_a_loop_does_not_wait_for_a_row_that_is_in_the_other_branch(run):
    count_up = lambda x: lax.while_loop(lambda c: c != 3, lambda c: c + 1, x)
    found = run(lambda x: lax.cond(x < 0, count_up, jnp.negative, x), np.array([-2.0, 9.5]))
    assert_array_equal(found, [3, -9.5])


@pytest.mark.parametrize(
    "fn, words",
    [
        (lambda x: x.astype(jnp.float16), "float16"),
        (lambda x: jnp.fft.fft(x).real, "complex128|fft"),
        (jax.scipy.special.digamma, "digamma"),
        (lambda x: x + jax.random.normal(jax.random.key(0), (3,)), "random"),
        (lambda x: jax.debug.print("{}", x) or x, "call back"),
        (lambda x: jax.pure_callback(np.sin, x, x), "callback"),
        (lambda x: jnp.sin(x[0] * np.arange(4e3)[:, None] + x[1] * np.arange(4e3)).sum(), "large"),
    ],
)
def test_what_has_no_kernel_is_named(run, fn, words):
    with pytest.raises(CannotLower, match=words):
        run(fn, np.ones((1, 3)))


@pytest.mark.parametrize("fn", [jnp.tanh, jnp.cumsum, jnp.flip, jnp.sort, lambda x: x[x.argmax()]])
def test_an_unknown_parameter_is_refused(fn):
    closed = jax.make_jaxpr(fn)(np.zeros(3))
    eqns = [eqn.replace(params={**eqn.params, "novel": 1}) for eqn in closed.eqns]
    with pytest.raises(CannotLower):
        NativeKernel.of(closed.replace(jaxpr=closed.jaxpr.replace(eqns=eqns)), 0)


def test_threefry_gives_the_bits_of_jax(run):
    def words(key):
        own = threefry_prng_impl.fold_in(key, key[0])
        return threefry_2x32(key, own), threefry_prng_impl.random_bits(own, 32, (2, 7))

    keys = np.random.default_rng(0).integers(2**32, size=(37, 2), dtype=np.uint32)
    for found, expected in zip(run(words, keys), jax.jit(jax.vmap(words))(keys), strict=True):
        assert_array_equal(found, expected)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_erf_inv_is_within_six_ulp(run, dtype):
    rng, least = np.random.default_rng(0), np.log10(np.finfo(dtype).epsneg)
    x = np.r_[rng.uniform(0, 1, 59), 1 - 10 ** rng.uniform(least, 0, 59), 1e-30, 1 - 10**least]
    x = (x * rng.choice([-1, 1], x.size)).astype(dtype)
    special = np.array([1, -1, 0, 1.5, -np.inf, np.nan], dtype)
    found = run(jax.lax.erf_inv, np.r_[x, special].reshape(-1, 6)).ravel()
    with mpmath.workprec(80):
        right = np.array([float(mpmath.erfinv(float(value))) for value in x])
    assert (np.abs(found[: x.size] - right) / np.spacing(np.abs(right).astype(dtype))).max() <= 6
    assert_array_equal(found[x.size :], [np.inf, -np.inf, 0, np.nan, np.nan, np.nan])


def test_a_value_that_two_loops_compute_is_the_same_in_both(run):
    """Each `max` ends a loop. The next one repeats the cheap maps, or loads them."""

    def peaks(a, b):
        maps = 2 * (a - 0.1), a * 0.3 + 0.7, -(a * b) + 0.1, (a - 0.1)[::-1] * 3
        return [jnp.sum(jnp.where(x == x.max(), x, 0)) for x in maps]

    a, b = np.random.default_rng(0).normal(size=(2, 50, 20))
    expected = 2 * (a - 0.1), a * 0.3 + 0.7, 0.1 - a * b, 3 * (a - 0.1)
    assert_allclose(run(peaks, a, b), np.max(expected, 2), rtol=1e-14)
