"""Parsing the command line, and turning what happens into output and an exit status."""

import argparse
import atexit
import contextlib
import gc
import importlib.metadata
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

import jax

from .._text import plain
from ..compiler import enable_cache
from ..compiler.cuda import CudaError
from . import (
    _circuit,
    _compare,
    _list,
    _phase,
    _portfolio,
    _prove,
    _reproduce,
    _search,
    _selftest,
    _solve,
    _study,
    _sweep,
    _tune,
)
from ._case import blaming
from ._output import check_outputs, draw, to_json

_COMMANDS = (
    _study,
    _sweep,
    _solve,
    _compare,
    _phase,
    _prove,
    _tune,
    _portfolio,
    _search,
    _circuit,
    _reproduce,
    _selftest,
    _list,
)
# Python's own threshold is 700.
_YOUNG_OBJECTS = 50_000


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="neurodyn", description="Networks whose equilibria solve problems.")
    parser.add_argument(
        "--version", action="version", version=importlib.metadata.version("neurodyn")
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in _COMMANDS:
        name, about = module.__name__.rpartition("_")[2], module.__doc__
        # With abbreviations, a flag added later could break a script.
        command = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        module.configure(command)
        command.add_argument(
            "--json", action="store_true", help="print one JSON object, and no more"
        )
        if module not in (_list, _reproduce, _selftest):
            command.add_argument("--plot", metavar="FILE", help="draw to a .png, .pdf or .svg file")
        if module is not _list:
            command.add_argument("--no-cache", action="store_true", help="keep no compiled code")
        command.set_defaults(command=module.run, plot=None, no_cache=module is _list)
    return parser


def _set_up_process(cache: bool) -> None:
    if cache:
        enable_cache()
    # Searching the imports and JAX's traces for garbage, and again at exit, took a sixth of a run.
    gc.freeze()
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The status is 0 for success, 1 if unsolved, and 2 for bad input."""
    try:
        options = _parser().parse_args(argv)
        check_outputs(options)
        # A program that calls `main` with its own arguments keeps its own settings.
        if argv is None:
            _set_up_process(cache=not options.no_cache)
        # A user's file may print, and that must not spoil the JSON.
        chatter = contextlib.redirect_stdout(sys.stderr if options.json else sys.stdout)
        with jax.enable_x64(True):
            with chatter, blaming(getattr(options, "problem", "")):
                result = options.command(options)
            _print(to_json(result.data) if options.json else result.text)
            if options.plot and result.picture:
                with contextlib.redirect_stdout(sys.stderr):
                    draw(result.picture, options.plot)
    except (ValueError, TypeError, OSError, CudaError) as error:
        print(f"neurodyn: {' '.join(plain(error).split())}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("neurodyn: interrupted", file=sys.stderr)
        return 130
    return 0 if result.solved else 1


def _print(text: str) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
