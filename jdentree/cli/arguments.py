"""The commands and flags of the command line."""

import argparse
import codecs
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from typing import Any, NoReturn

from jdentree.cli.hints import DATE_ORDERS, DECIMALS, Hints, is_encoding

Add = Callable[..., argparse.Action]  # a parser's `add_argument`

_TABLE = "a CSV or TSV file, gzipped or not, an .xlsx workbook or a Parquet file; - for standard input"
_KINDS = (
    "approximate (default), ensemble (default with --target), smooth, "
    "cart, stratified, joint or conditionalized"
)
_FITS = ("fit", "imputations")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}; see {self.prog} --help\n")


def _checked(convert: Callable[[str], Any], valid: Callable[[Any], bool], what: str) -> Callable[[str], Any]:
    """The type of a flag, whose error says `what` it takes."""

    def parse(text: str) -> Any:
        with suppress(ValueError, LookupError):
            if valid(value := convert(text)):
                return value
        raise argparse.ArgumentTypeError(f"{text!r} is not {what}")

    return parse


_NAMED = {"tab": "\t", "\\t": "\t", "space": " "}
_count = _checked(int, lambda count: count >= 0, "a whole number of zero or more")
_size = _checked(float, lambda size: size >= 0, "a number of zero or more")
_probability = _checked(float, lambda share: 0 < share < 1, "a number between 0 and 1, such as 0.9")
_encoding = _checked(lambda name: codecs.lookup(name).name, is_encoding, "an encoding")
_delimiter = _checked(
    lambda text: _NAMED.get(text, text), lambda mark: len(mark) == 1, "one character, 'tab' or 'space'"
)


def _add_many(add: Add, flag: str, summary: str, metavar: str = "COLUMN", **options: object) -> None:
    """A flag that takes several values, and may be repeated."""
    add(flag, nargs="+", action="extend", default=[], metavar=metavar, help=summary, **options)


def _add_reading(parser: argparse.ArgumentParser) -> None:
    """The flags of `Hints`."""
    title = "reading the table (detected, or as the model remembers, unless given)"
    add = parser.add_argument_group(title).add_argument
    add("--encoding", type=_encoding, help="such as utf-8, cp1250 or shift_jis")
    add("--delimiter", type=_delimiter, help="one character, tab or space")
    add("--sheet", metavar="NAME", help="the name or number of a workbook's sheet")
    add("--header-row", type=_count, metavar="N", help="the line with the names; 0 if there is none")
    add("--decimal", choices=DECIMALS, metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=DATE_ORDERS, help="how to read 01/02/03")
    missing = "all that means missing, besides an empty cell"
    add("--missing", nargs="*", action="extend", metavar="TEXT", help=missing)


def hints_of(args: argparse.Namespace) -> Hints:
    """What the user has said about how to read the table."""
    missing = None if args.missing is None else tuple(args.missing)
    return Hints(
        args.encoding, args.delimiter, args.header_row, args.decimal, args.date_order, missing, args.sheet
    )


