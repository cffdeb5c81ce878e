"""Run the founding papers' experiments, and write a report of published values beside ours."""

import argparse
from pathlib import Path

from .._text import as_text
from ._output import Result

# As in the report's own table, which is slow to import.
PAPERS = ("smooth", "portfolios", "nonsmooth", "chaos", "perceptrons")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="FOLDER", help="for index.html and its pictures")
    add("--paper", choices=PAPERS, action="append", help="only this one; repeatable")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: only on a terminal")


def run(options: argparse.Namespace) -> Result:
    import matplotlib

    matplotlib.use("Agg")
    from ..reproduce import VERDICTS, reproduce, tally

    names = [name for name in PAPERS if name in (options.paper or PAPERS)]
    found = reproduce(options.folder, names, options.progress)
    claims = {name: [c for own in found[name] for c in own.claims] for name in found}
    rows = [[c.subject, c.published, c.ours, VERDICTS[c.agrees]] for n in names for c in claims[n]]
    index = options.folder / "index.html"
    shown = [[cell if len(cell) <= 56 else cell[:55] + "…" for cell in row] for row in rows]
    lines = [as_text(["claim", "published", "ours", ""], shown), ""]
    lines += [*(f"{name}: {tally(found[name])}." for name in names), f"Wrote {index}."]
    papers = {name: [claim._asdict() for claim in own] for name, own in claims.items()}
    return Result("\n".join(lines), dict(report=str(index), papers=papers))
