import json

import pytest
from numpy.testing import assert_allclose

import neurodyn as nd

OWN = """
import neurodyn as nd
print("chatter")
problem = nd.Problem(lambda x: x[0] ** 2 + 3 * x[1] ** 2, eq=lambda x: x.sum() - 1)
x0 = [0, 0]
"""


@pytest.mark.slow
def test_study_prints_and_draws(command, tmp_path):
    status, out, _ = command("study", "cubic-sphere", "--starts", 300, "--plot", "study.png")
    assert status == 0 and out.index("minimum") < out.index("saddle") < out.index("Lyapunov")
    assert (tmp_path / "study.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_users_file(command, tmp_path):
    (tmp_path / "own.py").write_text(OWN)
    status, out, _ = command("solve", "own.py", "--json", "--plot", "own.svg")
    assert status == 0 and (tmp_path / "own.svg").exists()
    assert_allclose(json.loads(out)["x"], [0.75, 0.25], atol=1e-8)
    words = "study own.py --network newton-flow --set rho=3 --starts 8 --json"
    (attractor,) = json.loads(command(*words.split())[1])["attractors"]
    assert_allclose([attractor["rate"], attractor["predicted_rate"]], 3, rtol=0.01)


def test_unsolved_is_status_one(command):
    status, out, _ = command(
        "solve", "cubic-sphere", "--network", "GradientProjection", "--max-steps", 3
    )
    assert status == 1 and "max_steps" in out


def test_list(command):
    listed = json.loads(command("list", "--json")[1])
    assert list(listed["examples"]) == nd.examples.names() and "NewtonFlow" in listed["networks"]
    assert "Scaled" not in listed["networks"]


@pytest.mark.parametrize(
    "line, text, words",
    [
        ("study cubic-spere", None, "Did you mean cubic-sphere"),
        ("study hs50 --starts 0", None, "--starts"),
        ("study hs50 --speed 2", None, "--speed"),
        ("study hs50 --set mu=-1", None, "mu must be positive"),
        ("study hs50 --set nu=1", None, "takes mu"),
        ("study hs50 --network Nope", None, "no network"),
        ("study hs50 --plot nowhere/a.png", None, "folder"),
        ("study hs50 --plot a.txt", None, ".png"),
        ("solve hs50 --x0 1,2", None, "x has 5"),
        ("solve own.py", "x = (", "line 1: SyntaxError"),
        ("solve own.py", "\n1 / 0", "line 2: ZeroDivisionError"),
        ("solve own.py", "x0 = 1", "must define `problem`"),
        ("solve own.py", OWN.replace("x0 =", "y ="), "x0"),
        ("solve own.py", OWN.replace("x.sum()", "total"), "line 4: NameError"),
        ("", None, "COMMAND"),
    ],
)
def test_bad_input_gets_one_line_and_status_two(command, tmp_path, line, text, words):
    (tmp_path / "own.py").write_text(text or "")
    status, _, err = command(*line.split())
    assert status == 2 and words in err and err.count("\n") == 1
