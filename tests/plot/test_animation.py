"""An animation moves as the network does, by the clock that it shows."""

import base64
import io

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from legibility import faults
from numpy.testing import assert_allclose
from PIL import Image

import neurodyn as nd

rotation = nd.System(lambda t, y, args: jnp.array([-y[1], y[0]]))


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


def test_each_frame_shows_the_state_at_its_time(tmp_path):
    movie = nd.plot.animate(rotation, (-2, 2), [[1, 0], [0, 1.5]], 2.0, frames=5)
    for i, t in enumerate(np.linspace(0, 2, 5)):
        _, heads, clock = movie._show(i)
        expected = np.array([1, 1.5j]) * np.exp(1j * t)
        assert_allclose(heads.get_xydata() @ [1, 1j], expected, atol=1e-7)
        assert clock.get_text() == f"t = {t:.2f}"
    assert not faults(heads.figure)
    movie.save(path := tmp_path / "phase.gif")
    with Image.open(path) as gif:
        gif.seek(4)
        pixels = np.asarray(gif.convert("RGB"), int)
        assert (gif.n_frames, gif.info["duration"]) == (5, 50) and (pixels[0, 0] == 255).all()
    across, up = heads.axes.transData.transform(heads.get_xydata()[0]).astype(int)
    assert_allclose(pixels[-up, across], [0xCC, 0x33, 0x11], atol=24)
    shown = base64.b64decode(movie._repr_html_().split("base64,")[1].partition('"')[0])
    assert Image.open(io.BytesIO(shown)).n_frames == 5 and not plt.get_fignums()
    movie.save(path, dpi=30)
    with Image.open(path) as gif:
        assert gif.n_frames == 5 and gif.width < 200


@pytest.mark.parametrize(
    ("options", "words"),
    [(dict(t1=0), "t1 must"), (dict(frames=1), "frames must"), (dict(starts=[]), "starts")],
)
def test_bad_input(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        nd.plot.animate(rotation, (-2, 2), **options)


@pytest.mark.slow
def test_the_flow_of_a_field_that_reads_time_turns():
    field = lambda t, y, args: jnp.array([jnp.cos(t), jnp.sin(t)])
    movie = nd.plot.animate(field, (-2, 2), [[0, 0]], np.pi, frames=3)
    arrows, _, heads, _ = movie._show(1)
    assert_allclose(heads.get_xydata(), [[1, 1]], atol=1e-7)
    assert_allclose(np.arctan2(arrows.V, arrows.U), np.pi / 2)
    assert not faults(heads.figure)


@pytest.mark.slow
def test_the_command(command, tmp_path):
    assert command("phase", "bilinear", "--animate", "p.gif")[0] == 0
    with Image.open(tmp_path / "p.gif") as gif:
        assert gif.n_frames == 81


@pytest.mark.parametrize(
    "words", ["--animate p.mp4", "--t1 2", "--animate p.gif --time 1", "--animate no/p.gif"]
)
def test_bad_flags(command, words):
    status, _, error = command("phase", "bilinear", *words.split())
    assert status == 2 and "--animate" in error
