"""Several networks on one problem."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import neurodyn as nd


@pytest.mark.slow
def test_compare():
    qp = nd.QuadraticProgram(np.eye(2), [0, 0], G=[-1, -1], h=-1)
    result = nd.compare(
        {"$slow$": nd.PrimalDual(qp), "_fast": nd.PrimalDual(qp, 10.0), "kc": nd.KennedyChua(qp)}
    )
    slow, fast, penalty = result.entries
    assert [e.neurons for e in result.entries] == [3, 3, 2] and penalty.status == "infeasible"
    assert_allclose(slow.settling_time / fast.settling_time, 10, rtol=0.1)
    assert_allclose(penalty.x, 1e4 / (1 + 2e4))
    assert "$slow$" in str(result)
    texts = nd.plot.comparison(result).get_legend().get_texts()
    assert [t.get_text() for t in texts[:2]] == ["$slow$ (3)", "_fast (3)"]
    assert not texts[0].get_parse_math()
    plt.close("all")
