"""Reading the sections of a file, line by line, into a `Model`."""

import math
from array import array
from collections.abc import Callable, Iterable

import numpy as np
import scipy

from ._comments import PULP_SENSE, Preamble
from ._errors import LayoutError, LineError, quoted
from ._fields import (
    HESSIANS,
    MARKER,
    ONE_VALUE,
    UNSUPPORTED,
    VALUED_BOUNDS,
    Context,
    number,
)
from ._hessian import Hessian
from ._limits import ColumnBounds, Given, is_infinite, row_limits
from ._model import Model

Splitter = Callable[[str, Context], tuple[str, str] | list[str]]

_ENDINGS = ("", "IMIZE", "IMISE", "IMIZATION", "IMISATION", "IMUM")
_SENSES = {stem + end: sense for stem, sense in (("MIN", 1), ("MAX", -1)) for end in _ENDINGS}
_INTEGER = "is an integer variable, and the networks are continuous."
_SEMICONTINUOUS = "is semi-continuous, which takes an integer variable to state."
_DISCRETE_BOUNDS = dict(BV=_INTEGER, LI=_INTEGER, UI=_INTEGER, SI=_INTEGER, SC=_SEMICONTINUOUS)


class Parser:
    """One reading of a file, in the format that `split` knows. `line` is how far it came."""

    def __init__(self, split: Splitter) -> None:
        self.split, self.context, self.line = split, Context(), 0
        self.header_line = 0
        self.after_end = False
        self.notes: dict[str, tuple[int, str]] = {}
        self.sense: Given | None = None
        self.objective_name: tuple[str, int] | None = None
        self.preamble = Preamble()
        self.row_kinds: list[str] = []
        self.row_lines = array("q")
        self.entry_rows, self.entry_columns, self.entry_values = array("q"), array("q"), array("d")
        self.column: str | None = None
        self.lines_in_column: dict[int, int] = {}
        self.integer = False
        self.rhs_column_line = 0
        self.first_sets: dict[str, str] = {}
        self.vectors: dict[str, dict[int, Given]] = {"RHS": {}, "RANGES": {}}
        self.bounds: dict[int, ColumnBounds] = {}
        self.hessian: Hessian | None = None
        self.readers: dict[str, Callable[[list[str]], None]] = {
            "OBJSENSE": self._sense,
            "OBJNAME": self._objective_name,
            "ROWS": self._row,
            "COLUMNS": self._column,
            "RHS": self._vector,
            "RANGES": self._vector,
            "BOUNDS": self._bound,
            **dict.fromkeys(HESSIANS, self._hessian_entry),
            **dict.fromkeys(UNSUPPORTED, self._unsupported),
        }

    def read(self, lines: Iterable[str]) -> Model:
        try:
            for text in lines:
                self.feed(text)
            if self.context.section != "ENDATA":
                raise LineError("The file ends without ENDATA, so it may be cut short.")
            return self._model()
        except LineError as error:
            error.line = error.line or self.line
            raise

    def feed(self, text: str) -> tuple[str, str] | list[str]:
        """Read the next line, and return what it was split into."""
        self.line += 1
        if text[0] == "*":
            self._comment(text)
            return []
        if isinstance(fields := self.split(text, self.context), tuple):
            self._header(*fields)
        elif fields:
            if fields[0].startswith("$"):
                self._note("$", f"{quoted(fields[0])} is read as a name, not as a comment.")
            self.readers[self.context.section](fields)
        return fields

    def _note(self, topic: str, text: str, line: int | None = None) -> None:
        """Only the first on each topic is kept."""
        self.notes.setdefault(topic, (line or self.line, text))

    def _comment(self, text: str) -> None:
        if pulp := PULP_SENSE.fullmatch(text):
            self._sense([pulp[1]])
        elif not self.context.rows:
            self.preamble.add(text, self.line)

    def _header(self, section: str, rest: str) -> None:
        self.after_end |= self.context.section == "ENDATA"
        if self.after_end and section not in ("NAME", "ENDATA", *HESSIANS):
            raise LineError(f"{section} comes after ENDATA, where only a Hessian may.")
        if section == "NAME" and self.context.rows and self.context.section != "ENDATA":
            raise LayoutError("NAME must come before the rows.")
        old_section = self.context.section
        if (old_section, self.sense) == ("OBJSENSE", None):
            raise LineError("OBJSENSE is not followed by MIN or MAX.", self.header_line)
        if (old_section, self.objective_name) == ("OBJNAME", None):
            raise LineError("OBJNAME is not followed by a row's name.", self.header_line)
        self.context.section, self.context.set_name = section, ""
        self.header_line, self.column = self.line, None
        if section in HESSIANS:
            old = self.hessian
            if old is None or not old.values:
                self.hessian = Hessian(section, rest, self.line, self.after_end)
            elif (old.section, old.row_name) != (section, rest):
                raise LineError(f"A Hessian was given already, from line {old.line}.")
        elif rest and (section in ONE_VALUE or section in UNSUPPORTED):
            self.readers[section]([rest])
        elif section == "NAME":
            self.preamble.add(rest, self.line)
        elif rest:
            raise LayoutError(f"{section} begins a section, so {quoted(rest)} cannot follow it.")

    def _unsupported(self, _: list[str]) -> None:
        section = self.context.section
        reason = f"{section} gives {UNSUPPORTED[section]}, which a continuous QP cannot hold."
        raise LineError(reason, self.header_line)

    def _sense(self, fields: list[str]) -> None:
        if (sense := _SENSES.get(fields[0].upper())) is None:
            raise LineError(f"The objective's sense is {quoted(fields[0])}; it must be MIN or MAX.")
        if self.sense and self.sense.value != sense:
            raise LineError(f"This sense contradicts that of line {self.sense.line}. Remove one.")
        self.sense = Given(sense, self.line)

    def _objective_name(self, fields: list[str]) -> None:
        if self.objective_name:
            raise LineError(f"The objective was named already, on line {self.objective_name[1]}.")
        self.objective_name = fields[0], self.line

    def _declare(self, names: dict[str, int], name: str) -> None:
        names[name] = len(names)
        self.context.dollar_names |= name[0] == "$"

    def _row_index(self, name: str) -> int:
        if (index := self.context.rows.get(name)) is None:
            raise LineError(f"There is no row {quoted(name)} in ROWS.")
        return index

    def _column_index(self, name: str) -> int:
        if (index := self.context.columns.get(name)) is None:
            raise LineError(f"There is no column {quoted(name)} in COLUMNS.")
        return index

    def _row(self, fields: list[str]) -> None:
        (kind, name), rows = fields, self.context.rows
        if kind.upper() not in ("N", "L", "G", "E"):
            raise LineError(f"The row's type is {quoted(kind)}; it must be N, L, G or E.")
        if name in rows:
            raise LineError(
                f"This repeats the row {quoted(name)} of line {self.row_lines[rows[name]]}."
            )
        self._declare(rows, name)
        self.row_kinds.append(kind.upper())
        self.row_lines.append(self.line)

    def _column(self, fields: list[str]) -> None:
        if fields[1] == MARKER and MARKER not in self.context.rows:
            if fields[2:] not in (["'INTORG'"], ["'INTEND'"]):
                raise LineError(f"The marker {quoted(fields[2])} has no place in a continuous QP.")
            self.integer = fields[2] == "'INTORG'"
            return
        name, columns = self._continued(fields[0]), self.context.columns
        if self.integer:
            raise LineError(f"{quoted(name)} {_INTEGER}")
        if name != self.column:
            # Readers differ on whether this is the same variable, and CPLEX and GLPK refuse it.
            if name in columns:
                raise LineError(f"The column {quoted(name)} comes again, after another column.")
            self._declare(columns, name)
            if name.upper() == "RHS":
                self.rhs_column_line = self.line
            self.column, self.lines_in_column = name, {}
        for k in range(1, len(fields), 2):
            row = self._row_index(fields[k])
            if row in self.lines_in_column:
                raise _repeated(fields[k], self.lines_in_column[row])
            self.lines_in_column[row] = self.line
            self.entry_values.append(number(fields[k + 1], finite=True))
            self.entry_rows.append(row)
            self.entry_columns.append(len(columns) - 1)

    def _continued(self, name: str) -> str:
        """A blank name is that of the line before."""
        if not (name := name or self.column or ""):
            raise LineError("The column's name is blank, and no line before it gives one.")
        return name

    def _hessian_entry(self, fields: list[str]) -> None:
        assert self.hessian
        self.column = self._continued(fields[0])
        first = self._column_index(self.column)
        for k in range(1, len(fields), 2):
            second, value = self._column_index(fields[k]), number(fields[k + 1], finite=True)
            self.hessian.add(first, second, value, self.line)

    def _in_first_set(self, name: str) -> bool:
        context = self.context
        context.set_name = name or context.set_name
        return context.set_name == self.first_sets.setdefault(context.section, context.set_name)

    def _skip_later_set(self, name: str, in_both: bool) -> None:
        """CPLEX skips a later set, and Gurobi and HiGHS fill the gaps of the first from it."""
        section = self.context.section
        first, later = quoted(self.first_sets[section]), quoted(self.context.set_name)
        if not in_both:
            raise LineError(
                f"{section} has a second set, {later}, which gives {quoted(name)} a value that the "
                f"first, {first}, does not. Solvers differ on whether it counts. Remove one set, "
                "or give both one name."
            )
        self._note(section, f"Only the first set of {section}, {first}, is used, and not {later}.")

    def _vector(self, fields: list[str]) -> None:
        vector, used = self.vectors[self.context.section], self._in_first_set(fields[0])
        for name, text in zip(fields[1::2], fields[2::2], strict=True):
            row, value = self._row_index(name), number(text)
            if not used:
                self._skip_later_set(name, row in vector)
            elif row in vector:
                raise _repeated(name, vector[row].line)
            else:
                vector[row] = Given(value, self.line)

    def _bound(self, fields: list[str]) -> None:
        kind, name = fields[0].upper(), fields[2]
        if kind in _DISCRETE_BOUNDS:
            raise LineError(f"{quoted(name)} {_DISCRETE_BOUNDS[kind]}")
        if kind not in (*VALUED_BOUNDS, "FR", "MI", "PL"):
            kinds = "LO, UP, FX, FR, MI or PL"
            raise LineError(f"The bound's type is {quoted(fields[0])}; it must be {kinds}.")
        if kind in VALUED_BOUNDS and len(fields) < 4:
            raise LayoutError(f"A bound of type {kind} needs a column and a number.")
        if name not in (columns := self.context.columns) and len(columns) < self.preamble.variables:
            self._declare(columns, name)
        column, value = self._column_index(name), number(fields[3]) if fields[3:] else 0.0
        if not self._in_first_set(fields[1]):
            first = self.bounds.get(column)
            self._skip_later_set(name, first is not None and first.covers(kind))
            return
        # Writers put 0 or an infinity where no number is needed.
        if kind not in VALUED_BOUNDS and value and not is_infinite(value):
            self._note("bound", f"A bound of type {kind} takes no number, so this one is not used.")
        self.bounds.setdefault(column, ColumnBounds(name)).add(kind, value, self.line)

    def _model(self) -> Model:
        m, n = len(self.context.rows), len(self.context.columns)
        if not n:
            raise LineError("The file ends, and no variables were found.")
        entries = np.asarray(self.entry_rows), np.asarray(self.entry_columns)
        matrix = scipy.sparse.csr_array((np.asarray(self.entry_values), entries), shape=(m, n))
        objective = self._objective_row()
        q = np.zeros(n) if objective is None else matrix[[objective]].toarray()[0]
        constraints = [row for row, kind in enumerate(self.row_kinds) if kind != "N"]
        rhs, ranges = self.vectors["RHS"], self.vectors["RANGES"]
        if self.rhs_column_line and not rhs:
            text = "RHS is read as a variable here, and no right-hand side is given. "
            self._note(
                "RHS", text + "A section's keyword needs a line of its own.", self.rhs_column_line
            )
        limits = [row_limits(self.row_kinds[i], rhs.get(i), ranges.get(i)) for i in constraints]
        row_lower, row_upper = np.reshape(limits, (-1, 2)).T
        C = matrix[np.array(constraints, int)]
        sense, P, offset = self._final_sense(), self._quadratic(objective), self._offset(objective)
        lower, upper = self._column_limits()
        notes = sorted(self.notes.values())
        return Model(
            sense=sense,
            P=P,
            q=q,
            offset=offset,
            C=C,
            row_lower=row_lower,
            row_upper=row_upper,
            lower=lower,
            upper=upper,
            notes=notes,
        )

    def _objective_row(self) -> int | None:
        """The row that OBJNAME names, or else the first of type N."""
        free = [row for row, kind in enumerate(self.row_kinds) if kind == "N"]
        objective = free[0] if free else None
        if self.objective_name:
            name, line = self.objective_name
            if (objective := self.context.rows.get(name)) not in free:
                raise LineError(f"OBJNAME names {quoted(name)}, which is no row of type N.", line)
        if others := [row for row in free if row != objective]:
            text = "This row of type N is not the objective and limits nothing, so it is left out."
            text += f" There are {len(others):,} such rows." * (len(others) > 1)
            self._note("N", text, self.row_lines[others[0]])
        for row in sorted(self.vectors["RANGES"].keys() & free):
            text = "A range has no meaning for a row of type N, so it is not used."
            self._note("range", text, self.vectors["RANGES"][row].line)
        return objective

    def _final_sense(self) -> int:
        if (line := self.preamble.maximise_line) and not self.sense:
            text = "This line speaks of maximising, but the objective is minimised. "
            self._note("sense", text + "To maximise it, add OBJSENSE MAX.", line)
        return int(self.sense.value) if self.sense else 1

    def _offset(self, objective: int | None) -> float:
        if objective is None or (rhs := self.vectors["RHS"].get(objective)) is None:
            return 0.0
        if math.isinf(rhs.value):
            raise LineError("The objective's constant must be finite.", rhs.line)
        if self.preamble.from_glpk and rhs.value:
            text = f"GLPK wrote this file, so the objective's constant is {rhs.value:.15g}. "
            self._note("GLPK", text + "CPLEX would give it the other sign.", rhs.line)
            return rhs.value
        return -rhs.value

    def _quadratic(self, objective: int | None) -> "scipy.sparse.csr_array":
        n = len(self.context.columns)
        if self.hessian is None:
            return scipy.sparse.csr_array((n, n))
        if (name := self.hessian.row_name) and self.context.rows.get(name, -1) != objective:
            reason = f"{quoted(name)} is not the objective, and no other row may be quadratic."
            raise LineError(reason, self.hessian.line)
        P, note = self.hessian.matrix(n)
        if note:
            self._note("Hessian", note, self.hessian.line)
        return P

    def _column_limits(self) -> tuple[np.ndarray, np.ndarray]:
        n = len(self.context.columns)
        lower, upper = np.zeros(n), np.full(n, np.inf)
        for column, bounds in self.bounds.items():
            lower[column], upper[column] = bounds.limits()
            if bounds.only_negative_upper:
                text = "A negative upper bound with no lower bound makes the lower bound -inf, "
                self._note("negative", text + "as in CPLEX, and not 0.", bounds.lines["UP"])
        return lower, upper


def _repeated(row: str, earlier: int) -> LineError:
    return LineError(f"This repeats the entry for the row {quoted(row)} on line {earlier}.")
