"""`backend="cuda"` gives XLA's answers, and NVIDIA's assembler accepts its kernels.

Each study also passes the comparison of whole runs that the back end makes for itself.
"""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from built_in import NETWORKS, STARTS, TARGET, Ordinary, network_of
from cuda_code import arguments, assemble, kernel_of
from kernels import CLOSE, EXACT
from numpy.testing import assert_allclose, assert_array_equal
from stand_in_driver import Device

import neurodyn as nd
from neurodyn.batching import _verify_gpu
from neurodyn.compiler.cuda import _math
from neurodyn.compiler.cuda._driver import CudaError
from neurodyn.compiler.cuda._kernel import CudaKernel

pytestmark = pytest.mark.slow
sphere = nd.examples.load("cubic-sphere")
bowl = nd.Problem(lambda x: (x[0] ** 2 + 10 * x[1] ** 2) / 2)


def check_network(cls, double):
    network, starts = network_of(cls)
    starts = np.r_[starts, np.full((1, 4), np.nan)]
    cuda, native = (nd.study(network, starts, backend=b) for b in ("cuda", "native"))
    assert cuda.backend == "cuda" and cuda.x.dtype == (np.float64 if double else np.float32)
    assert_array_equal(cuda.success, native.success)
    assert_allclose(cuda.x, native.x, atol=1e-5 if double else 1e-2)
    assert cuda.lyapunov.checked and cuda.lyapunov.counterexample is None


@pytest.fixture
def assembling(gpus):
    """Afterwards, each kernel that was compared with XLA's runs goes through ptxas."""
    _verify_gpu._passed.clear()
    yield
    assert _verify_gpu._passed
    for kernel in _verify_gpu._passed:
        for ptx in kernel.ptx.values():
            assert all(assemble(ptx, architecture).registers for architecture in ("sm_80", "sm_90"))


@pytest.mark.sample(4)
@pytest.mark.parametrize("cls", NETWORKS, ids=lambda cls: cls.__name__)
def test_every_network_in_float64(assembling, cls):
    check_network(cls, True)


@pytest.mark.sample(1)
@pytest.mark.parametrize("cls", NETWORKS, ids=lambda cls: cls.__name__)
def test_every_network_in_float32(assembling, cls):
    with jax.enable_x64(False):
        check_network(cls, False)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_every_operation_assembles(dtype):
    special = (jnp.sinh, jnp.cosh, jnp.arccos, jnp.arccosh, jnp.arctanh, jax.lax.erfc)

    def everything(a, b):
        matrix = jnp.outer(a, b)
        dense = jnp.linalg.eigh(matrix), jnp.linalg.svd(matrix), jnp.linalg.qr(matrix)
        return [f(a, b) for f in (EXACT | CLOSE).values()], [f(a) for f in special], dense

    with jax.enable_x64(dtype == np.float64):
        kernel = CudaKernel(jax.make_jaxpr(everything)(*np.ones((2, 3), dtype)), 0)
    for ptx in kernel.ptx.values():
        # The host's copy of the code rounds as IEEE 754 says, and so must the GPU's.
        assert assemble(ptx).registers and not re.search(rb"\.(approx|ftz|full)\b", ptx)


@pytest.mark.parametrize("diagnostics", [False, True])
def test_the_step_loop_of_cubic_sphere_is_in_registers(diagnostics):
    job = arguments(sphere.network, np.asarray(sphere.starts(0, 9)), sphere.t1, diagnostics)
    assert assemble(kernel_of(job).ptx["advance"]).stack == 0


def test_a_key_gives_the_paths_of_the_cpu(assembling):
    network = nd.Noisy(nd.Disturbed(nd.GradientProjection(bowl), jnp.sin), 0.1)
    run = lambda backend: nd.study(network, STARTS[:, :2], 4.0, key=0, backend=backend)
    cuda, native = run("cuda"), run("native")
    assert (
        cuda.backend == "cuda"
        and cuda.statuses == native.statuses
        and "noise floor" in cuda.statuses
    )
    assert_allclose(np.c_[cuda.x, cuda.scatter], np.c_[native.x, native.scatter], atol=1e-12)


def test_a_users_own_network(assembling):
    network = Ordinary(nd.Problem(lambda x: jnp.sum((x - TARGET) ** 2)))
    assert_allclose(nd.study(network, STARTS, backend="cuda").x - TARGET, 0, atol=1e-5)


