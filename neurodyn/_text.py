"""Tables for a terminal and for a notebook. Every cell stays plain text."""

import html
import os
import unicodedata
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PyTree

from ._tables import Cell, as_csv, as_latex, unformatted, written
from ._types import Real


def plain(text: object) -> str:
    """Text on one line, with no control character that a terminal would obey."""
    hidden = ("Cc", "Cf", "Cs", "Zl", "Zp")
    return "".join(" " if unicodedata.category(c) in hidden else c for c in str(text))


def number(value: Real, digits: int = 4) -> str:
    return "-" if np.isnan(np.asarray(value)) else f"{value:.{digits}g}"


def share_text(share: float) -> str:
    """Never rounded to none or to all."""
    if 0 < share < 1 and f"{share:.1%}" in ("0.0%", "100.0%"):
        return "under 0.1%" if share < 0.5 else "over 99.9%"
    return f"{share:.1%}"


def flatten(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def point(x: PyTree, most: int = 5, digits: int = 5) -> str:
    """Entries too small to show beside one of order 1 are written as 0."""
    values = flatten(x)
    noise = 0.1 ** (digits + 1) * min(np.abs(values).max(), 1)
    shown = np.where(np.abs(values) < noise, 0, values)[:most] + 0.0
    return "(" + ", ".join([_entry(v, digits) for v in shown] + ["…"] * (values.size > most)) + ")"


def _entry(value: np.floating, digits: int) -> str:
    """A large one keeps two decimals, or points near a far origin would all look alike."""
    if 1 <= abs(value) < 1e12:
        known = np.finfo(np.result_type(value, np.float32)).precision + 1
        digits = max(digits, min(int(np.log10(abs(value))) + 3, known))
    return f"{value:.{digits}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def as_text(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    cells = [[plain(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
    return "\n".join(lines)


def as_html(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    def line(tag: str, cells: Sequence[object]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(str(c))}</{tag}>" for c in cells) + "</tr>"

    # These classes stop a notebook from typesetting a name such as $x$.
    body = line("th", header) + "".join(line("td", row) for row in rows)
    return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'


def _raw(cell: object) -> Cell:
    """One of Python's own numbers, None, or else text."""
    if isinstance(cell, np.generic | np.ndarray | jax.Array):
        return cell.item() if cell.shape == () and cell.dtype.kind in "biuf" else plain(cell)
    return cell if isinstance(cell, int | float | None) else plain(cell)


class Tabular:
    """A result that shows as lines of text around one table."""

    def _layout(self) -> tuple[list[str], Sequence[str], Sequence[Sequence[object]], list[str]]:
        raise NotImplementedError

    def _shown(self) -> tuple[list[str], Sequence[str], Sequence[Sequence[object]], list[str]]:
        """What is printed, which may be fewer rows than are written."""
        return self._layout()

    def _records(self) -> tuple[Sequence[str], Sequence[Sequence[object]]]:
        """The header and every row, with raw values: numbers, text, and None or NaN if unknown."""
        _, header, rows, _ = self._layout()
        return header, list(zip(*map(unformatted, zip(*rows, strict=True)), strict=True))

    def to_csv(self, path: str | os.PathLike | None = None) -> str:
        """The table as CSV, with numbers in full. It is also written to `path`, if there is one.

        Text that a spreadsheet would run as a formula gets a leading '.
        """
        header, rows = self._records()
        text = as_csv(self._heading(header), [[_raw(cell) for cell in row] for row in rows])
        return written(text, path, mark=True)

    def to_latex(self, path: str | os.PathLike | None = None) -> str:
        """The printed table as a LaTeX `tabular`. It is also written to `path`, if there is one.

        It needs the package booktabs. Names are escaped.
        """
        _, header, rows, _ = self._layout()
        text = as_latex(self._heading(header), [[plain(cell) for cell in row] for row in rows])
        return written(text, path)

    def _heading(self, header: Sequence[object]) -> list[str]:
        if not len(header):
            raise ValueError(f"There is no table to write. {self!r}")
        return [plain(name) for name in header]

    def __repr__(self) -> str:
        before, header, rows, after = self._shown()
        table = as_text(header, rows) if rows else ""
        blocks = ("\n".join(map(plain, before)), table, "\n".join(map(plain, after)))
        return "\n\n".join(block for block in blocks if block)

    def _repr_html_(self) -> str:
        before, header, rows, after = self._shown()
        text = lambda lines: "".join(f"<p>{html.escape(line)}</p>" for line in lines)
        inner = text(before) + (as_html(header, rows) if rows else "") + text(after)
        return f'<div class="tex2jax_ignore mathjax_ignore">{inner}</div>'
