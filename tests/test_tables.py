"""Results' tables as CSV and LaTeX."""

import csv
import io
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import neurodyn as nd
from neurodyn._text import Tabular

FORMULAS = ["=1+1", "+a", "-a", "@SUM(A1)", "\t=1", "\r=1", " =1"]
SPECIALS = ["[a]", "*b", r"\input{x}", "a_b^c~d", "$5 & 10% #1", "<a|b>", 'x,"y"', "a--b", "a\nb"]


class Printed(Tabular):
    def __init__(self, header, *rows):
        self.table = header, rows

    def _layout(self):
        return ["A title."], *self.table, []


def market(names):
    return nd.portfolio.Market(
        pd.Series(-1 / np.arange(3, 3 + len(names)), names), np.eye(len(names))
    )


def read(result):
    return pd.read_csv(io.StringIO(result.to_csv()))


def cells(result):
    return [line[:-3].split(" & ") for line in result.to_latex().splitlines() if line[-2:] == r"\\"]


def test_names_are_not_formulas_and_numbers_are_whole():
    table = read(own := market(FORMULAS + SPECIALS))
    assert_allclose(table["mean per period"], own.mean, 1e-14)
    names = table["asset"].tolist()
    assert names[:7] == ["'=1+1", "'+a", "'-a", "'@SUM(A1)", "' =1", "' =1", "' =1"]
    assert names[7:] == [*SPECIALS[:-1], "a b"]


def test_printed_figures_become_numbers():
    rows = ["-a", "1,000", "12.5%", "-1e-07"], ["007", "2", "-", "inf"]
    table = read(Printed(["=name", "steps", "share", "rate"], *rows))
    assert list(table) == ["'=name", "steps", "share", "rate"]
    assert table.iloc[:, 0].tolist() == ["'-a", "007"]
    assert_allclose(table.iloc[:, 1:], [[1000, 0.125, -1e-7], [2, np.nan, np.inf]])


def test_latex_escapes_names():
    assert [row[0] for row in cells(market(SPECIALS))[1:]] == [
        "{[}a]",
        "{*}b",
        r"\textbackslash{}input\{x\}",
        r"a\_b\textasciicircum{}c\textasciitilde{}d",
        r"\$5 \& 10\% \#1",
        r"\textless{}a\textbar{}b\textgreater{}",
        r"x,\texttt{\char34}y\texttt{\char34}",
        "a-{}-b",
        "a b",
    ]


def test_latex_sets_our_symbols():
    row = ["μ₁ ≤ Σ", "2 ± 0.01", "1.5–2.5%", "(-1, 2e-05, …)", "-", "1,000"]
    result = Printed(["gain", "rate", "spread (5–95%)", "x", "none", "steps"], row)
    assert result.to_latex().isascii()
    assert re.findall(r"\\(\w+rule)|{(\w{6})}", result.to_latex()) == [
        ("", "lrrrrr"),
        *[(f"{place}rule", "") for place in ("top", "mid", "bottom")],
    ]
    assert cells(result)[1] == [
        r"$\mu$$_{1}$ $\leq$ $\Sigma$",
        r"2 $\pm$ 0.01",
        r"1.5--2.5\%",
        r"($-1$, $2\times10^{-5}$, \ldots{})",
        "--",
        "1,000",
    ]


@pytest.mark.parametrize("method", ["to_csv", "to_latex"])
def test_files(method, tmp_path):
    write = getattr(market(["Nestlé", "b"]), method)
    assert write(tmp_path / "t") == write() == (tmp_path / "t").read_bytes().decode("utf-8-sig")
    assert (tmp_path / "t").read_bytes().startswith(b"\xef\xbb\xbf") == (method == "to_csv")
    for path, words in ((tmp_path, "is a folder"), (tmp_path / "no" / "t", "does not exist")):
        with pytest.raises(OSError, match=words):
            write(path)
    with pytest.raises(TypeError, match="file's name"):
        write(io.StringIO())
    assert [path.name for path in tmp_path.iterdir()] == ["t"]


def test_portfolios_and_bands():
    own = market(["=a", "b"])
    weights = pd.DataFrame([[1 / 3, 2 / 3], [np.nan, np.nan]], columns=own.mean.index)
    pair = np.array([-1 / 7, np.nan])
    line = nd.portfolio.Frontier(
        np.array([-1.0, 1.0]), weights, -pair, pair, np.array([True, False]), ["", "no"], own
    )
    assert_allclose(read(line), np.c_[[-1, 1], pair, -pair, weights], 1e-14)
    band = nd.portfolio.Band(line, line)
    assert next(csv.reader(io.StringIO(band.to_csv())))[-2:] == ["'=a", "b"]
    sides = ["optimistic"] * 2 + ["pessimistic"] * 2
    assert read(band)["model"].tolist() == sides == [row[0] for row in cells(band)[1:]]
    one = nd.portfolio.Portfolio(1e4 * weights.iloc[0], 1.0, 0.0, True, "", None)
    assert_allclose(read(one)["weight"], one.weights, 1e-14)


def test_a_spread():
    x = np.array([[1.0], [3.0], [np.nan]])
    table = read(nd.circuit.Spread(x, np.array([2.5]), 0.01, "", [""] * 3, ["", "", "failed"]))
    assert_allclose(table.set_index("variable").loc["x1"], [2.5, 2, 2**0.5, 1, 3], 1e-14)


def test_solutions():
    centre = -1 / np.arange(1, 15)
    problem = nd.Problem(lambda x: jnp.sum((x - centre) ** 2))
    result = nd.solve(nd.ProjectionNetwork(problem), np.zeros(14))
    table = read(result)
    assert table["status"][0] == "solved" and table["steps"][0] == result.steps
    assert_allclose(table.filter(like="x[").iloc[0], centre, atol=1e-5)
    batch = jax.tree.map(lambda leaf: jnp.stack([leaf] * 3), result)
    assert read(batch).iloc[0].tolist() == ["solved", 3, 0]
    with pytest.raises(ValueError, match="no table to write. A traced"):
        jax.eval_shape(lambda traced: traced.to_csv(), result)
