"""From files of prices or returns to an efficient frontier, or to one portfolio."""

import argparse
import csv
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._text import plain
from ..examples import _markowitz
from ._case import add_seed, count, numbers
from ._output import Result

_READER = ("kind", "units", "date_order", "decimal", "column", "sheet", "encoding", "assets")
_READER += ("asset_column", "ignore", "wide", "newest_first")
_FIELDS = ("expected_return", "variance", "violation", "success", "message", "turnover", "cost")


def _names(text: str) -> list[str]:
    return next(csv.reader([text]), [])


def _by_asset(text: str) -> Any:
    """0.1, or 0.1,0.2,0.3 in the assets' order, or NAME=0.1,OTHER=0.2."""
    if "=" not in text:
        return numbers(text)
    pairs = (part.rpartition("=") for part in next(csv.reader([text])))
    return {name.strip(): numbers(value or "?")[0] for name, _, value in pairs}


def _group(text: str) -> tuple:
    """A,B,C:LOWER:UPPER, where either limit may be empty."""
    names, *sides = text.rsplit(":", 2)
    try:
        lower, upper = (float(side) if side.strip() else None for side in sides)
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not like A,B,C:0.1:0.4 or A,B::0.4"
        ) from None
    return [name.strip() for name in _names(names)], lower, upper


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE", help="CSV, TSV or xlsx; or `markowitz`")
    parser.add_argument("--weights", metavar="FILE", help="write the weights as CSV")
    add_seed(parser)
    about = (
        "V is a number, a list in the assets' order, or NAME=0.1,OTHER=0.2. Write "
        "--lower=-1,0 for a minus sign. All is per period."
    )
    model = parser.add_argument_group("the model", about)
    add = model.add_mutually_exclusive_group().add_argument
    add("--target", type=numbers, metavar="R,...", help="expected returns, in place of --points")
    add("--max-sharpe", action="store_true", help="the one portfolio with the best Sharpe ratio")
    add(
        "--max-return",
        "--volatility",
        type=float,
        metavar="VOLATILITY",
        help="the one with the best return for this standard deviation",
    )
    add = model.add_argument
    add("--risk-free", type=float, metavar="R", help="the rate for --max-sharpe (default 0)")
    add("--points", type=count, default=50, metavar="N", help="points on the frontier (default 50)")
    add("--lower", type=_by_asset, default=0.0, metavar="V", help="least shares (default 0)")
    add("--upper", type=_by_asset, metavar="V", help="greatest shares")
    add(
        "--group",
        "--groups",
        type=_group,
        action="append",
        metavar="A,B:LOW:HIGH",
        help="limits on the total share of these assets, by name or from position 0; repeatable",
    )
    add("--max-assets", type=count, metavar="N", help="the most assets to hold, chosen by a search")
    add("--holdings", type=_by_asset, metavar="V", help="the shares held now")
    add("--costs", type=_by_asset, default=0.0, metavar="V", help="the cost of trading one unit")
    add(
        "--holding-period",
        type=float,
        default=1.0,
        metavar="PERIODS",
        help="the periods of the data over which the costs are spread (default 1)",
    )
    add(
        "--max-turnover",
        type=float,
        metavar="SHARE",
        help="the most that may be bought plus sold, such as 0.2 for a fifth of the wealth",
    )
    add("--wealth", type=float, default=1.0, help="the money to invest (default 1)")
    add("--credit", type=float, default=0.0, help="the most money that may be borrowed")
    add("--rate", type=float, default=0.0, help="the interest on it")
    add("--grades", type=numbers, metavar="A,B,...", help="a ramp's ends, or one for each period")
    for name, kind, metavar, what in (
        ("mean", _by_asset, "V", "the admissible error in the means"),
        ("cov", str, "C", "that in the covariance: a share of it, or a CSV file of a bare matrix"),
    ):
        add(f"--{name}-error", type=kind, metavar=metavar, help=f"{what}; plus or minus")
        add(
            f"--{name}-error-low",
            type=kind,
            metavar=metavar,
            help="its signed lower end, if it differs",
        )
    add("--network", metavar="NAME", help="such as FischerBurmeister (default: the fastest)")
    add = parser.add_argument_group("reading", "Needed only when an error names one.").add_argument
    add("--kind", choices=["prices", "returns", "log-returns"])
    add("--units", choices=["percent", "fraction"])
    add("--date-order", choices=["dmy", "mdy", "ymd"])
    add("--decimal", metavar="MARK", help="a point or a comma")
    add("--column", metavar="NAME", help="the field of a table of quotes, or its position")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--assets", type=_names, metavar="A,B,...", help="keep only these")
    add("--asset-column", metavar="NAME", help="the column of a long table that names the assets")
    add("--ignore", type=_names, metavar="A,B,...", help="columns to leave out")
    add("--newest-first", action=argparse.BooleanOptionalAction, help="for a table with no dates")
    add("--wide", action="store_true", help="every named column of numbers is an asset")


