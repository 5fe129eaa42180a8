"""Parses the command line, and turns bad input into one line and exit status 2."""

from __future__ import annotations

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from krelu_torch import __version__
from krelu_torch._base.callers import entry_point
from krelu_torch._base.errors import printable

from . import certify, check, verify


def _show_warning(message: object, *place: object, **more: object) -> None:
    print("krelu: warning:", printable(message), file=sys.stderr)


def _reader_has_left() -> bool:
    """Whether standard output is a closed pipe, as after ``| head``. The rest is then dropped."""
    try:
        print(flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return True
    return False


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"krelu: {printable(message)}; see {self.prog} --help\n")


@entry_point
def main(arguments: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="krelu", description="Certified robustness of neural networks.")
    parser.add_argument("--version", action="version", version=f"krelu-torch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, command in (("certify", certify), ("verify", verify), ("check", check)):
        own = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        command.add_arguments(own)
        own.set_defaults(run=command.run)
    options = parser.parse_args(arguments)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            status = options.run(options) or 0
        sys.stdout.flush()
        return status
    except (ValueError, TypeError, OSError) as error:
        if isinstance(error, BrokenPipeError) and _reader_has_left():
            return 141
        print("krelu:", printable(error), file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        resumable = options.command == "certify" and options.out
        print(
            "krelu: interrupted" + "; the same command goes on from here" * bool(resumable),
            file=sys.stderr,
        )
        return 130
