"""Splitting a line into fields, in the free and in the fixed format.

Both formats give the same lists, with "" for a name that is left out:

    ROWS                       [type, row]
    COLUMNS, RHS and RANGES    [column or set, row, value], and perhaps another row and value
    a Hessian                  [column, column, value], and perhaps another column and value
    BOUNDS                     [type, set, column], and perhaps a value
    OBJSENSE and OBJNAME       [text]
"""

import math
import re
from dataclasses import dataclass, field
from operator import itemgetter

from ._errors import LayoutError, LineError, quoted

# The sections of a Hessian that usually list one triangle.
TRIANGULAR = ("QUADOBJ", "QSECTION", "QUADS", "QUADRATIC", "HESSIAN")
HESSIANS = (*TRIANGULAR, "QMATRIX", "DMATRIX")
# Sections that a continuous QP cannot hold, and what each describes.
UNSUPPORTED = {
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "REFROW": "the weights of special ordered sets",
    "QCMATRIX": "a quadratic constraint",
    "CSECTION": "a conic constraint",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "a piecewise linear objective",
    "LAZYCONS": "the lazy constraints of an integer program",
    "USERCUTS": "the cuts of an integer program",
    "SCENARIOS": "several scenarios",
}
ONE_VALUE = ("OBJSENSE", "OBJNAME")
VALUED_BOUNDS = ("LO", "UP", "FX")
MARKER = "'MARKER'"

