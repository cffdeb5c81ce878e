"""The result of a sweep."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np

from .._text import Tabular, counted, number, share_text
from ..batching import ParameterisedStart, network_and_start
from ..integrate import STATUSES, Status, explain, named
from ..networks import AbstractNetwork
from ._cells import Columns, widened
from ._grid import Axis
from ._summary import about_fallback
from .saved import read, write

if TYPE_CHECKING:
    import pandas
    import xarray

_VERSION = 1
_PLAIN = ("count", "settings", "versions")
_FIGURES = ("rate", "predicted_rate", "settling_time", "steps")
_SHOWN = 25
LABELS = dict(
    rate="rate",
    predicted_rate="predicted rate",
    settling_time="settling time",
    steps="steps",
    success="share solved",
    error_floor="floor of the KKT error",
    scatter="distance from rest",
    error="final error",
)


@dataclass(repr=False, eq=False)
class Sweep(Tabular):
    """The result of `sweep`. Print it for a summary.

    Attributes:
        count: How many starts each cell ran.
        settings: The network's name and given gains, the horizon and the tolerances.
        versions: Those of the libraries that ran it.
    """

    count: int
    settings: dict[str, Any]
    versions: dict[str, str]
    _axes: list[Axis]
    _columns: Columns
    _network: AbstractNetwork | None = None

    @property
    def over(self) -> dict[str, np.ndarray]:
        """The values along each axis. One that is not a single number is its place in your list."""
        return {axis.name: axis.places for axis in self._axes}

    @property
    def shape(self) -> tuple[int, ...]:
        """The grid's. The table's rows are in its order, with the last axis running fastest."""
        return tuple(len(axis.places) for axis in self._axes)

    @property
    def fallback(self) -> str | None:
        """As `Study.fallback`."""
        return self.settings.get("fallback")

    @property
    def best_cell(self) -> int | None:
        """The row of the table that settles soonest, or None if no start was solved.

        A start that failed counts as never settling. If half fail in every cell, the largest
        fraction solved wins. With noise it is the largest fraction solved, and then the least
        scatter.
        """
        c = self._columns
        solved = c["statuses"][:, Status.SOLVED]
        if "error_floor" in c:
            known = solved.any() or np.isfinite(c["error_floor"]).any()
            return int(np.lexsort((c["error_floor"], c["scatter"], -solved))[0]) if known else None
        known = solved.any() or np.isfinite(c["settling_time"]).any()
        return int(np.lexsort((c["settling_time"], -solved, c["wait"]))[0]) if known else None

    @property
    def best(self) -> AbstractNetwork | None:
        """The network of `best_cell`; None if there is none, or in a sweep that was loaded."""
        if (cell := self.best_cell) is None or self._network is None:
            return None
        places = zip(self._axes, np.unravel_index(cell, self.shape), strict=True)
        values = {leaf: jnp.asarray(rows[i]) for a, i in places for leaf, rows in a.tables.items()}
        return network_and_start(self._network, ParameterisedStart(None, values))[0]

    def _table(self) -> Columns:
        c, noisy = self._columns, "error_floor" in self._columns
        figures = dict(success=c["statuses"][:, Status.SOLVED] / self.count)
        figures |= {name: c[name] for name in _FIGURES + ("error_floor", "scatter") * noisy}
        figures |= {name: c[name] for name in ("error",) if name in c}
        figures["status"] = named(c["statuses"].argmax(1), STATUSES)
        figures |= {name: c[name] for name in sorted(c) if name.endswith(("_low", "_high"))}
        grids = np.meshgrid(*self.over.values(), indexing="ij")
        # A user's gain may well be called `rate`.
        names = [f"{name} (swept)" if name in figures else name for name in self.over]
        return dict(zip(names, map(np.ravel, grids), strict=True)) | figures

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each cell: its values, the fraction solved, medians, and the commonest status.

        `settling_time` is over the starts that were solved, and `rate` over those that have one.
        `predicted_rate` is over nine of them. `_low` and `_high` are the 5th and 95th percentiles.
        With noise there are `error_floor` and `scatter` too, as in `Study`. With `error=`,
        `error` is its final value, and `settling_time` is over the starts in which it settled.
        """
        import pandas

        return pandas.DataFrame(self._table())

    def to_xarray(self) -> "xarray.Dataset":
        """The columns of `to_pandas` on the grid, with a dimension for each swept name.

        A value that is not a single number is labelled by its place in your list. If such values
        differ in only one array, that is the coordinate `<name>_value`. It needs xarray.
        """
        try:
            import xarray
        except ModuleNotFoundError as error:
            if error.name != "xarray":
                raise
            message = "to_xarray needs xarray: run `pip install xarray`, or use to_pandas()."
            raise ModuleNotFoundError(message, name="xarray") from error

        table = self._table()
        dims = list(table)[: len(self._axes)]
        coords = {}
        for dim, axis in zip(dims, self._axes, strict=True):
            coords |= _coordinates(dim, axis)
        labels = {name: dict(long_name=label) for name, label in LABELS.items()}
        figures = {
            name: (dims, column.reshape(self.shape).copy(), labels.get(name, {}))
            for name, column in table.items()
            if name not in dims
        }
        # Only what netCDF can hold.
        attrs = {k: v for k, v in self.settings.items() if type(v) in (str, int, float)}
        return xarray.Dataset(figures, coords, attrs | dict(starts=self.count))

    def save(self, path: str | os.PathLike) -> None:
        """Write the sweep to one file. The network is not saved."""
        content = {name: getattr(self, name) for name in _PLAIN}
        axes = [axis._asdict() for axis in self._axes]
        write(path, "sweep", _VERSION, content | dict(axes=axes, columns=self._columns), True)

    @staticmethod
    def load(path: str | os.PathLike) -> "Sweep":
        """Read a sweep that `save` wrote."""
        saved = read(path, "sweep", _VERSION)[0]
        axes = [Axis(**axis) for axis in saved["axes"]]
        plain = {name: saved[name] for name in _PLAIN}
        return Sweep(**plain, _axes=axes, _columns=widened(saved["columns"]))

    def _records(self) -> tuple:
        table = self._table()
        return list(table), list(zip(*(column.tolist() for column in table.values()), strict=True))

    def _cell(self, row: int) -> list[str]:
        places = zip(self._axes, np.unravel_index(row, self.shape), strict=True)
        return [
            number(a.places[i], _digits(a.places)) if a.numeric else f"[{i}]" for a, i in places
        ]

    def _layout(self) -> tuple:
        table, t1, size = self._table(), self.settings["t1"], len(self._columns["wait"])
        horizon = "each run until it settled" if t1 is None else f"to t = {t1:g}"
        cells = " × ".join(map(str, self.shape))
        title = f"{self.settings['network']}: {cells} cells, {counted(self.count, 'start')} in each"
        noisy = "error_floor" in table
        names = ["error_floor", "scatter"] if noisy else list(_FIGURES[:3])
        names += ["error"] * ("error" in self._columns)
        show = lambda value: "finite time" if value == np.inf else number(value)
        rows = [
            [*self._cell(i), share_text(table["success"][i]), *(show(table[n][i]) for n in names)]
            + [f"{table['steps'][i]:,.0f}", table["status"][i]]
            for i in range(size)
        ]
        words = [name.replace("_", " ") for name in names]
        header = [*self.over, "solved", *words, "steps", "mostly"]
        return [f"{title}, {horizon}."], header, rows, self._remarks(noisy)

    def _shown(self) -> tuple:
        before, header, rows, after = self._layout()
        if len(rows) > _SHOWN:
            after = [f"to_pandas() has all {len(rows):,} rows.", *after]
            rows = [*rows[: _SHOWN // 2], ["…"] * len(header), *rows[-(_SHOWN // 2) :]]
        return before, header, rows, after

    def _remarks(self, noisy: bool) -> list[str]:
        lines, counts = [], self._columns["statuses"].sum(0)
        if (cell := self.best_cell) is not None:
            where = ", ".join(map("{} = {}".format, self.over, self._cell(cell)))
            value = number(self._columns["error_floor" if noisy else "settling_time"][cell])
            said = "and the floor of its KKT error is" if noisy else "in a median time of"
            solved = share_text(self._columns["statuses"][cell, Status.SOLVED] / self.count)
            lines.append(
                f"The best cell is {where}: it solves {solved}"
                + ("." if value == "-" else f", {said} {value}.")
            )
        lines, system = lines + about_fallback(self.settings), "system" in self.settings
        return lines + [
            f"{count:,} {status}: {explain(status, system=system)}"
            for status, count in zip(STATUSES, counts, strict=True)
            if count and status != "solved"
        ]


def _coordinates(dim: str, axis: Axis) -> dict[str, tuple]:
    coords: dict[str, tuple] = {dim: (dim, np.array(axis.places))}
    tables = list(axis.tables.values())
    # A wrapper and the network inside it each hold a copy of the problem's data.
    if not axis.numeric and tables and all(np.array_equal(t, tables[0]) for t in tables):
        inner = [f"{dim}_axis_{i}" for i in range(tables[0].ndim - 1)]
        coords[f"{dim}_value"] = ((dim, *inner), np.array(tables[0]))
    return coords


def _digits(values: np.ndarray) -> int:
    apart = lambda digits: len({number(v, digits) for v in values}) == len(set(values.tolist()))
    return next(filter(apart, range(4, 18)), 17)
