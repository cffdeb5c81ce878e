"""Barbarosou and Maratos's experiments with the active-set training of perceptrons."""

import functools
import itertools

import numpy as np

from .. import plot
from ..perceptron import Fit, Perceptron, fit
from ..plot._style import GREY, legend, stack
from ._claims import Claim, Paper, Picture, Section, at_most, counted, printed

_XOR = [[0, 0], [0, 1], [1, 0], [1, 1]], [0, 1, 1, 0]
_ROWS = "0000000 0100000 0000010 1010000 0000101 0101000 0001010 1010100 0010101 1111111"
# For each number of neurons: the start, QE and iterations, and the test errors in percent after
# training on 13 points and on 32.
_SINES = {
    1: ((1, [1], [1], [10]), "1.0022", 12, "12.95%", "12.54%"),
    2: ((0, [-2, 2], [-3, 3], [10, 15]), "0.5024", 13, "8.96%", "1.18%"),
    3: ((1, [1, 1, 1], [2, -2, 2], [10, 10, 10]), "0.0773", 16, "2.29%", "0.88%"),
    12: ((0, range(-4, 8), range(-5, 7), range(10, 22)), "0.0230", 34, "0.87%", "0.27%"),
}
_once = functools.partial(fit, restarts=0, progress=False)


def _reached(subject: str, published: str, iterations: int, ours: Fit) -> Claim:
    claim = at_most(subject, published, ours.error, f" ({ours.iterations} iterations)")
    return claim._replace(published=f"{published} ({iterations} iterations)")


def _even(bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return bits, 1 - bits.sum(1) % 2


def logic() -> Section:
    ten = _even(np.array([list(row) for row in _ROWS.split()], float))
    six = _even(np.array(list(itertools.product((0.0, 1.0), repeat=6))))
    exact = lambda data, neurons: [
        _once(data[0], data[1], neurons, key, escape=False).error < 1e-6 for key in range(100)
    ]
    start = Perceptron(0, [1, 1], np.ones((2, 2)), [10, 10])
    one, many = _once(*six, 1).error, _once(*six, 6).error
    claims = [
        printed("XOR, 1 neuron: QE", "0.6667", _once(*_XOR, 1, escape=False).error),
        _reached("XOR, 2 neurons: QE", "5e-7", 6, _once(*_XOR, 2, start=start, escape=False)),
        counted("XOR, 2 neurons: QE < 1e-6", 92, 100, exact(_XOR, 2)),
        counted("Parity of ten rows, 1 neuron: QE < 1e-6", 96, 100, exact(ten, 1)),
        Claim(
            "Six-bit parity",
            "an exact fit",
            f"QE {many:.0e} with 6 neurons; {one:.3g} with 1",
            many < 1e-4,
            "under 1e-4",
        ),
    ]
    setting = (
        "QE is the sum of squared errors. Random starts have θ, q, Z in [0, 1] and ζ in [3, 5]."
    )
    remark = (
        "The first four use the method as published. No number of neurons is published for six-bit "
        "parity; there the fit is the library's default, with no restarts."
    )
    return Section("Logic", setting, claims, (), remark)


def _tested(subject: str, published: str, found: Fit) -> Claim:
    fresh = np.random.default_rng(0).uniform(0, 2 * np.pi, (1_000, 126))
    errors = np.asarray(found.model(fresh.ravel())).reshape(fresh.shape) - np.sin(fresh)
    shares = 100 * np.sum(errors**2, 1) / np.sum(np.sin(fresh) ** 2, 1)
    low, middle, high = np.percentile(shares, [1, 50, 99])
    ours = f"{middle:.3g}% ({low:.3g} to {high:.3g})"
    return at_most(subject, published, low)._replace(ours=ours, test="the range reaches as low")


def sine() -> Section:
    few, many = np.arange(13) / 2, np.linspace(0, 2 * np.pi, 32)
    fits, tests, (figure, grid) = [], [], stack(4, 0.42)
    for (count, (start, least, steps, *shares)), ax in zip(_SINES.items(), grid, strict=True):
        first = Perceptron(start[0], *map(list, start[1:]))
        train = lambda x, n=count, p=first, **how: _once(x, np.sin(x), n, start=p, **how)
        name, found = f"Sine, {count} neuron{'s' * (count > 1)}", train(few)
        fits.append(_reached(f"{name}: QE as published", least, steps, train(few, escape=False)))
        fits.append(_reached(f"{name}: QE by default", least, steps, found))
        for own, share in zip((found, train(many)), shares, strict=True):
            subject = f"{name}: new points, after {len(own.inputs)}"
            tests.append(_tested(subject, share, own))
        curve = np.linspace(0, 6, 200)
        ax.plot(curve, np.sin(curve), color=GREY, ls=":", label="sine")
        plot.fit(found, ax).set_title(f"{name.removeprefix('Sine, ')}: QE = {found.error:.2g}")
        legend(ax, [], [])
    legend(grid[-1])
    setting = (
        "From the published starts, with no restarts, on 0, 0.5, …, 6. The test is on 126 random "
        "points of [0, 2π], after training by default on those 13 points, or on 32 even ones."
    )
    remark = (
        "As published, the method stops on a knee. By default it tries the knee's other side, and "
        "then moves a neuron. The published test divides the squared errors by Σ sin, which is "
        "near zero; ours divides by Σ sin². Its points are not published, so ours is the "
        "median of 1,000 draws, with the range of the middle 98%."
    )
    picture = Picture("sine", "The four default fits.", figure)
    return Section("The sine", setting, fits + tests, [picture], remark)


def twenty_points() -> Section:
    start, fits = Perceptron(0, [1, 1], [-1, -1], [1, 1]), []
    for x in np.random.default_rng(0).random((20, 20)):
        s = np.sin(np.pi * x / 5)
        fits.append(_once(x, (s + s**2) / 2, 2, start=start))
    errors = np.array([found.error for found in fits])
    ours = f"{errors.min():.1e} to {errors.max():.1e} in 20 draws, median {np.median(errors):.1e}"
    claim = _reached("Twenty random points: QE", "3e-5", 12, fits[errors.argmin()])
    figure = plot.training(fits[errors.argmin()]).figure
    return Section(
        "Twenty random points",
        "½s + ½s² with s = sin(πx/5), on (0, 1), with 2 neurons from the published start.",
        [claim._replace(ours=ours, test="some draw no higher")],
        [Picture("training", "QE, and the penalised ½QE + (s/2)‖p‖², for the best draw.", figure)],
        "The points are not published. For most draws no model with two neurons reaches 3e-5.",
    )


PAPER = Paper(
    "Training perceptrons with saturating neurons",
    "Barbarosou and Maratos",
    (logic, sine, twenty_points),
)