def build_parser() -> argparse.ArgumentParser:
    """Its result names a `command`, and the `module` that has a function of that name."""
    parser = _Parser(prog="jdentree", description="Probability models of tables: networks of density trees.")
    parser.add_argument("--version", action="version", version=f"jdentree {version('jdentree')}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, module: str, summary: str) -> Add:
        """Adds a command with the arguments that it shares with others."""
        added = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        added.set_defaults(module=module)
        add = added.add_argument
        if name not in (*_FITS, "compare"):
            add("model", metavar="MODEL", help="a saved model")
        if name == "drift":
            add("reference", metavar="REFERENCE", help="earlier rows that it was not fitted on")
        if name in (*_FITS, "score", "predict", "impute", "drift"):
            add("table", metavar="TABLE", help=_TABLE)
        if name not in ("sample", "show"):
            _add_reading(added)
        if name in _FITS:
            add("--learner", metavar="KIND", help=_KINDS)
            add("--effort", type=float, metavar="X", help="fit an ensemble with this effort; 1 is the usual")
            add("--weights", metavar="COLUMN", help="how much each row counts; the column is not modelled")
        if name in (*_FITS, "compare"):
            _add_many(add, "--discrete", "columns of labels that look like numbers or dates")
            _add_many(add, "--ignore", "columns to leave out")
        if name in (*_FITS, "sample"):
            add("--seed", type=_count, default=0, metavar="N", help="default: 0")
        if name in ("score", "predict"):
            _add_many(add, "--keep", "columns to copy, such as ids")
        add("--no-cache", action="store_true", help="neither read nor keep compiled code")
        return add

    add = command("fit", "models", "learn a model from a table")
    add("-o", "--output", required=True, metavar="MODEL", help="where to save it")
    add("--target", metavar="COLUMN", help="model only this column, given the others")
    _add_many(add, "--given", "model the other columns jointly, given these")
    summary = "write each row's log-probability as CSV, with missing cells integrated out"

    add = command("score", "queries", summary)
    add("--by-column", action="store_true", help="also write each cell's share")
    add("--anomaly", action="store_true", help="also write the anomaly score and the column most to blame")
    expected = "as --anomaly, and the value that the blamed cell should have had"
    add("--expected", action="store_true", help=expected)
    reference = "as --anomaly, and an alarm; ordinary rows that the model has not seen"
    add("--reference", metavar="TABLE", help=reference)
    false_alarms = "of rows like the reference's (default: 0.01)"
    add("--false-alarms", type=_probability, metavar="SHARE", help=false_alarms)

    add = command("predict", "queries", "write the target's mean and quantiles, or its labels' probabilities")
    _add_many(add, "--quantiles", "default: 0.05 0.5 0.95", "Q", type=_probability)
    command("impute", "queries", "write the table with its gaps filled")

    add = command(
        "imputations", "models", "fit a table, and write several completions of it in mice's long format"
    )
    add("-m", type=_count, default=5, metavar="N", help="how many (default: 5)")
    _add_many(add, "--columns", "those to fill (default: all)")

    add = command("compare", "reports", "judge synthetic rows against real ones; exit with 3 if they fail")
    add("real", metavar="REAL", help="the table that they were learned from")
    add("other", metavar="OTHER", help="the rows to judge")
    add("--holdout", metavar="TABLE", help="real rows that were not learned from, to show copying")
    for name, limit, what in (
        ("detection", 0.7, "a classifier's AUC"),
        ("nearer", 0.65, "the share of rows nearer to REAL than to the holdout"),
        ("copies", 0.05, "the share of rows that equal one of REAL, beyond chance"),
        ("broken", 0.01, "the share of rows that break any one rule"),
    ):
        summary = f"the limit of {what} (default: {limit})"
        add(f"--max-{name}", type=_size, default=limit, metavar="X", help=summary)
    add("--plot", metavar="FILE", help="also draw the report, as PNG, SVG or PDF")

    add = command(
        "drift", "reports", "write which columns changed given their parents; exit with 3 if any did"
    )
    level = "the chance of any false alarm (default: 0.05)"
    add("--level", type=_probability, default=0.05, metavar="P", help=level)
    size = "pass changes of fewer deviations (default: 0)"
    add("--min-size", type=_size, default=0.0, metavar="X", help=size)

    add = command("sample", "sampling", "write rows drawn from a model as CSV")
    add("-n", type=_count, required=True, metavar="N", help="how many rows")
    blanks = "leave cells blank as the table did; otherwise rows are complete"
    add("--missing", action="store_true", help=blanks)
    given = "a value, or LOW..HIGH with either end open; repeat a column to allow several labels"
    _add_many(add, "--given", given, "COLUMN=VALUE")
    add(
        "--given-rows", metavar="TABLE", help="for a model fitted with --given: draw N rows for each of these"
    )

    add = command("show", "models", "describe a model")
    add("--strengths", action="store_true", help="give the strength of each arc of a network")
    add("--plot", metavar="FILE", help="also draw its graph, as PNG, SVG or PDF")
    return parser