_SECTIONS = {"NAME", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"}
_SECTIONS |= {*ONE_VALUE, *HESSIANS, *UNSUPPORTED}
_PAIRS = "and then one or two pairs of a name and a number"
_EXPECTED = {
    "ROWS": "a type and a name",
    "BOUNDS": "a type, the name of a set, a column and, for LO, UP and FX, a number",
    "RHS": f"the name of a set, {_PAIRS}",
    "RANGES": f"the name of a set, {_PAIRS}",
}
# A line is split at most this often. No valid one has so many words.
_MOST_WORDS = 6
_DOLLAR = re.compile(r"(?<!\S)\$")
_BARE_DOLLAR = re.compile(r"(?<!\S)\$(?!\S)")
# Fortran allows blanks beside a sign or an exponent's letter. Between digits they part two numbers.
_BLANK_IN_NUMBER = re.compile(r"(?<=[-+EeDd]) +| +(?=[EeDd])")

# In the fixed format, the columns of the first pair's name, counted from 0.
_FIRST = slice(14, 22)
# Those of the second pair's name.
_SECOND = slice(39, 47)
# The columns after this many may hold only a sequence number.
_WIDTH = 72
# All the fields: a type, a name, and two pairs of a name and a number.
_FIELDS = itemgetter(slice(1, 3), slice(4, 12), _FIRST, slice(23, 38), _SECOND, slice(48, _WIDTH))
# The columns between the fields, which must be blank.
_GAPS = itemgetter(3, 12, 13, 22, 38, 47)


def to_float(text: str) -> float:
    """NaN unless the text is a number. Its exponent may begin with Fortran's D."""
    if "_" in text or not text.isascii():  # Python's float accepts both.
        return math.nan
    try:
        return float(text)
    except ValueError:
        try:
            return float(text.upper().replace("D", "E"))
        except ValueError:
            return math.nan


def is_number(text: str) -> bool:
    return not math.isnan(to_float(text))


def number(text: str, finite: bool = False) -> float:
    value = to_float(text)
    if not math.isfinite(value) and (finite or math.isnan(value)):
        wanted = "a finite number" if finite else "a number"
        raise LineError(f"{quoted(text)} is not {wanted}.")
    return value


@dataclass
class Context:
    """What has been read so far, on which the meaning of a line depends."""

    section: str = ""
    rows: dict[str, int] = field(default_factory=dict)
    columns: dict[str, int] = field(default_factory=dict)
    set_name: str = ""
    """That of the last line in RHS, RANGES or BOUNDS."""
    dollar_names: bool = False
    """Whether a name begins with $. A comment then needs a blank after its $."""

    @property
    def comment(self) -> re.Pattern[str]:
        return _BARE_DOLLAR if self.dollar_names else _DOLLAR


def _header(text: str) -> tuple[str, str] | None:
    """The section that the text begins, and what follows its keyword."""
    keyword, *rest = text.split(None, 1) or [""]
    return (keyword.upper(), "".join(rest).strip()) if keyword.upper() in _SECTIONS else None


def _wrong_fields(section: str, format: str) -> LayoutError:
    expected = _EXPECTED.get(section, f"a column, {_PAIRS}")
    return LayoutError(f"In the {format} format, a line of {section} has {expected}.")


def _unknown_section(text: str) -> LayoutError:
    return LayoutError(f"{quoted(text.strip())} cannot be read: it begins no known section.")


def split_free(line: str, context: Context) -> tuple[str, str] | list[str]:
    """A section and the rest of its header, or the fields of a data line; none for a comment."""
    if "$" in line:
        line = _without_comment(line, context)
    words, section = line.split(None, _MOST_WORDS), context.section
    if not words:
        return []
    if words[0].upper() in _SECTIONS and _is_header(line, words, context):
        return _header(line) or []
    if section in ONE_VALUE or section in UNSUPPORTED:
        return [line.strip()]
    if section in ("", "NAME", "ENDATA") or (len(words) == 1 and not line[0].isspace()):
        raise _unknown_section(line)
    if section == "ROWS":
        fits = len(words) == 2
    elif section == "BOUNDS":
        if _omits_set(words, context):
            words.insert(1, "")
        fits = len(words) in (3, 4)
    else:
        if section in ("RHS", "RANGES") and len(words) % 2 == 0:
            words.insert(0, "")
        fits = len(words) in (3, 5)
    if not fits:
        raise _wrong_fields(section, "free")
    return words


def _without_comment(line: str, context: Context) -> str:
    """A word that begins with $ begins a comment, unless it stands where a name is declared."""
    first, *others = line.split(None, 3)
    if "OBJNAME" in (context.section, first.upper()):
        return _BARE_DOLLAR.split(line, 1)[0]
    if context.section in ("ROWS", "BOUNDS"):  # Such as: N $cost
        name = others[0] if others and not first.startswith("$") else ""
    else:  # Such as: $x cost 1
        is_entry = others and (others[0] in context.rows or any(map(is_number, others[:2])))
        name = first if is_entry else ""
    start = line.index("$") + 1 if name.startswith("$") and name != "$" else 0
    found = context.comment.search(line, start)
    return line[: found.start()] if found else line


def _is_header(line: str, words: list[str], context: Context) -> bool:
    """For a line whose first word is a keyword, which a column, a row or a set may be named.

    Some writers begin data in column 1 too, so the words decide and not the indentation.
    """
    keyword, section = words[0].upper(), context.section
    if section == "OBJNAME" and len(words) == 1 and line[0].isspace():
        return False
    if len(words) == 1 or section in ("", "NAME", "ENDATA", *ONE_VALUE):
        return True
    if len(words) == 2:
        is_entry = section in ("RHS", "RANGES") and words[0] in context.rows
        return keyword != "NAME" and not (is_entry and is_number(words[1]))
    # The only longer header is MOSEK's: CSECTION name parameter type.
    return keyword == "CSECTION" and len(words) == 4 and not is_number(words[3])


def _omits_set(words: list[str], context: Context) -> bool:
    """Whether a line of BOUNDS leaves out the name of its set."""
    if len(words) != 3:
        return len(words) == 2
    kind, first, second = words
    if first == context.set_name or not is_number(second):
        return False
    if kind.upper() in VALUED_BOUNDS:
        return True
    return first in context.columns and second not in context.columns


def split_fixed(line: str, context: Context) -> tuple[str, str] | list[str]:
    """As `split_free`. The fields begin in columns 2, 5, 15, 25, 40 and 50.

    Columns 73 to 80 may hold a sequence number. A number may spill into the blanks beside its
    field, as long as one is left.
    """
    section = context.section
    if not line[0].isspace() and (header := _header(line)) and header[0] == "NAME":
        return header  # The problem's name may be of any length.
    if "$" in line:
        for comment in context.comment.finditer(line, _FIRST.start):
            at = comment.start()
            if not any(
                at < name.stop and line[name.start : at].strip() for name in (_FIRST, _SECOND)
            ):
                line = line[:at]
                break
    card, sequence = line[:_WIDTH].rstrip(), line[_WIDTH - 1 :].rstrip()
    if sequence and (sequence[0] != " " or len(sequence) > 9 or len(sequence.split()) > 1):
        raise LayoutError("In the fixed format, only a sequence number may follow column 71.")
    if not card:
        return []
    if not card[0].isspace():
        if header := _header(card):
            return header
        raise _unknown_section(card)
    if section in ONE_VALUE or section in UNSUPPORTED:
        return [card.strip()]
    if section in ("", "NAME", "ENDATA"):
        raise _unknown_section(card)
    if "".join(_GAPS(card.ljust(_WIDTH))).strip() or "\t" in card:
        raise LayoutError("In the fixed format, fields begin in columns 2, 5, 15, 25, 40 and 50.")
    kind, name, *rest = map(str.strip, _FIELDS(card))
    rest[1::2] = map(_without_blanks, rest[1::2])
    while rest and not rest[-1]:
        rest.pop()
    if section == "ROWS":
        fields, fits = [kind, name], kind and name and not rest
    elif section == "BOUNDS":
        fields, fits = [kind, name, *rest], kind and len(rest) in (1, 2) and rest[0]
    else:
        rest = list(filter(None, rest)) if rest[:1] == [MARKER] else rest
        fields, fits = [name, *rest], not kind and len(rest) in (2, 4) and all(rest)
    if not fits:
        raise _wrong_fields(section, "fixed")
    return fields


def _without_blanks(number: str) -> str:
    return _BLANK_IN_NUMBER.sub("", number) if " " in number else number
