"""The commands that make and describe models: `fit`, `imputations` and `show`."""

import shlex
import sys
from argparse import Namespace
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

import jdentree as jd
from jdentree.cli.arguments import hints_of
from jdentree.cli.files import File, Part
from jdentree.cli.hints import Memory, Note
from jdentree.cli.names import Names
from jdentree.cli.reading import read_table
from jdentree.cli.spellings import protect
from jdentree.cli.writing import whole, write
from jdentree.export import text
from jdentree.export.rules import rule_lines
from jdentree.factors.registry import TREE_KINDS
from jdentree.model import parts_of
from jdentree.runtime.messages import listed
from jdentree.storage.archive import check_writable, replacing
from jdentree.summary import network_summary
from jdentree.tables.numbers import quantity_of


def _describe(cells: pd.Series, discrete: bool) -> str:
    """What a column was read as, in words."""
    present = whole(cells.dropna())
    if not len(present):
        return "empty"
    if not discrete and (quantity := quantity_of(cells)):
        what = "whole numbers" if present.dtype.kind in "iu" else f"{quantity.removeprefix('zoned ')}s"
        text = f"{what} from {present.min()} to {present.max()}"
    else:
        text = f"{present.nunique()} distinct: {listed(present.drop_duplicates().head(5).tolist(), 5)}"
        text += ", ..." * (present.nunique() > 5)
    return text + f"; {len(cells) - len(present)} missing" * (len(present) < len(cells))


def _learner(args: Namespace, target: str | None) -> jd.Learner:
    """The learner that the flags ask for."""
    kind = args.learner or ("approximate" if target is None and args.effort is None else "ensemble")
    effort = 1.0 if args.effort is None else args.effort
    if effort != 1 and kind in TREE_KINDS:
        raise ValueError(
            f"--effort is a setting of the ensemble and the smooth learner, not of --learner {kind}"
        )
    return jd.Learner(kind, effort=effort)


def _read(args: Namespace, note: Note, echo: bool) -> tuple[Part, File, dict[str, Any]]:
    """The table, its file, and the options that all fits share. Says what each column was read as."""
    target = getattr(args, "target", None)
    learner = _learner(args, target)
    weighted = args.weights is not None
    part, file = read_table(args.table, hints_of(args), note, args.discrete, args.ignore, weighted, echo)
    table = part.rows
    names = Names(list(table))
    discrete = names.spelled(args.discrete)
    weights = names.spelled([args.weights])[0] if weighted else None
    if weights in discrete + names.spelled([target] if target else []):
        raise ValueError(f"column {weights!r} is the --weights, so it cannot be --target or --discrete too")
    print(f"Read {len(table):,} rows:", file=sys.stderr)
    for name, cells in table.items():
        role = "; the weights" * (name == weights)
        print(f"  {name}: {_describe(cells, name in discrete)}{role}", file=sys.stderr)
    return part, file, {"learner": learner, "discrete": discrete, "weights": weights, "seed": args.seed}


def fit(args: Namespace, note: Note) -> None:
    """Fits a table, and saves the model with a record of how the table was read."""
    output = Path(args.output)
    check_writable(output)
    if output.exists() and Path(args.table).exists() and output.samefile(args.table):
        raise ValueError(f"the model would overwrite the table {args.table}; give -o another path")
    if args.given and args.target is not None:
        raise ValueError("give --target for one column or --given for several, not both")
    (table, _), file, options = _read(args, note, echo=False)
    names = Names(list(table))
    model: jd.Network | jd.Conditional
    if args.target is None:
        model = jd.fit(table, given=names.spelled(args.given), **options)
    else:
        model = jd.fit_conditional(table, names.spelled([args.target])[0], **options)
    jd.save(type(model)(replace(parts_of(model), reading=file.memory.to_json())), output)
    print(model)


def imputations(args: Namespace, note: Note) -> None:
    """Writes completions of a table, after the table as it was, as mice's `as.mids` wants."""
    (table, cells), file, options = _read(args, note, echo=True)
    if taken := [name for name in (".imp", ".id") if name in table]:
        raise ValueError(f"the table has a column {listed(taken)} already; leave it out with --ignore")
    columns = Names(list(table)).spelled(args.columns)
    completions = jd.imputations(table, args.m, columns=columns or None, **options)
    header = [".imp", ".id", *map(protect, table)]
    rows = pd.Series(table.index + 1)
    for number, filled in enumerate([table, *completions]):
        texts = (
            file.conventions.fill(text, table[name], filled[name])
            for text, name in zip(cells.values(), table, strict=True)
        )
        write([pd.Series(number, rows.index), rows, *texts], [] if number else header, file.delimiter)


def save_picture(name: str, subject: object, path: Path) -> None:
    """Draws with the function of this name in `jdentree.plot`, in the format of the path's suffix."""
    plot = import_module("jdentree.plot")  # only now, since it needs an extra
    plot.axes.pyplot.switch_backend("agg")
    figure = getattr(plot, name)(subject).figure
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:] or "png", bbox_inches="tight")


def _flags(memory: Memory) -> list[str]:
    """The flags that a model remembers, but for those that a table in the plainest form does not need."""
    flags = ["--decimal", ","] * (memory.decimal == ",")
    flags += ["--date-order", memory.date_order] if memory.date_order else []
    return flags + ([] if memory.missing is None else ["--missing", *memory.missing])


def show(args: Namespace, note: Note) -> None:
    """Prints a model's graph and rules."""
    model = jd.load(args.model)
    flags = _flags(Memory.from_json(parts_of(model).reading))
    if args.strengths:
        if not isinstance(model, jd.Network):
            raise ValueError("--strengths needs a network, and this model was fitted with --target")
        print(text(model))
    else:
        summary = network_summary(parts_of(model)) if isinstance(model, jd.Network) else model
        print(summary, *rule_lines(model), sep="\n")
    if flags:
        print(f"Its table was read as with {shlex.join(flags)}")
    if args.plot:
        save_picture("graph", model, Path(args.plot))
