"""The commands that make and describe a model: `fit` and `show`."""

import shlex
import sys
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path

import pandas as pd

import jdentree as jd
from jdentree.cli.arguments import hints_of
from jdentree.cli.hints import Memory, Note
from jdentree.cli.names import Names
from jdentree.cli.reading import read_table
from jdentree.factors.registry import TREE_KINDS
from jdentree.model import parts_of
from jdentree.network import describe
from jdentree.runtime.messages import listed
from jdentree.storage.archive import check_writable, replacing


def _describe(cells: pd.Series, discrete: bool) -> str:
    present = cells.dropna()
    kind = {"i": "whole numbers", "u": "whole numbers", "f": "numbers", "M": "times", "m": "durations"}
    if not len(present):
        return "empty"
    if cells.dtype.kind in kind and not discrete:
        text = f"{kind[cells.dtype.kind]} from {present.min()} to {present.max()}"
    else:
        text = f"{present.nunique()} distinct: {listed(present.drop_duplicates().head(5).tolist(), 5)}"
        text += ", ..." * (present.nunique() > 5)
    return text + f"; {len(cells) - len(present)} missing" * (len(present) < len(cells))


def _learner(args: Namespace) -> jd.Learner:
    kind = args.learner or ("approximate" if args.target is None and args.effort is None else "ensemble")
    effort = 1.0 if args.effort is None else args.effort
    if effort != 1 and kind in TREE_KINDS:
        raise ValueError(f"--effort is a setting of the ensemble, not of --learner {kind}")
    return jd.Learner(kind, effort=effort)


def fit(args: Namespace, note: Note) -> None:
    output = Path(args.output)
    check_writable(output)
    if output.exists() and Path(args.table).exists() and output.samefile(args.table):
        raise ValueError(f"the model would overwrite the table {args.table}; give -o another path")
    learner, weighted = _learner(args), args.weights is not None
    table, memory = read_table(args.table, hints_of(args), note, args.discrete, args.ignore, int(weighted))
    names = Names(list(table))

    def named(name: str | None) -> str | None:
        return None if name is None else table.columns[names.find(name)]

    discrete = list(dict.fromkeys(map(named, args.discrete)))
    target, weights = named(args.target), named(args.weights)
    if weighted and weights in (target, *discrete):
        raise ValueError(f"column {weights!r} is the --weights, so it cannot be --target or --discrete too")
    print(f"Read {len(table):,} rows:", file=sys.stderr)
    for name, cells in table.items():
        role = "; the weights" * (name == weights)
        print(f"  {name}: {_describe(cells, name in discrete)}{role}", file=sys.stderr)
    learn = jd.fit if target is None else partial(jd.fit_conditional, target=target)
    model = learn(table, learner=learner, discrete=discrete, weights=weights, seed=args.seed)
    jd.save(type(model)(replace(parts_of(model), reading=memory.to_json())), output)
    print(model)


def _flags(memory: Memory) -> list[str]:
    """Those that a table in the plainest form would not have needed."""
    flags = ["--decimal", ","] * (memory.decimal == ",")
    flags += ["--date-order", memory.date_order] if memory.date_order else []
    return flags + ([] if memory.missing is None else ["--missing", *memory.missing])


def show(args: Namespace, note: Note) -> None:
    model = jd.load(args.model)
    flags = _flags(Memory.from_json(parts_of(model).reading))
    print(describe(model) if isinstance(model, jd.Network) else model)
    if flags:
        print(f"Its table was read as with {shlex.join(flags)}")
    if args.plot:
        from jdentree.plot import graph
        from jdentree.plot.axes import pyplot

        pyplot.switch_backend("agg")
        graph(model)
        with replacing(Path(args.plot)) as file:
            pyplot.savefig(file, format=Path(args.plot).suffix[1:] or "png", bbox_inches="tight")
