"""Yearly returns of nine US stocks, 1937–54, from H. Markowitz, Portfolio Selection (1959).

The grades, errors, holdings and bounds are those of Keyshamsvand and Nazemi.
"""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..networks import FischerBurmeister
from ._example import example

if TYPE_CHECKING:
    from ..portfolio import Market

DATA = Path(__file__).with_name("markowitz.csv")
GRADES = (0.1, 0.4)
MEAN_ERROR = [0.014, 0.014, 0.039, 0.041, 0.047, 0.010, 0.027, 0.043, 0.028]
TRADING: dict[str, Any] = dict(
    bounds=(0, [0.2, 0.2, 0.3, 0.3, 0.35, 0.4, 0.2, 0.25, 0.3]),
    holdings=[0.1, 0.4, 0, 0, 0, 0, 0.3, 0.2, 0],
    costs=0.01,
)


def markowitz_market() -> "Market":
    """Markowitz's nine stocks, with grades that rise from 0.1 to 0.4 and admissible errors."""
    from ..portfolio import estimate, read_returns

    return estimate(read_returns(DATA, quiet=True), GRADES, MEAN_ERROR)


def markowitz() -> Callable:
    from ..portfolio._model import Model
    from ..portfolio._program import program

    model = Model.of(markowitz_market().optimistic(), wealth=1.0, credit=0.0, rate=0.0, **TRADING)
    network = FischerBurmeister(program(model, 0.15, scaled=False))
    summary = "the least-variance portfolio of nine stocks that returns 15%, and its nine trades"
    return example(summary, network, None, np.full(18, 0.1), None, 0.01872851, (0, 0.3))
