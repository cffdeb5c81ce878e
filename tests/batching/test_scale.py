"""Devices, hosts, checkpoints and other precisions."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import qp_answer, random_qp

import neurodyn as nd
from neurodyn.studies import _study

pytestmark = pytest.mark.slow

volume = nd.examples.load("box-volume")


def launch(out, count, **variables):
    # Without XLA_FLAGS, so that these runs compile as a user's would.
    env = {
        k: v for k, v in os.environ.items() if k != "XLA_FLAGS" and not k.lower().endswith("_proxy")
    }
    script = Path(__file__).with_name("study_script.py")
    return subprocess.Popen([sys.executable, script, out, str(count)], env=env | variables)


def finish(*processes):
    try:
        return [process.wait(240) for process in processes]
    finally:
        for process in processes:
            process.kill()


def same_as_one_device(path, count, devices):
    found, alone = (
        np.load(path),
        nd.study(volume.network, volume.starts, volume.t1, count=count, key=7),
    )
    assert found["devices"] == devices
    assert_array_equal(found["status"], alone.status)
    assert_allclose(found["x"], alone.x, atol=1e-7)
    assert_allclose(found["rate"], alone.rate, rtol=1e-2)


@pytest.mark.parametrize("backend", ["auto", "xla"])
def test_four_devices(tmp_path, backend):
    assert finish(launch(tmp_path / "out.npz", 1001, JAX_NUM_CPU_DEVICES="4", BACKEND=backend)) == [
        0
    ]
    same_as_one_device(tmp_path / "out.npz", 1001, 4)


def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    ranks = [launch(tmp_path / f"{rank}.npz", 1001, PORT=port, RANK=rank) for rank in "01"]
    assert finish(*ranks) == [0, 0]
    for rank in "01":
        same_as_one_device(tmp_path / f"{rank}.npz", 1001, 2)


def test_a_killed_study_resumes(tmp_path, monkeypatch):
    checkpoint, count = str(tmp_path / "progress"), 70_000
    assert finish(launch(tmp_path / "dead.npz", count, CHECKPOINT=checkpoint, DIE="1")) == [-9]
    swept, sweep = [], _study.run_starts
    monkeypatch.setattr(_study, "run_starts", lambda *a: swept.append(len(a[4])) or sweep(*a))
    run = lambda **options: nd.study(
        volume.network, volume.starts, volume.t1, count=count, key=7, **options
    )
    resumed = run(checkpoint=checkpoint)
    assert swept == [count - 65_536]
    alone = run()
    assert [(a.count, a.kind) for a in resumed.attractors] == [
        (a.count, a.kind) for a in alone.attractors
    ]
    assert_array_equal(resumed.attractor, alone.attractor)
    assert_allclose(resumed.x, alone.x, atol=1e-7)
    summary = run(keep=False)
    assert [a.count for a in summary.attractors] == [a.count for a in alone.attractors]
    with pytest.raises(ValueError, match="keep=True"):
        summary.to_pandas()


def test_a_foreign_or_damaged_checkpoint_is_refused(tmp_path):
    path, starts = tmp_path / "progress", np.ones((3, 2))
    make = lambda centre, mu=1.0: nd.GradientProjection(
        nd.Problem(lambda x: ((x - centre) ** 2).sum()), mu
    )
    first = nd.study(make(np.zeros(2)), starts, 9.0, checkpoint=path)
    data = path.read_bytes()
    assert_array_equal(nd.study(make(np.zeros(2)), starts, 9.0, checkpoint=path).x, first.x)
    for arguments, words in [
        ((make(np.ones(2)), starts, 9.0), "problem"),
        ((make(np.zeros(2), 2.0), starts, 9.0), "network"),
        ((make(np.zeros(2)), starts, 8.0), "setting"),
        ((make(np.zeros(2)), 2 * starts, 9.0), "starts"),
    ]:
        with pytest.raises(ValueError, match=f"different .*{words}"):
            nd.study(*arguments, checkpoint=path)
    assert path.read_bytes() == data
    path.write_bytes(data[:-30])
    with pytest.raises(ValueError, match="truncated"):
        nd.study(make(np.zeros(2)), starts, 9.0, checkpoint=path)


def test_many_attractors_are_told_apart():
    example = nd.examples.load("rastrigin")
    result = nd.study(example.network, example.starts(0, 1_000), diagnostics=False)
    cells, counts = np.unique(result.x.round(), axis=0, return_counts=True)
    assert len(cells) > 100 and [a.count for a in result.attractors] == sorted(counts, reverse=True)


@pytest.mark.sample(1)
@pytest.mark.parametrize("name", ["cubic-sphere", "hs50", "least-norm", "least-deviation"])
def test_float32(name):
    with jax.enable_x64(False):
        example = nd.examples.load(name)
        result = nd.study(example.network, example.starts(0, 64), example.t1)
        single = nd.solve(example.problem, example.x0)
    assert result.x.dtype == single.x.dtype == np.float32
    assert result.success.all() and single.success and result.lyapunov.holds
    assert_allclose(result.x[result.attractor == 0] - example.x, 0, atol=2e-3)
    assert_allclose(single.x, example.x, atol=2e-3)


def test_float32_is_honest():
    with jax.enable_x64(False):
        for seed in range(5):
            qp = nd.QuadraticProgram(**random_qp(seed))
            result = nd.solve(qp)
            assert result.success
            assert_allclose(result.x, qp_answer(**random_qp(seed))[0], atol=1e-3)
        for subject in qp, nd.PrimalDual(qp):
            result = nd.solve(subject, tol=1e-12)
            assert not result.success and "float64" in result.message
