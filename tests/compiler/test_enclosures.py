"""Bounds on traced functions, against mpmath."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from mpmath import mp
from random_programs import DIGITS, Program

from neurodyn.compiler.intervals._calculus import Differentiator
from neurodyn.compiler.intervals._enclosure import Enclosure
from neurodyn.compiler.intervals._formula import ZERO, number, variables
from neurodyn.compiler.intervals._interval import ELEMENTARY_ERROR, Interval, positive_definite
from neurodyn.compiler.intervals._rays import RadialSeries
from neurodyn.compiler.intervals._translate import formulas_match_jax, translate


@pytest.fixture(autouse=True)
def _precise():
    with mp.workdps(DIGITS), np.errstate(all="ignore"):
        yield


def formulas(fn, size=1):
    return translate(jax.make_jaxpr(fn)(np.ones(size)), variables(size))


def bounds(fn, lo, hi):
    lo, hi = np.atleast_2d(np.array(lo, float), np.array(hi, float))
    return Enclosure(formulas(fn, lo.size)).ranges(lo, hi)[:, 0]


def some_boxes(rng, count, size=2):
    centres = rng.normal(size=(count, size)) * 10.0 ** rng.integers(-1, 2, (count, 1))
    centres = np.where(rng.random(centres.shape) < 0.2, np.round(centres), centres)
    widths = rng.random((count, size)) * rng.choice([0, 1e-14, 1e-6, 1e-2, 0.3, 3], (count, 1))
    return centres - widths * rng.integers(2, size=widths.shape), centres + widths


def points_in(rng, lo, hi):
    shares = np.r_[rng.integers(2, size=(2, len(lo))), rng.random((2, len(lo)))]
    return np.clip(np.where(shares == 1, hi, lo + shares * (hi - lo)), lo, hi)


def within(lo, value, hi):
    """The slack is the reference's own rounding."""
    return mp.mpf(lo) - 1e-90 <= value <= mp.mpf(hi) + 1e-90


def check_programs(seeds):
    checked = tried = 0
    for seed in seeds:
        program, rng = Program(seed), np.random.default_rng(seed)
        lo, hi = some_boxes(rng, 10)
        forms = Enclosure(program.formulas()).forms(lo, hi)
        for box in range(len(lo)):
            for y in points_in(rng, lo[box], hi[box]):
                sides = zip(*(map(mp.mpf, row) for row in (y, lo[box], hi[box])), strict=True)
                places = [(2 * at - a - b) / (b - a) if b > a else 0 for at, a, b in sides]
                for step, (form, value) in enumerate(zip(forms, program.exactly(y), strict=True)):
                    tried += value not in (None, ...)
                    if value is ... or np.isnan(form.size[box]):
                        continue
                    assert value is not None, (seed, step, y)
                    assert within(form.lo[box], value, form.hi[box]), (seed, step, y)
                    off = value - form.centre[box] - mp.fdot(form.slopes[:, box], places)
                    assert within(-form.radius[box], off, form.radius[box]), (seed, step, y)
                    checked += 1
    assert checked > 0.85 * tried


def test_random_programs_lie_within_their_bounds():
    check_programs(range(60))


@pytest.mark.slow
def test_many_more_random_programs_do():
    check_programs(range(60, 360))


def test_bounds_at_a_point_are_tight():
    widths = []
    for seed in range(20):
        found = Enclosure(Program(seed).formulas()).ranges(np.array([[0.37, 0.81]]))
        widths += list(((found.hi - found.lo) / (1 + found.size))[found.known])
    assert np.median(widths) < 1e-13 and np.quantile(widths, 0.9) < 1e-5


def test_a_change_between_two_points_is_one_that_the_slopes_allow():
    """The mean value theorem, which fails wherever a jump is missed."""
    checked = 0
    for seed in range(40):
        program, rng = Program(seed, steps=9), np.random.default_rng(seed)
        own, (lo, hi) = program.formulas(), some_boxes(rng, 10)
        slopes = Differentiator().jacobian(own, variables(2))
        found = Enclosure(own + slopes).ranges(lo, hi)
        values, slopes = found[: len(own)], found[len(own) :].reshape(len(own), 2, -1)
        for box in range(len(lo)):
            allowed = slopes[..., box] @ (Interval(hi[box]) - lo[box])[:, None]
            ends = zip(program.exactly(lo[box]), program.exactly(hi[box]), strict=True)
            for step, (a, b) in enumerate(ends):
                if values.known[step, box] and allowed.known[step, 0] and ... not in (a, b):
                    assert within(allowed.lo[step, 0], b - a, allowed.hi[step, 0]), (seed, step)
                    checked += 1
    assert checked > 2000


