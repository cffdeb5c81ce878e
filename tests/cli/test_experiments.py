"""Sweeps, noise and comparisons from many starts, on the command line."""

import json
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import neurodyn as nd


@pytest.mark.slow
def test_sweep(command):
    words = "sweep least-norm --over mu=1:4:3:log --over rho=3,5 --starts 8 --json"
    status, out, _ = command(*words.split(), "--plot", "a.pdf", "--table", "a.csv", "--save", "a")
    assert status == 0 and (json.loads(out)["best"]["mu"], json.loads(out)["best"]["rho"]) == (4, 5)
    for rates in pd.read_csv("a.csv").rate, nd.Sweep.load("a").to_pandas().rate:
        assert_allclose(rates, [2, 2, 3, 4, 3, 5], 0.02)
    assert Path("a.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_noise_and_many_starts(command):
    status, out, _ = command("study", "least-norm", "--noise", 0.01, "--starts", 500, "--json")
    # Three modes decay at ρ = 10, and three at 2μ = 20.
    assert status == 0
    assert_allclose(json.loads(out)["scatter"] ** 2, 1e-4 * (3 / 20 + 3 / 40), 0.1)
    words = "compare least-norm --networks GradientProjection --starts 8 --table a.tex --json"
    status, out, _ = command(*words.split())
    assert status == 0 and json.loads(out)["networks"][0]["success"] == 1
    assert r"100.0\%" in Path("a.tex").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--over mu", "is not NAME="),
        ("--over mu=0:1:3:log", "cannot reach or cross 0"),
        ("--over mu=1 --over mu=2", "twice"),
        ("--over nu=1,2", "has no 'nu'"),
        ("--over mu=1 --table a.txt", "must end in .csv or .tex"),
        ("--over mu=1 --noise 0.1", "give t1"),
    ],
)
def test_bad_sweeps(command, words, message):
    status, _, error = command("sweep", "least-norm", *words.split())
    assert status == 2 and message in error
