import json
from pathlib import Path

import numpy as np
import pytest
from flows import LIMIT

FIELD = """
import jax.numpy as jnp
field = lambda t, y, args: jnp.array([-y[1], y[0] + (y[0] ** 2 - 1) * y[1]])
candidate = lambda t, y: 1.5 * y[0] ** 2 - y[0] * y[1] + y[1] ** 2
box = ([-2.5, -3.5], [2.5, 3.5])
"""


def test_a_file_with_a_field(command):
    Path("flow.py").write_text(FIELD)
    status, out, _ = command("prove", "flow.py", "--json")
    assert status == 0 and 0.99 * LIMIT < json.loads(out)["level"] < LIMIT
    status, out, _ = command("prove", "flow.py", "--everywhere", "--json", "--plot", "proof.png")
    x, y = json.loads(out)["counterexample"]
    assert (
        status == 1 and -(x**2) - y**2 + x**2 * y * (2 * y - x) > 0 and Path("proof.png").exists()
    )
    status, out, _ = command(
        "prove", "flow.py", "--everywhere", "--lower=-0.5,-0.5", "--upper", 0.5
    )
    assert status == 0 and out.startswith("Proved")


@pytest.mark.slow
def test_an_example_and_the_candidate_that_it_prints(command):
    found = json.loads(
        command("prove", "cubic-sphere", "--everywhere", "--radius", 0.2, "--json")[1]
    )
    assert found["proved"] and np.allclose(found["equilibrium"], [-0.5159686241, 0.8566074824, 0])
    assert np.allclose(np.diff(found["box"], axis=0), 0.4)
    assert found["candidate"]["centre"] == found["equilibrium"]


@pytest.mark.parametrize(
    "words, cause",
    [
        (["--lower=-1"], "both --lower and --upper"),
        (["--radius", 1], "Nothing places the box"),
        (["--set", "mu=2"], "is for a network"),
        (["--rate=-1"], "rate must be"),
        (["--equilibrium", "9,9"], "outside the box"),
    ],
)
def test_bad_input(command, words, cause):
    Path("flow.py").write_text(FIELD)
    status, out, err = command("prove", "flow.py", *words)
    assert (status, out) == (2, "") and cause in err
