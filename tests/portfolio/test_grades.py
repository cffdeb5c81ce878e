import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from neurodyn.examples._markowitz import DATA
from neurodyn.portfolio import estimate, read_returns

RETURNS = read_returns(DATA, quiet=True)
RAMP = np.linspace(0.1, 0.4, 18)
OWN = pd.DataFrame(np.c_[RAMP[::-1], np.tile(RAMP[:, None], 8)], RETURNS.index, RETURNS.columns)
PAIRS = np.sqrt(OWN.to_numpy()[:, :, None] * OWN.to_numpy()[:, None])
FRAMES = {
    day: pd.DataFrame(own, RETURNS.columns, RETURNS.columns).iloc[::-1, ::-1]
    for day, own in zip(RETURNS.index, PAIRS, strict=True)
}


@pytest.mark.parametrize(
    "grades, pairs",
    [
        (OWN.to_numpy(), None),
        (OWN.iloc[::-1, ::-1], None),
        (OWN.reset_index(drop=True).iloc[:, ::-1], None),
        (pd.DataFrame(OWN.to_numpy()), None),
        (dict.fromkeys(RETURNS, (0.1, 0.4)) | {"AmericanTobacco": (0.4, 0.1)}, None),
        (OWN, PAIRS),
        (OWN, pd.concat(FRAMES)[::-1]),
        (OWN, pd.concat(FRAMES).unstack()),
        (OWN, FRAMES),
        (OWN, list(FRAMES.values())),
    ],
)
def test_the_first_assets_ramp_reversed(grades, pairs):
    market = estimate(RETURNS, grades, pair_grades=pairs)
    found = market.mean.iloc[0], *market.cov.iloc[0, :2]
    assert_allclose(found, [0.06089542, 0.06630732, 0.02141766], atol=1e-8)


def test_each_covariance_is_its_own_average():
    rng = np.random.default_rng(0)
    values, own = rng.normal(0, 0.1, (30, 3)), rng.uniform(1, 2, (30, 3))
    pairs = rng.uniform(1, 2, (30, 3, 3))
    pairs += pairs.mT.copy()
    market = estimate(values, own, pair_grades=pairs)
    apart = values - [np.average(values[:, j], weights=own[:, j]) for j in range(3)]
    for i, j in np.ndindex(3, 3):
        expected = np.average(apart[:, i] * apart[:, j], weights=pairs[:, i, j])
        assert_allclose(market.cov.iloc[i, j], expected)


def test_even_geometric_means_can_be_indefinite():
    """Each variance is thinned by a calm period that the other asset hardly counts."""
    values = [[0.1, 0.1], [-0.1, -0.1], [0, 0], [0, 0]]
    with pytest.raises(ValueError, match="grades give an indefinite"):
        estimate(values, [[1, 1], [1, 1], [10, 0.1], [0.1, 10]])
    pairs = np.ones((4, 2, 2))
    pairs[2:, 0, 1] = pairs[2:, 1, 0] = 0.01
    with pytest.raises(ValueError, match="pair_grades give an indefinite"):
        estimate(values, pair_grades=pairs)


@pytest.mark.parametrize(
    "options, words",
    [
        (dict(grades=OWN.rename(columns={"GM": "Ford"})), "unknown.*Ford"),
        (dict(grades=OWN.drop(columns="GM")), "lacks.*GM"),
        (dict(grades={"gm": (0.1, 0.4)}), "unknown.*gm"),
        (dict(pair_grades=pd.concat(FRAMES)[1:]), "lacks.*SharonSteel.*1937"),
        (dict(grades=OWN[1:]), "lacks 1937"),
        (dict(grades=OWN.to_numpy().T), r"18 × 9.*\(9, 18\)"),
        (dict(grades=OWN - 0.1), "must be positive"),
        (dict(pair_grades=PAIRS[0]), "18 periods × 9 assets × 9 assets"),
        (dict(pair_grades=OWN), "rows of .period, asset"),
        (dict(pair_grades=PAIRS + np.tri(9)), "not symmetric"),
    ],
)
def test_bad_grades(options, words):
    with pytest.raises(ValueError, match=words):
        estimate(RETURNS, **options)
