"""The elementary functions, on each kind of processor."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from kernels import EXACT, native, wild
from numpy.testing import assert_array_equal

from neurodyn.compiler.native._program import NativeProgram
from neurodyn.compiler.native._target import Target, host

X86 = {
    "SSE2": ("x86-64", "+sse2"),
    "AVX2": ("haswell", "+avx2,+fma"),
    "AVX-512": ("skylake-avx512", "+avx512f,+avx512dq,+avx512vl,+avx512bw"),
}


@pytest.fixture(params=["host", *X86])
def target(request):
    if request.param == "host":
        return host()
    cpu, features = X86[request.param]
    if not set(features.split(",")) <= set(host().features.split(",")):
        pytest.skip(f"this processor lacks {request.param}")
    return Target(host().triple, cpu, features)


def arguments(name, dtype):
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    sizes = np.exp(rng.uniform(np.log(info.tiny) + 1, np.log(info.max) - 1, 20_000))
    signs, near = rng.choice([-1, 1], 20_000), rng.uniform(-1, 1, 20_000)
    if name == "log1p":
        return np.r_[sizes, near, (sizes * signs)[sizes < 1]]
    if name in ("exp", "expm1", "tanh"):
        wide = rng.uniform(np.log(info.tiny) + 0.01, np.log(info.max) - 0.01, 20_000)
        return np.r_[wide, near, 9 * near, (sizes * signs)[sizes < 1]]
    if name == "log":
        return np.r_[sizes, 1 + near / 2, 1 + near**21 / 2]
    # The doubles nearest a multiple of π/2 lose the most digits as they are reduced.
    turns = np.r_[1:9_000, rng.integers(2**20, size=9_000)] * (np.pi / 2)
    return np.r_[sizes * signs, 7 * near, 2e6 * near, turns, 6381956970095103 * 2.0**-30]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_vector_functions_are_within_four_ulp_of_libm(target, dtype):
    for name in "exp", "log", "sin", "cos", "expm1", "log1p", "tanh":
        x = arguments(name, dtype).astype(dtype)
        right = np.array(list(map(getattr(math, name), x.tolist())))
        found = native(getattr(jnp, name), x, target=target)
        assert (np.abs(found - right) <= 4 * np.spacing(np.abs(right).astype(dtype))).all(), name


def everything(a, b):
    exact = [piece(a, b) for piece in EXACT.values()]
    return exact, jnp.sin(a) + jnp.tan(b) + jnp.linalg.eigvalsh(jnp.outer(a, a))


@pytest.mark.slow
def test_each_target_gives_the_hosts_results(target):
    rng = np.random.default_rng(0)
    a, b = wild(rng, (99, 5)), wild(rng, (99, 5))
    found, expected = (native(everything, a, b, target=own)[0] for own in (target, host()))
    assert_array_equal(found, expected)


@pytest.mark.parametrize(
    "target, register",
    [
        (Target("aarch64-unknown-linux-gnu", "generic", "+neon"), ".2d"),
        (Target("arm64-apple-darwin", "apple-m1"), ".2d"),
        (Target("x86_64-unknown-linux-gnu", *X86["AVX-512"]), "zmm"),
    ],
    ids=["arm64", "arm64 Mac", "AVX-512"],
)
def test_code_is_emitted_for_other_processors(target, register):
    def fn(a, b):
        step = lambda x: jnp.linalg.solve(jnp.outer(x, b), jnp.sin(x) * jnp.exp(x)[x.argmax()])
        return jax.lax.while_loop(lambda x: jnp.log(x).max() > 0, step, jnp.tan(a))

    sources = NativeProgram(jax.make_jaxpr(fn)(np.ones(3), np.ones(3)), 0, target).sources
    assert all(target.compile(source) for source in sources)
    assert register in "".join(target.assembly(source) for source in sources)


def test_denormals_are_flushed_in_the_kernel_alone():
    x = np.full(9, 1e-160)
    assert_array_equal(native(lambda x: x * x, x), 0)
    assert (x * x > 0).all()
