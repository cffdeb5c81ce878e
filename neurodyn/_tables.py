"""Tables as CSV and as LaTeX. A cell is a number, None, or one line of text, which stays text."""

import csv
import io
import math
import os
import re
import unicodedata
from collections.abc import Sequence

from ._files import replacing

# What starts a formula in a spreadsheet, with the full-width forms that East Asian ones accept.
_FORMULA = tuple("=+-@＝＋－＠")
_NUMBER = r"-?(?:(?:0|[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d*)(?:\.\d+)?(?:e[+-]\d+)?|inf)"
_ONE_NUMBER = re.compile(rf"{_NUMBER}%?")
# A number, one with its error, a range, or a point.
_FIGURES = re.compile(rf"\(?{_NUMBER}%?(?:(?:, | ± |–){_NUMBER}%?)*(?:, …)?\)?")
_MISSING = ("", "-", "nan")

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi o pi rho "
    "varsigma sigma tau upsilon varphi chi psi omega"
)
_CAPITALS = "A B Gamma Delta E Z H Theta I K Lambda M N Xi O Pi P - Sigma T Upsilon Phi X Psi Omega"
_MATHS = {
    **{chr(ord("α") + i): name for i, name in enumerate(_GREEK.split())},
    **{chr(ord("Α") + i): name for i, name in enumerate(_CAPITALS.split()) if name != "-"},
    **{"µ": "mu", "ϵ": "epsilon", "ϕ": "phi", "±": "pm", "×": "times", "·": "cdot", "−": "-"},
    **{"≤": "leq", "≥": "geq", "≠": "neq", "≈": "approx", "∞": "infty", "∈": "in", "√": "surd"},
    **{"∇": "nabla", "∂": "partial", "→": "rightarrow", "←": "leftarrow", "‖": "Vert"},
}
_LATEX = str.maketrans(
    {
        **{c: "\\" + c for c in "&%$#_{}"},
        **{c: f"${name}$" if len(name) == 1 else f"$\\{name}$" for c, name in _MATHS.items()},
        **{c: f"$_{{{unicodedata.normalize('NFKC', c)}}}$" for c in "₀₁₂₃₄₅₆₇₈₉ᵢⱼ"},
        **{c: f"$^{{{unicodedata.normalize('NFKC', c)}}}$" for c in "⁰¹²³⁴⁵⁶⁷⁸⁹ᵀ"},
        "⁻": "$^{-}$",
        "ẋ": r"$\dot x$",
        "ẏ": r"$\dot y$",
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "`": r"\textasciigrave{}",
        # The default font has no straight quote, and babel makes the character a command.
        '"': r"\texttt{\char34}",
        "–": "--",
        "—": "---",
        "…": r"\ldots{}",
    }
)


Cell = str | float | None


def as_csv(header: Sequence[Cell], rows: Sequence[Sequence[Cell]]) -> str:
    """Text is quoted, numbers are written in full, and what is unknown is left empty."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows([_csv_cell(cell) for cell in row] for row in (header, *rows))
    return text.getvalue()


def _csv_cell(cell: Cell) -> Cell:
    if isinstance(cell, str):
        return "'" + cell if cell.lstrip().startswith(_FORMULA) else cell
    return "" if cell is None or math.isnan(cell) else cell


def unformatted(column: Sequence[object]) -> Sequence[object]:
    """A printed column as numbers, if that is all that it holds. A percentage becomes a share."""
    cells = [str(cell) for cell in column]
    if not all(cell in _MISSING or _ONE_NUMBER.fullmatch(cell) for cell in cells):
        return column

    def value(cell: str) -> float:
        if cell.endswith("%"):
            return float(cell[:-1]) / 100
        return int(cell) if cell.lstrip("-").isdigit() else float(cell)

    return [None if cell in _MISSING else value(cell.replace(",", "")) for cell in cells]


def as_latex(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A `tabular` with booktabs' rules. Columns of figures are set as mathematics, on the right."""
    figures = [
        all(row[i] in _MISSING or _FIGURES.fullmatch(row[i]) for row in rows)
        for i in range(len(header))
    ]
    body = [
        [_figures(cell) if own else _escaped(cell) for cell, own in zip(row, figures, strict=True)]
        for row in rows
    ]
    head, *lines = (" & ".join(row) + r" \\" for row in ([*map(_escaped, header)], *body))
    columns = "".join("r" if own else "l" for own in figures)
    top = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", head, r"\midrule"]
    return "\n".join([*top, *lines, r"\bottomrule", r"\end{tabular}", ""])


def _escaped(text: str) -> str:
    # TeX would join each of these pairs into one dash or quote.
    parts = re.split(r"(?<=[-–—])(?=[-–—])|(?<=')(?=')|(?<=,)(?=,)", text.strip())
    text = "{}".join(part.translate(_LATEX) for part in parts)
    # At the start of a row, these would be read as options of the \\ or the rule before it.
    return re.sub(r"^[\[*]", r"{\g<0>}", text)


def _figures(cell: str) -> str:
    if cell in _MISSING:
        return "--" if cell else ""

    def typeset(text: str) -> str:
        digits, _, power = text.replace("inf", r"\infty").replace(",", "{,}").partition("e")
        if power:
            return rf"${digits}\times10^{{{int(power)}}}$"
        return f"${digits}$" if text.startswith(("-", "inf")) else text

    parts = re.split(f"({_NUMBER})", cell)
    return "".join(typeset(p) if i % 2 else p.translate(_LATEX) for i, p in enumerate(parts))


def written(text: str, path: str | os.PathLike | None, mark: bool = False) -> str:
    """The text, saved too if there is a path. Excel needs the byte-order `mark` to read UTF-8."""
    if path is not None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"path must be a file's name or None, not {type(path).__name__}.")
        if os.path.isdir(path):
            raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
        with replacing(path) as file:
            file.write(text.encode("utf-8-sig" if mark and not text.isascii() else "utf-8"))
    return text
