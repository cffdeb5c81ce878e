"""The launcher, against a stand-in for NVIDIA's driver."""

import gc
import os
import signal
import subprocess
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stand_in_driver
from jax import lax
from numpy.testing import assert_array_equal
from stand_in_driver import Device

import neurodyn as nd
from neurodyn.compiler.codegen import _cache
from neurodyn.compiler.cuda import _driver, _ptx
from neurodyn.compiler.cuda._driver import CudaError, local_gpus
from neurodyn.compiler.cuda._kernel import CudaKernel


def count_up(step, x):
    """It takes ⌈x₀/step⌉ passes. The results have three sizes of type."""
    total = lax.while_loop(lambda total: total < x[0], lambda total: total + step, 0.0)
    return total * x, x[1] > 0, total.astype(jnp.int32)


def check(count, advance=None):
    x = np.random.default_rng(count).uniform([0, -1], [300, 1], (count, 2))
    kernel = CudaKernel(jax.make_jaxpr(count_up)(1.0, x[0]), 1)
    found, total = kernel([2.0], [x], local_gpus(), advance), 2 * np.ceil(x[:, 0] / 2)
    for own, right in zip(found, (total[:, None] * x, x[:, 1] > 0, total), strict=True):
        assert_array_equal(own, right)
    return kernel


def rows_begun(device):
    return [rows for name, rows, _ in device.launches if name == "begin"]


@pytest.mark.parametrize("count", [1, 31, 32, 33, 65, 1_000])
def test_any_number_of_rows_is_run_and_reported(gpus, count):
    heard = []
    check(count, heard.append)
    assert sum(heard) == count and min(heard) >= 0


def test_the_main_loop_is_cut_into_launches(driver):
    check(100)
    passes = [passes for name, _, passes in driver.devices[0].launches if name == "advance"]
    assert sum(passes[:-1]) < 150 and len(passes) > 2


def test_the_rows_are_split_among_the_gpus(driver):
    driver.devices = [Device(), Device((8, 0)), Device()]
    check(1_000)
    assert [rows_begun(device) for device in driver.devices] == [[352], [352], [296]]
    check(5)


def test_only_the_gpus_that_jax_uses_are_taken(driver, monkeypatch):
    driver.devices = [Device((6, 1)), Device()]
    own = type("JaxDevice", (), dict(local_hardware_id=1))
    monkeypatch.setattr(_driver, "platform", lambda: "gpu")
    monkeypatch.setattr(_driver, "default_devices", lambda: [own])
    check(50)
    assert [rows_begun(device) for device in driver.devices] == [[], [50]]


def test_half_of_the_free_memory_is_left(driver):
    driver.devices = [device := Device(memory=40_000)]
    check(2_000)
    assert len(rows_begun(device)) > 1 and device.peak <= 20_000


def test_chunks_shrink_if_the_memory_has_gone(driver, caplog):
    driver.devices = [device := Device(hidden=2**30 - 20_000)]
    with caplog.at_level("INFO", "neurodyn"):
        check(2_000)
    assert sum(rows_begun(device)) == 2_000 and "lacks the memory for 2000" in caplog.text


def test_no_memory_is_an_error_with_a_remedy(driver):
    driver.devices = [Device(), Device(memory=1_000)]
    with pytest.raises(CudaError, match="too little free memory.*XLA_PYTHON_CLIENT_MEM_FRACTION"):
        check(100)


@pytest.mark.parametrize("kernel", ["begin", "advance", "finish"])
def test_a_fault_is_reported_and_gives_no_results(driver, kernel):
    driver.fault_in = kernel
    with pytest.raises(CudaError, match=f'"{kernel}" failed on Stand-in.*ILLEGAL_ADDRESS.*Restart'):
        check(100)


def test_the_drivers_compiler_is_quoted(driver):
    with pytest.raises(CudaError, match="CUDA_ERROR_INVALID_PTX unknown PTX$"):
        _driver.Function(local_gpus()[0], "begin", b"nonsense")


@pytest.mark.parametrize(
    "changes, words",
    [
        (dict(devices=[]), "found no GPU.*CUDA_ERROR_NO_DEVICE"),
        (dict(version=11_080), "CUDA 12.0 or later, and this one is for 11.8"),
        (dict(devices=[Device(), Device((6, 1))]), r"7.0 or later, but GPU 1 \(Stand-in\) has 6.1"),
    ],
)
def test_a_machine_that_cannot_run_it_is_named(driver, command, changes, words):
    vars(driver).update(changes)
    with pytest.raises(RuntimeError, match=words):
        nd.study(nd.GradientProjection(nd.Problem(jnp.sum)), [[1.0]], backend="cuda")
    status, _, error = command("compare", "cubic-sphere", "--starts", 4, "--backend", "cuda")
    assert status == 2 and error.startswith('neurodyn: backend="cuda"')


@pytest.mark.slow
@pytest.mark.parametrize(
    "setup, words", [("", "auto"), ("sys.modules['cuda'] = None", "bindings are not installed")]
)
def test_no_driver_and_no_bindings_are_named(setup, words):
    script = f"import sys; {setup}\nfrom neurodyn.cli import main; sys.exit(main(sys.argv[1:]))"
    command = [sys.executable, "-c", script, "study", "cubic-sphere", "--backend", "cuda"]
    hidden = os.environ | dict(CUDA_VISIBLE_DEVICES="", JAX_PLATFORMS="cpu")
    done = subprocess.run(command, capture_output=True, text=True, env=hidden)
    assert done.returncode == 2 and "found no GPU" in done.stderr and words in done.stderr


@pytest.mark.parametrize("nested", [False, True])
def test_ctrl_c_ends_a_loop_that_never_would(gpus, nested, request):
    # A shell starts a background job with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    endless = lambda x: lax.while_loop(lambda c: c > 0, lambda c: c + 1, x)
    fn = (lambda x: lax.while_loop(lambda c: c > 0, endless, x)) if nested else endless
    kernel = CudaKernel(jax.make_jaxpr(fn)(1.0), 0)
    for gpu in gpus:
        kernel.load(gpu)
    with pytest.raises(KeyboardInterrupt):
        kernel([], [np.ones(70)], gpus, lambda rows: signal.raise_signal(signal.SIGINT))
    assert not any(thread.name.startswith("neurodyn-cuda") for thread in threading.enumerate())
    assert_array_equal(kernel([], [-np.ones(70)], gpus)[0], -1)


def test_modules_are_unloaded_with_their_kernel(driver):
    gc.collect()
    before = set(stand_in_driver.MODULES)
    kernel = check(1)
    assert len(stand_in_driver.MODULES.keys() - before) == 3
    del kernel
    gc.collect()
    assert stand_in_driver.MODULES.keys() <= before


def test_the_cache_keeps_the_code(gpus, monkeypatch, tmp_path):
    monkeypatch.setattr(_cache, "active", _cache.Cache(tmp_path, 2**24))
    check(1)
    monkeypatch.setattr(_ptx, "translate", lambda source: pytest.fail("it was translated again"))
    check(2)
