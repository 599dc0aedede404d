"""What the comparisons with peers share: their arguments, and their tables of results."""

import argparse
import sys
from collections.abc import Callable, Sequence

import pandas as pd

from experiments import data
from experiments.timing import hardware, in_new_process, once

LEARNERS = ["approximate", "ensemble"]
TABLES = ["diamonds", "credit", "concrete"]
DEFAULT_ROWS = 4000
MOST_LABELS = 255  # that scikit-learn's boosting takes

Measure = Callable[[pd.DataFrame, str], dict[str, float]]
"""From a table and a system's name to its figures."""


def parser_for(description: str, peers: Sequence[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "tables", nargs="*", metavar="TABLE", help=f"a CSV file, or one of {', '.join(data.BUILT_IN)}"
    )
    systems = [*peers, *LEARNERS]
    parser.add_argument("--systems", nargs="+", choices=systems, default=systems)
    parser.add_argument(
        "--rows", type=int, help=f"at most so many (default: {DEFAULT_ROWS} if no table is named, else all)"
    )
    parser.add_argument(
        "--cold", action="store_true", help="run each in a new process, with nothing compiled"
    )
    return parser


def prepared(source: str, rows: int | None) -> pd.DataFrame:
    """Every system gets the same columns, so keys and free text are left out here."""
    table = data.load(source, rows)
    most = min(MOST_LABELS, len(table) // 2)
    if keys := [name for name in table.select_dtypes("category") if table[name].nunique() > most]:
        print(f"{source}: left out {', '.join(keys)}, with over {most} labels", file=sys.stderr)
    table = table.drop(columns=keys)
    if len(table) < 50 or table.shape[1] < 2:
        raise SystemExit(f"{source} needs at least 50 complete rows, and two columns that vary")
    return table


def _timed(measure: Measure, table: pd.DataFrame, system: str) -> dict[str, float]:
    """A measure that spends long on judging an answer gives its own "seconds"."""
    own, seconds = once(lambda: measure(table, system))
    return {"seconds": seconds} | own


def run(args: argparse.Namespace, measure: Measure, defaults: Sequence[str] = TABLES) -> pd.DataFrame:
    """Prints each table's figures as they come, then their means. Times include compilation."""
    print("Device:", hardware(), flush=True)
    found = {}
    for source in args.tables or defaults:
        table, figures = prepared(source, args.rows or (None if args.tables else DEFAULT_ROWS)), {}
        for system in args.systems:
            job = measure, table, system
            figures[system] = in_new_process(_timed, *job) if getattr(args, "cold", False) else _timed(*job)
        found[source] = pd.DataFrame.from_dict(figures, orient="index")
        show(f"{data.name_of(source)}: {len(table):,} rows, {table.shape[1]} columns", found[source])
    results = pd.concat(found, names=["table", "system"])
    if len(found) > 1:
        show("Means", results.groupby("system", sort=False).mean().rename_axis(None))
    return results


def show(title: str, figures: pd.DataFrame) -> None:
    ordered = figures[[*figures.columns.drop("seconds"), "seconds"]]
    print("", title, ordered.round(3).to_string(na_rep=""), sep="\n", flush=True)
