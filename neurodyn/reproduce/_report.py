"""Running the papers' experiments, and writing the report."""

import html
import io
from pathlib import Path

import matplotlib.pyplot as plt

from .._files import replacing, versions
from ..batching import progress_bar
from . import _chaos, _nonsmooth, _perceptrons, _portfolios, _smooth
from ._claims import Claim, Section

PAPERS = dict(
    smooth=_smooth.PAPER,
    portfolios=_portfolios.PAPER,
    nonsmooth=_nonsmooth.PAPER,
    chaos=_chaos.PAPER,
    perceptrons=_perceptrons.PAPER,
)
VERDICTS = {True: "agrees", False: "differs", None: "not run"}
_MARK = '<meta name="generator" content="neurodyn reproduce">'
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; width: 100%; font-size: 0.9rem }
th, td { text-align: left; vertical-align: top; padding: 0.3rem 0.6rem }
tr { border-bottom: 1px solid #ddd }
.differs { background: #fdeee3 } .differs td:nth-child(4) { font-weight: bold }
figure { margin: 1.5rem 0 } img { max-width: 100% } figcaption, footer { color: #555 }
"""
_RULES = (
    "Each row states its test. An optimum agrees only if ours is the same. An error that a "
    "training run happened to reach agrees if ours is no higher, however much lower it is."
)
_DPI = 130


def reproduce(folder: Path, names: list[str], progress: bool | None) -> dict[str, list[Section]]:
    """Write `index.html` and its pictures, and return each paper's sections."""
    index = folder / "index.html"
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Name a folder for the report.")
    if index.exists() and _MARK.encode() not in index.read_bytes():
        raise ValueError(
            f"{index} is not a report of ours, and would be lost. Name another folder."
        )
    folder.mkdir(parents=True, exist_ok=True)
    jobs = [(name, run) for name in names for run in PAPERS[name].experiments]
    found: dict[str, list[Section]] = {name: [] for name in names}
    pictures: dict[str, bytes] = {}
    with progress_bar(len(jobs), " experiments", progress) as bar:
        for name, run in jobs:
            bar.set_description(name)
            found[name].append(section := run())
            for picture in section.pictures:
                picture.figure.savefig(data := io.BytesIO(), format="png", dpi=_DPI)
                pictures[f"{name}-{picture.name}.png"] = data.getvalue()
                plt.close(picture.figure)
            bar.update()
    # Nothing is written until all has run, so an interruption leaves an earlier report whole.
    for file, content in (pictures | {index.name: _page(found).encode()}).items():
        with replacing(folder / file) as opened:
            opened.write(content)
    return found


def tally(sections: list[Section]) -> str:
    verdicts = [claim.agrees for section in sections for claim in section.claims]
    missed = f", and {verdicts.count(None)} were not run" * (None in verdicts)
    return f"{verdicts.count(True)} of {len(verdicts)} claims agree{missed}"


def _tag(name: str, text: str) -> str:
    return f"<{name}>{html.escape(text)}</{name}>" if text else ""


def _row(claim: Claim) -> str:
    cells = (claim.subject, claim.published, claim.ours, VERDICTS[claim.agrees], claim.test)
    kind = ' class="differs"' * (claim.agrees is False)
    return f"<tr{kind}>{''.join(_tag('td', cell) for cell in cells)}</tr>"


def _section(name: str, section: Section) -> list[str]:
    head = "".join(_tag("th", word) for word in ("Claim", "Published", "Ours", "Verdict", "Test"))
    lines = [_tag("h3", section.title), _tag("p", section.setting), f"<table><tr>{head}</tr>"]
    lines += [*map(_row, section.claims), "</table>", _tag("p", section.remark)]
    for picture in section.pictures:
        width = round(96 * picture.figure.get_figwidth())
        image = f'src="{name}-{picture.name}.png" alt="{html.escape(picture.caption)}"'
        caption = _tag("figcaption", picture.caption)
        lines.append(f'<figure><img {image} width="{width}">{caption}</figure>')
    return lines


def _page(found: dict[str, list[Section]]) -> str:
    title = "The published results, reproduced"
    lines = ['<!doctype html><html lang="en"><head><meta charset="utf-8">', _MARK]
    lines += [_tag("title", title), f"<style>{_STYLE}</style></head><body>", _tag("h1", title)]
    lines += [_tag("p", "Every value under Ours, and every picture, was computed in this run.")]
    lines += [_tag("p", _RULES)]
    links = [
        f'<li><a href="#{name}">{html.escape(PAPERS[name].title)}</a>: {tally(sections)}.</li>'
        for name, sections in found.items()
    ]
    lines += ["<ul>", *links, "</ul>"]
    for name, sections in found.items():
        lines += [f'<h2 id="{name}">{html.escape(PAPERS[name].title)}</h2>']
        lines += [_tag("p", f"{PAPERS[name].authors}.")]
        lines += [line for section in sections for line in _section(name, section)]
    used = ", ".join(f"{name} {version}" for name, version in versions().items())
    return "\n".join([*lines, _tag("footer", f"In float64, with {used}."), "</body></html>\n"])