def test_slow_starts_are_tried_again_with_the_stiff_solver(assembling):
    valley = nd.Problem(lambda x: (x[0] ** 2 + 1e5 * x[1] ** 2) / 2)
    network = nd.GradientProjection(valley, mu=1.0)
    result = nd.study(network, 1 + STARTS[:, :2] / 2, backend="cuda")
    assert result.success.all() and list(map(bool, _verify_gpu._passed.values())) == [True, True]
    assert_allclose(result.rate, 1, rtol=0.05)


def test_sweeps_comparisons_and_later_questions_run_on_every_gpu(driver, tmp_path):
    driver.devices = [Device(), Device()]
    network, starts = nd.GradientProjection(bowl, mu=1.0), np.tile(2 + STARTS[:, :2], (4, 1))

    def launched():
        counts = [len(device.launches) for device in driver.devices]
        for device in driver.devices:
            device.launches.clear()
        return all(counts)

    result = nd.sweep(network, starts, {"mu": [1, 4]}, backend="cuda")
    assert launched() and result.settings["backend"] == "cuda"
    assert_allclose(result.to_pandas()["rate"], [1, 4], rtol=0.01)

    # The error starts at 1, and is x₁(t)/x₁(0) = exp(−t) in the end.
    runs = nd.compare([network], starts=starts, backend="cuda").entries[0]
    assert launched()
    assert_allclose(runs.settling_time, np.log(1e6), rtol=0.1)

    result = nd.study(network, starts, backend="cuda", checkpoint=tmp_path / "progress")
    assert launched()
    assert_allclose(result.settling_time, runs.settling_time, rtol=1e-3)
    assert launched()
    result.save(tmp_path / "study")
    assert nd.Study.load(tmp_path / "study").backend == "cuda"

    driver.devices = []
    resumed = nd.study(network, starts, checkpoint=tmp_path / "progress")
    assert_allclose(resumed.settling_time, runs.settling_time, rtol=1e-3)


def test_a_kernel_that_differs_from_xla_is_refused(gpus, monkeypatch):
    """The minimum of cosh x − 2x moves by 1e-3 if its slope is wrong by that much."""
    right = _math._FUNCTIONS["sinh"]
    monkeypatch.setitem(_math._FUNCTIONS, "sinh", lambda x: right(x) * (1 + 1e-3))
    network = nd.GradientProjection(nd.Problem(lambda x: jnp.sum(jnp.cosh(x) - 2 * x)))
    for _ in range(2):
        with pytest.raises(CudaError, match="not trusted.*end state is not that of XLA in 64 of"):
            nd.study(network, [[1.0], [3.0]], diagnostics=False, backend="cuda")


def test_a_loose_trial_does_not_speak_for_later_studies(gpus, monkeypatch):
    network, right = nd.GradientProjection(bowl), CudaKernel.__call__
    shift = lambda array: array + 1e-4 if array.shape[1:] == (2,) else array
    monkeypatch.setattr(CudaKernel, "__call__", lambda *args: list(map(shift, right(*args))))
    nd.study(network, [[1e5, 1e5]], diagnostics=False, backend="cuda")
    with pytest.raises(CudaError, match="not trusted"):
        nd.study(network, [[1.0, 1.0]], diagnostics=False, backend="cuda")


def test_a_run_from_zero_that_magnifies_rounding_is_not_refused(gpus, caplog):
    impossible = nd.Problem(
        lambda x: x @ x + x.sum(), eq=lambda x: x.sum() - 1, ineq=lambda x: x @ x + 1
    )
    result = nd.study(nd.PrimalDual(impossible), np.zeros((1, 2)), backend="cuda")
    assert result.status.tolist() == ["infeasible"] and "could not be checked" in caplog.text


def test_what_it_cannot_run_is_named(gpus):
    network = nd.GradientProjection(nd.Problem(lambda x: jax.lax.lgamma(x).sum()))
    with pytest.raises(ValueError, match='"cuda" cannot run this.*gamma'):
        nd.study(network, [[1.0]], 30.0, diagnostics=False, backend="cuda")
    with pytest.raises(ValueError, match="only to many starts"):
        nd.compare(bowl, [1, 1], backend="cuda")
