"""The command line's arguments and manners. What each command does is in `commands`."""

import argparse
import codecs
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, NoReturn

_TABLE = "a CSV or TSV file, gzipped or not, or a Parquet file; - for standard input"


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see {self.prog} --help\n")


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of zero or more")
    return int(text)


def _delimiter(text: str) -> str:
    text = {"tab": "\t", "\\t": "\t"}.get(text, text)
    if len(text) != 1:
        raise argparse.ArgumentTypeError(f"{text!r} is neither one character nor 'tab'")
    return text


def _encoding(text: str) -> str:
    try:
        "".encode(text)
        return codecs.lookup(text).name
    except LookupError:
        raise argparse.ArgumentTypeError(f"{text!r} is not an encoding") from None


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading a text file (detected unless given)").add_argument
    add("--encoding", type=_encoding, help="such as utf-8, cp1250 or shift_jis")
    add("--delimiter", type=_delimiter, help="one character, or tab")
    add("--header-row", type=_count, metavar="N", help="the line with the names; 0 if there is none")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="how to read 01/02/03")
    add(
        "--missing",
        nargs="*",
        action="extend",
        metavar="TEXT",
        help="all that means missing, besides an empty cell",
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jdentree", description="Probability models of tables: networks of density trees.")
    parser.add_argument("--version", action="version", version=f"jdentree {version('jdentree')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLUMN"}

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name != "fit":
            added.add_argument("model", metavar="MODEL", help="a saved model")
        if name in ("fit", "score"):
            added.add_argument("table", metavar="TABLE", help=_TABLE)
            _add_reading(added)
        if name in ("fit", "sample"):
            added.add_argument("--seed", type=_count, default=0, metavar="N", help="default: 0")
        return added

    add = command("fit", "learn a model from a table").add_argument
    add("-o", "--output", required=True, metavar="MODEL", help="where to save it")
    add("--target", metavar="COLUMN", help="model only this column, given the others")
    kinds = (
        "cart, stratified, joint, conditionalized, approximate (default) or ensemble (default with --target)"
    )
    add("--learner", metavar="KIND", help=kinds)
    add("--effort", type=float, metavar="X", help="fit an ensemble with this effort; 1 is the usual")
    add("--discrete", help="columns of labels that look like numbers or dates", **names)
    add("--ignore", help="columns to leave out", **names)
    add = command(
        "score", "write each row's log-probability as CSV, with missing cells integrated out"
    ).add_argument
    add("--by-column", action="store_true", help="also write each cell's share")
    add = command("sample", "write rows drawn from a model as CSV").add_argument
    add("-n", type=_count, required=True, metavar="N", help="how many rows")
    add(
        "--missing",
        action="store_true",
        help="leave cells blank as the table did; otherwise rows are complete",
    )
    given = "a value, or LOW..HIGH with either end open; repeat a column to allow several labels"
    add("--given", nargs="+", action="extend", default=[], metavar="COLUMN=VALUE", help=given)
    add = command("show", "describe a model").add_argument
    add("--plot", metavar="FILE", help="also draw its graph, as PNG, SVG or PDF")
    return parser


def say(message: object) -> None:
    """One line on stderr."""
    print(f"jdentree: {' '.join(str(message).splitlines())}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    args = build_parser().parse_args(arguments)
    from jdentree.cli import commands

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            getattr(commands, args.command)(args, say)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the exit's own flush complains
        return 128 + 13
    except OSError as error:
        say(f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ValueError, TypeError, ImportError, MemoryError) as error:
        say(str(error) or "out of memory")
        return 1
    return 0


def launch() -> NoReturn:
    """Ctrl-C ends the process at once; a model that was being replaced stays whole."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    sys.stdout.reconfigure(encoding="utf-8", newline="")  # type: ignore[union-attr]
    sys.exit(main())
