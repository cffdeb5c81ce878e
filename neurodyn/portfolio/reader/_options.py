"""What the user may say of a file, and how a message names it."""

from dataclasses import dataclass

KINDS = ("prices", "returns", "log-returns")
ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class Options:
    """The arguments of `read_returns`."""

    kind: str | None
    units: str | None
    date_order: str | None
    decimal: str | None
    column: str | int | None
    sheet: str | None
    encoding: str | None
    assets: tuple[str, ...]
    asset_column: str | int | None
    ignore: tuple[str | int, ...]
    wide: bool
    newest_first: bool | None

    def __post_init__(self) -> None:
        units = ("percent", "fraction")
        allowed = dict(kind=KINDS, units=units, date_order=ORDERS, decimal=(".", ","))
        for name, choices in allowed.items():
            if (value := getattr(self, name)) is not None and value not in choices:
                raise ValueError(f"{name} must be one of {choices}, but it is {value!r}.")
        if self.wide and (self.column, self.asset_column) != (None, None):
            raise ValueError("wide takes every column for an asset, so no column can be chosen.")


def option(name: str, value: str) -> str:
    """How to pass a reader's option, from Python and from the command."""
    return f"{name}={value} (--{name.replace('_', '-')} on the command line)"