def test_a_series_along_rays_has_the_value_of_its_formula():
    *ways, distance = variables(3)
    rays, checked = RadialSeries(distance), 0
    for seed in range(40):
        program, rng = Program(seed, steps=7), np.random.default_rng(seed)
        start = rng.choice([0, 0, 1, 0.5], 2)
        lines = [{Fraction(0): number(a), Fraction(1): d} for a, d in zip(start, ways, strict=True)]
        series = rays.series(program.formulas(), dict(zip(variables(2), lines, strict=True)))
        points = np.c_[rng.uniform(-1, 1, (6, 2)), 10.0 ** rng.uniform(-6, 0, 6)]
        found = Enclosure([rays.factor(own) for own in series]).ranges(points)
        for i, (*way, r) in enumerate(points):
            y = [a + mp.mpf(r) * d for a, d in zip(start, way, strict=True)]
            for step, value in enumerate(program.exactly(y)):
                if found.known[step, i] and value is not ...:
                    order = min(series[step])
                    value /= mp.mpf(r) ** (mp.mpf(order.numerator) / order.denominator)
                    assert within(found.lo[step, i], value, found.hi[step, i]), (seed, step)
                    checked += 1
    assert checked > 800


@pytest.mark.parametrize("name", ["exp", "log", "sin", "cos", "tanh", "arctan", "power"])
def test_numpy_is_well_within_its_trusted_error(name):
    rng = np.random.default_rng(0)
    x = np.r_[10.0 ** rng.uniform(-30, 2.8, 500), 1 + rng.normal(size=100) * 1e-6]
    if name in ("sin", "cos"):
        x = np.r_[x, rng.integers(2_000_000, size=300) * (np.pi / 2)]
    x = x if name in ("log", "power") else np.r_[x, -x]
    more = [rng.uniform(0, 8, len(x))] * (name == "power")
    exact = map(getattr(mp, name.replace("arc", "a")), x, *more)
    pairs = zip(getattr(np, name)(x, *more), exact, strict=True)
    assert max(abs(found / value - 1) for found, value in pairs) < ELEMENTARY_ERROR / 4


def test_no_constant_is_rounded():
    third, lost = formulas(lambda y: jnp.array([y[0] / 3 * 3 - y[0], jnp.add(1e20, 1.0) - 1e20]))
    assert third is ZERO and lost is number(1)
    # In floats, 0.1 + 0.2 rounds up to the other side's value.
    (tie,) = formulas(lambda y: jnp.where(jnp.add(0.1, 0.2) < 0.30000000000000004, 1.0, 0.0))
    assert tie is number(1)


@pytest.mark.parametrize(
    "fn",
    [
        lambda y: 1 / y,
        lambda y: 0 * (1 / y),
        lambda y: 1 / y - 1 / y,
        lambda y: y / y,
        lambda y: jnp.tanh(1 / y),
        lambda y: jnp.minimum(1 / y**2, 1),
        lambda y: jnp.where(jnp.sqrt(y) > 5, 1.0, 2.0),
        lambda y: jnp.where(y == 0.5, jnp.nan, y),
        lambda y: jnp.nan_to_num(jnp.sqrt(y)),
        lambda y: jnp.tan(2 * y),
        lambda y: jnp.exp(1e3 * y),
        lambda y: jnp.linalg.solve(jnp.array([[y[0], 1], [0.1, 1]]), jnp.ones(2))[0],
    ],
)
def test_what_may_have_no_value_has_no_bound(fn):
    assert not bounds(fn, -1, 1).known.any()


