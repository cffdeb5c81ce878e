"""The command on games, regularisers and agents."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

AGENTS = (
    "import neurodyn as nd\nproblem = nd.SumProblem(lambda x, a: (x - a) ** 2, [1, 2, 6])\nx0 = 0\n"
)
GAME = """import neurodyn as nd
problem = nd.Game([lambda x: (x[0] - 1) ** 2 + x[0] * x[1], lambda x: x[1] ** 2 - x[0] * x[1]])
x0 = [0, 0]
"""


@pytest.mark.parametrize(
    "line, words",
    [
        ("solve lasso --network PrimalDual", "Use ProximalFlow"),
        ("solve bilinear --network Inertial", "Use Extragradient"),
        ("solve lasso --network Consensus", "needs a SumProblem"),
        ("solve agents.py --network Consensus", "needs a graph"),
        (
            "solve agents.py --network Consensus --set graph=[[0,1,0],[1,0,0],[0,0,0]]",
            "disconnected",
        ),
        ("search bilinear --bounds -1 1", "no objective"),
        ("search lasso --bounds -1 1 --method evolution", "regularizer"),
    ],
)
def test_bad_input(command, line, words):
    Path("agents.py").write_text(AGENTS)
    status, _, error = command(*line.split())
    assert status == 2 and words in error


@pytest.mark.slow
def test_a_game_from_a_file(command):
    Path("game.py").write_text(GAME)
    status, out, _ = command("solve", "game.py", "--json", "--plot", "x.png")
    found = json.loads(out)
    assert status == 0 and found["objective"] is None and found["players"] == ["minimum"] * 2
    assert_allclose(found["x"], [0.8, 0.4], atol=1e-7)
    status, out, _ = command("study", "game.py", "--starts", 16, "--json", "--plot", "study.png")
    assert status == 0 and [a["kind"] for a in json.loads(out)["attractors"]] == ["nash"]
    status, out, _ = command("solve", "game.py", "--set", "alpha=5")
    assert status == 1 and "Lower alpha" in out


@pytest.mark.slow
def test_agents_from_a_file(command):
    Path("agents.py").write_text(AGENTS + "import networkx\ngraph = networkx.path_graph(3)\n")
    words = ("agents.py",)
    assert (
        command("tune", *words, "--dt", 0.1, "--t1", 3, "--steps", 20, "--save", "g.json")[0] == 0
    )
    status, out, _ = command("solve", *words, "--gains", "g.json", "--json", "--plot", "x.png")
    assert status == 0 and json.loads(out)["x"] == pytest.approx(3)
    status, out, _ = command("solve", *words, "--set", "integral=0")
    assert status == 1 and "disagree" in out
    status, out, _ = command("compare", "agents.py", "--networks", "Consensus,Inertial", "--json")
    assert [entry["status"] for entry in json.loads(out)["networks"]] == ["solved"] * 2
