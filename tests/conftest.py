import ctypes.util
import gc
import importlib.metadata
import os
import random
import shutil
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

# Compiling dominates the tests' time, and little of it needs to run fast.
# XLA aborts on a flag that it does not know, so each but the first is tied to its releases.
# No user has them, so `test_own_flags.py` runs each kind of work without them.
flags = "--xla_backend_optimization_level=0"
if importlib.metadata.version("jaxlib").startswith("0.10."):
    flags += " --xla_cpu_use_fusion_emitters=false"
else:
    flags += " --xla_cpu_opt_preset=FAST_COMPILE"
os.environ.setdefault("XLA_FLAGS", flags)
# Otherwise the first worker takes 75% of a GPU's memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The workers and notebooks of one run inherit this folder, and share what XLA has compiled.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    compiled = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = compiled.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

import jax
import pytest

jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption(
        "--exhaustive", action="store_true", help="run every case of the tests marked `sample`"
    )
    parser.addoption("--sample-seed", default="0", help="draw other samples of those cases")


def pytest_collection_modifyitems(config, items):
    """Keep a seeded sample of the cases of each test that is marked `sample(count)`."""
    # Searching JAX's traces for garbage takes a sixth of a run.
    gc.freeze()
    gc.set_threshold(100_000, 50)
    if config.getoption("--exhaustive"):
        return
    cases, left_out = defaultdict(list), set()
    for item in items:
        if marker := item.get_closest_marker("sample"):
            cases[item.path.name, item.originalname, marker.args[0]].append(item)
    for (_, name, count), group in cases.items():
        random.Random(name + config.getoption("--sample-seed")).shuffle(group)
        left_out.update(group[count:])
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]


@pytest.fixture(scope="session")
def data():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the reference data folder ../shared/data is absent")
    return folder


@pytest.fixture(autouse=True, scope="module")
def _forget_compiled_code(request):
    """The slow tests' programs would exhaust the kernel's memory maps. The rest share theirs."""
    yield
    if request.config.getoption("markexpr") != "not slow":
        jax.clear_caches()


@pytest.fixture
def compiled(monkeypatch):
    """A list that gains an entry whenever XLA is asked for a program, or LLVM for a kernel."""
    from neurodyn.compiler.native._target import Target

    events, compile = [], Target.compile
    monkeypatch.setattr(Target, "compile", lambda *args: events.append("kernel") or compile(*args))

    def listen(name, seconds, **_):
        events.extend([name] * name.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def driver(monkeypatch):
    """A stand-in for NVIDIA's driver, with one GPU. It must be left with nothing allocated."""
    if sys.platform != "linux" or ctypes.util.find_library("cuda"):
        pytest.skip("the stand-in needs Linux, and cannot replace a driver that is installed")
    import stand_in_driver

    yield (driver := stand_in_driver.install(monkeypatch.setattr))
    assert not driver.complaints and not driver.streams
    assert not any(device.allocations for device in driver.devices)


@pytest.fixture
def gpus(request):
    """The machine's own if it has NVIDIA's driver, and otherwise the stand-in's."""
    from neurodyn.compiler.cuda._driver import local_gpus

    if not ctypes.util.find_library("cuda"):
        request.getfixturevalue("driver")
    return local_gpus()


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command in a scratch folder, and returns its status, output and errors."""
    from neurodyn.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*words):
        status = main([str(word) for word in words])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def ngspice():
    if shutil.which("ngspice") is None and not os.environ.get("CI"):
        pytest.skip("ngspice is not installed")


@pytest.fixture
def single():
    """JAX in float32."""
    with jax.enable_x64(False):
        yield