def test_an_angle_is_bounded_everywhere_but_on_its_branch_cut():
    (angle,), rng = formulas(lambda y: jnp.arctan2(y[1], y[0]), 2), np.random.default_rng(0)
    both, (lo, hi) = (
        Enclosure([angle, *Differentiator().jacobian([angle], variables(2))]),
        some_boxes(rng, 400),
    )
    found, cut = both.ranges(lo, hi), (lo[:, 0] <= 0) & (lo[:, 1] <= 0) & (hi[:, 1] >= 0)
    assert cut.sum() > 30 and not found.known[0, cut].any() and found.known[0, ~cut].mean() > 0.8
    for box in np.flatnonzero(found.known.all(0)):
        for x, y in (map(mp.mpf, point) for point in points_in(rng, lo[box], hi[box])):
            exact = mp.atan2(y, x), -y / (x * x + y * y), x / (x * x + y * y)
            assert all(map(within, found.lo[:, box], exact, found.hi[:, box]))
    # Either side of the cut, and across the other three half axes.
    centres = np.array([[-1, 0.1], [-1, -0.1], [0, 1], [0, -1], [1, 0]])
    assert both.ranges(centres - 1e-3, centres + 1e-3).known.all()


def test_a_side_that_is_not_taken_needs_no_value():
    found = bounds(lambda y: jnp.where(y > 0, jnp.log(y), y), -2, -1)
    assert np.allclose([found.lo, found.hi], [[-2], [-1]])


def test_a_solve_is_bounded_where_a_pivot_passes_zero():
    turn = lambda y: jnp.array([[y[0], 1], [-1, y[0]]])
    found = bounds(lambda y: jnp.linalg.inv(turn(y)), -0.1, 0.1)
    assert np.allclose(found.middle, [0, -1, 1, 0], atol=0.02) and (found.size < 1.1).all()


@pytest.mark.parametrize(
    "fn",
    [
        lambda y: jax.scipy.linalg.solve(jnp.outer(y, y) + jnp.eye(3), y + 1, assume_a="pos"),
        lambda y: jnp.linalg.solve(jnp.outer(y, y**2) + np.tri(3), jnp.outer(y, y[:2])),
        lambda y: jax.grad(lambda y: jnp.linalg.solve(jnp.outer(y, y) + np.tri(3), y)[0])(y),
        jax.grad(lambda y: jnp.maximum(y - 0.5, 0) @ y + jnp.max(y) + jnp.clip(y, 0.3, 0.6).sum()),
        lambda y: jax.lax.fori_loop(0, 20, lambda i, z: z - 0.1 * i * jnp.sin(z) * y[i % 3], y),
        lambda y: jax.nn.softmax(y).at[0].add(jax.scipy.special.logsumexp(y)) * jnp.cumprod(y),
        lambda y: jnp.linalg.norm(y) * jnp.linalg.det(jnp.outer(y, y) + jnp.eye(3)) + y**y,
    ],
)
def test_arrays_have_the_values_that_jax_gives(fn):
    points = np.random.default_rng(0).random((5, 3))
    found = Enclosure(formulas(fn, 3)).ranges(points)
    expected = np.transpose([np.ravel(value) for value in map(jax.jit(fn), points)])
    assert np.allclose([found.lo, found.hi], expected, rtol=1e-8, atol=1e-8)


def test_formulas_that_are_not_the_function_are_caught():
    closed, points = jax.make_jaxpr(lambda t, y: y**2)(0.0, np.ones(1)), np.c_[[0.3, 0.5, 2]]
    assert formulas_match_jax(closed, formulas(lambda y: y * y), points)
    assert not formulas_match_jax(closed, formulas(lambda y: y**3), points)


def test_a_matrix_is_called_definite_only_if_every_corner_is():
    rng = np.random.default_rng(0)
    root, room = rng.normal(size=(400, 3, 3)), rng.random((400, 3, 3)) * 0.05
    middle, room = root @ root.mT, room + room.mT
    sure = positive_definite(Interval((middle - room).T, (middle + room).T))
    signs = [np.outer(z, z) for z in [(1, a, b) for a in (1, -1) for b in (1, -1)]]
    # Rohn (1994): these four corners decide it.
    truth = np.all([np.linalg.eigvalsh(middle - room * z)[:, 0] > 0 for z in signs], 0)
    assert not (sure & ~truth).any() and sure.sum() > 0.8 * truth.sum() > 100