def _market(options: argparse.Namespace) -> tuple[Any, Any, bool]:
    """The returns, their market, and whether it has admissible errors."""
    from ..portfolio import Market, estimate, read_returns

    files, grades, mean_error = options.files, options.grades, options.mean_error
    if files == ["markowitz"] and not Path("markowitz").exists():
        files, grades = [_markowitz.DATA], grades or _markowitz.GRADES
        mean_error = mean_error or (None if options.assets else _markowitz.MEAN_ERROR)
    reading = {name: getattr(options, name) for name in _READER}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # They are in the notes.
        returns = read_returns(*files, quiet=True, **reading)
    market = estimate(returns, grades, kind="returns" if options.kind else None)

    def matrix(text: str | None) -> Any:
        try:
            return float(text or 0) * market.cov
        except ValueError:
            return np.loadtxt(str(text), delimiter=",", ndmin=2, encoding="utf-8-sig")

    mean, cov = mean_error or 0.0, matrix(options.cov_error)
    mean = mean if options.mean_error_low is None else (options.mean_error_low, mean)
    cov = cov if options.cov_error_low is None else (matrix(options.cov_error_low), cov)
    banded = any((mean_error, options.mean_error_low, options.cov_error, options.cov_error_low))
    return returns, Market(market.mean, market.cov, mean, cov), banded


def _terms(options: argparse.Namespace, assets: list[str]) -> dict[str, Any]:
    names = ("holdings", "costs", "wealth", "credit", "rate", "max_assets", "network")
    names += ("holding_period", "max_turnover")
    # The options say which side is which, and arrays are never read as a pair for each asset.
    bounds = [np.array(s) if isinstance(s, list) else s for s in (options.lower, options.upper)]
    member = lambda name: int(name) if name.isdecimal() and name not in assets else name
    groups = [([*map(member, own)], *sides) for own, *sides in options.group or ()]
    terms = {name: getattr(options, name) for name in names}
    return terms | dict(bounds=bounds, groups=groups, key=options.seed)


def _frontiers(options: argparse.Namespace, market: Any, banded: bool, terms: dict) -> tuple:
    """The result, its text, and its data."""
    from ..portfolio import band, frontier

    solve: Any = band if banded else frontier
    result = solve(market, options.target, points=options.points, **terms)
    data = {
        name: {f: getattr(side, f) for f in ("targets", *_FIELDS, "notes")}
        | dict(weights=side.weights.to_dict("records"))
        for name, side in (vars(result) if banded else {"frontier": result}).items()
    }
    return result, repr(result), data


def _portfolios(options: argparse.Namespace, market: Any, banded: bool, terms: dict) -> tuple:
    """As `_frontiers`. To be saved and drawn, each portfolio becomes a frontier of one point."""
    from ..portfolio import Band, Frontier, max_return, max_sharpe

    solve: Any = max_sharpe if options.max_sharpe else max_return
    aim = (options.risk_free or 0.0) if options.max_sharpe else options.max_return
    markets = {"portfolio": market}
    if banded:
        markets = dict(optimistic=market.optimistic(), pessimistic=market.pessimistic())
    lines, texts, data = [], [], {}
    for name, own in markets.items():
        best = solve(own, aim, **terms)
        fields = (*_FIELDS, "notes", "volatility", *["sharpe"] * options.max_sharpe)
        data[name] = {f: getattr(best, f) for f in fields} | dict(weights=best.weights.to_dict())
        texts.append(f"{name.title()}: " * banded + repr(best))
        each: Any = {f: np.array([getattr(best, f)]) for f in _FIELDS} | dict(
            message=[best.message]
        )
        weights = best.weights.to_frame().T
        each |= dict(max_assets=best.max_assets, trading=best.trades is not None)
        lines.append(Frontier(np.full(1, np.nan), weights, market=own, **each))
    return Band(*lines) if banded else lines[0], "\n\n".join(texts), data


def run(options: argparse.Namespace) -> Result:
    from ..portfolio import CostWarning
    from ..portfolio._notices import by_side

    if options.risk_free is not None and not options.max_sharpe:
        raise ValueError("--risk-free is for --max-sharpe. The interest on credit is --rate.")
    returns, market, banded = _market(options)
    solve = _portfolios if options.max_sharpe or options.max_return is not None else _frontiers
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        warnings.simplefilter("ignore", CostWarning)  # Each result prints its own.
        result, text, sides = solve(options, market, banded, _terms(options, list(returns)))
    notes = returns.attrs["notes"] + list(dict.fromkeys(plain(w.message) for w in caught or ()))
    if options.weights:
        result.to_csv(options.weights)
    data: dict[str, Any] = dict(assets=list(returns), periods=len(returns), per="period")
    notices = by_side({name: side["notes"] for name, side in sides.items()})
    data |= dict(notes=notes + notices, columns=returns.attrs["columns"])
    data |= dict(mean=market.mean.to_dict(), covariance=market.cov.to_numpy())
    return Result(
        "\n".join(notes) + f"\n\n{market!r}\n\n{text}",
        data | sides,
        all(np.all(side["success"]) for side in sides.values()),
        lambda plot: plot.portfolio(result),
    )
