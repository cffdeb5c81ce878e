"""Mean–variance portfolios, after Zhang and Nie, solved by the networks in float64.

Every mean and variance is per period of the data; nothing is annualised.
"""

from ._aims import max_return, max_sharpe
from ._frontier import band, frontier, optimize
from ._market import Market, estimate
from ._notices import CostWarning
from ._results import Band, Frontier, Portfolio
from .reader import read_returns

__all__ = [
    "Band",
    "CostWarning",
    "Frontier",
    "Market",
    "Portfolio",
    "band",
    "estimate",
    "frontier",
    "max_return",
    "max_sharpe",
    "optimize",
    "read_returns",
]
