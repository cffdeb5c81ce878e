import json
from pathlib import Path
from typing import NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import neurodyn as nd
from neurodyn.studies.saved import _archive

FIRST = Path(__file__).parents[1] / "formats" / "study-1.npz"


class Pair(NamedTuple):
    z: float
    a: float


def test_a_study_comes_back_whole(tmp_path):
    objective = lambda x: (x["p"].z - 2) ** 2 + x["p"].a ** 2 + x["q"][0] ** 2
    network = nd.GradientProjection(nd.Problem(objective, ineq=lambda x: x["p"].z - 1))
    z, a, q = np.random.default_rng(0).normal(size=(3, 9))
    z[0] = np.nan
    result = nd.study(network, {"p": Pair(z, a), "q": [q]}, 30.0)
    result.save(tmp_path / "saved")
    loaded = nd.Study.load(tmp_path / "saved")
    assert str(loaded) == str(result) and "<table" in loaded._repr_html_()
    assert loaded.settings == result.settings and loaded.versions["jax"] == jax.__version__
    assert loaded.to_pandas().equals(result.to_pandas()) and len(result.to_pandas()) == 9
    assert_array_equal(loaded.x["p"]["z"], result.x["p"].z)
    assert_array_equal(loaded.message, result.message)
    assert len(nd.plot.study(loaded).axes[0].lines) == len(nd.plot.study(result).axes[0].lines) > 8
    plt.close("all")


def test_format_one_still_opens():
    """It holds `cubic-sphere` from (2, 2, 0), (1, −1, 0) and (−2, 2, 0)."""
    result = nd.Study.load(FIRST)
    assert list(result.kind) == ["minimum", "saddle", "minimum"] and result.lyapunov.holds
    assert_allclose(result.objective, [-9.8089092626, 4.3870551290, -9.8089092626], atol=1e-5)
    assert nd.plot.energy(result).lines
    plt.close("all")


def test_bad_files(tmp_path):
    path, data = tmp_path / "study.npz", FIRST.read_bytes()
    for content in b"", b"text", data[:100], data[:-1], data[:-9000] + b"\x55" * 999 + data[-8001:]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            nd.Study.load(path)
    arrays = dict(np.load(FIRST))
    header = json.loads(arrays.pop("header").tobytes()) | dict(format_version=99)
    np.savez(path, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    with pytest.raises(ValueError, match="Upgrade"):
        nd.Study.load(path)


def _flips(data, places):
    for place in places:
        for bit in range(8):
            yield data[:place] + bytes([data[place] ^ 1 << bit]) + data[place + 1 :]


@pytest.mark.parametrize("compress", [False, True])
def test_no_flipped_bit_or_cut_changes_an_archive_in_silence(compress, tmp_path):
    """Studies, sweeps and their checkpoints are all such archives. Some bytes hold only a date."""
    path, values = tmp_path / "saved", np.arange(1200.0)
    _archive.write(path, "study", 1, dict(values=values), compress)
    data, refused = path.read_bytes(), 0
    # The start of the array, with its shape, and the directory.
    places = [*range(first := data.index(b"array0.npy"), first + 110), *range(-140, 0)]
    cuts = (data[:size] for size in range(0, len(data), 97))
    for content in [*_flips(data, np.array(places) % len(data)), *cuts]:
        path.write_bytes(content)
        try:
            assert_array_equal(_archive.read(path, "study", 1)[0]["values"], values)
        except ValueError as error:
            refused += 1
            assert str(error).startswith(f"{path} is truncated or damaged")
    assert refused > 1000


@pytest.mark.parametrize("name", ["study-1", "study-5", "sweep-1"])
def test_a_flipped_bit_in_a_directory_is_called_damage(name, tmp_path):
    data, path = FIRST.with_name(f"{name}.npz").read_bytes(), tmp_path / name
    # The length of the next-to-last entry's comment, which then swallows the last entry.
    last = data.rindex(b"PK\x01\x02")
    path.write_bytes([*_flips(data, [data.rindex(b"PK\x01\x02", 0, last) + 32])][7])
    with pytest.raises(ValueError, match="truncated or damaged"):
        (nd.Sweep if name == "sweep-1" else nd.Study).load(path)


def test_a_damaged_file_of_gains_is_named(tmp_path):
    """It is text that may be edited, so a changed digit is only another gain."""
    network, path = nd.GradientProjection(nd.Problem(lambda x: x @ x)), tmp_path / "gains.json"
    data, refused = FIRST.with_name("gains-1.json").read_bytes(), 0
    for content in [*_flips(data, range(len(data))), *(data[:n] for n in range(len(data)))]:
        path.write_bytes(content)
        try:
            nd.load_gains(path, network)
        except ValueError as error:
            refused += 1
            assert str(error).startswith(str(path))
    assert refused > 4 * len(data)


def test_format_one_says_which_verdict_it_holds(tmp_path):
    result = nd.Study.load(FIRST.with_name("study-1-wells.npz"))
    assert_allclose(np.abs(result.x), [[1, 0]] * 40, atol=1e-5)
    assert np.isnan(result.to_pandas()["violation"]).all()
    assert "40 starts come from a file of format 1" in str(result)
    result.save(tmp_path / "again")
    assert str(nd.Study.load(tmp_path / "again")) == str(result)


@pytest.mark.parametrize("version", [2, 3, 4, 5])
def test_later_formats_open(version):
    """Each holds `tree` of make_small.py, whose rate is 2μ = 3, or ν = 2 if infeasible."""
    result = nd.Study.load(FIRST.with_name(f"study-{version}.npz"))
    assert_allclose([result.x["a"], result.rate], [[1] * 3, [3, 3, 2]], rtol=0.01)
    assert np.isnan(result.rate_error).all() == ("format 1 or 2" in str(result)) == (version == 2)


def test_gains_of_format_one_still_load():
    network = nd.GradientProjection(nd.Problem(lambda x: x @ x))
    loaded = nd.load_gains(FIRST.with_name("gains-1.json"), network)
    assert_array_equal(loaded.mu, [[2, 0.5], [0.5, 1]])
    assert loaded.rho == 3
