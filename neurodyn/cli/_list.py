"""List the examples and the networks."""

import argparse
import inspect

from .. import examples
from .._text import as_text
from ..networks import network_classes
from ._output import Result


def configure(parser: argparse.ArgumentParser) -> None:
    """It has no options of its own."""


def run(options: argparse.Namespace) -> Result:
    problems = {name: examples.load(name).summary for name in examples.names()}
    networks = {
        name: (inspect.getdoc(cls) or "").partition("\n")[0]
        for name, cls in network_classes().items()
    }
    tables = (("example", problems), ("network", networks))
    text = "\n\n".join(as_text([kind, "what it is"], list(rows.items())) for kind, rows in tables)
    return Result(text, dict(examples=problems, networks=networks))
