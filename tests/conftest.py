import importlib.metadata
import os
import shutil
import time
from pathlib import Path

# Compiling dominates the tests' time, and little of it needs to run fast.
# XLA aborts on a flag that it does not know, so these are tied to one release.
# No user has them, so `test_own_flags.py` runs each kind of work without them.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    quick = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", quick)
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import pytest

jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption(
        "--until",
        type=float,
        help="A Unix time, after which the remaining tests are skipped and listed",
    )


def pytest_runtest_setup(item):
    end = item.config.getoption("--until")
    if end is not None and time.time() > end:
        pytest.skip("the time for slow tests is used up")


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
