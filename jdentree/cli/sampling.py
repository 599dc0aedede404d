"""What each command of the command line does."""

import sys
from argparse import Namespace
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from tqdm import tqdm

import jdentree as jd
from jdentree.cli import reading
from jdentree.cli.conventions import Conventions, Text, protect
from jdentree.cli.text import Hints, Note
from jdentree.columns.column import Column, Discrete
from jdentree.models.network import describe
from jdentree.models.parts import parts_of
from jdentree.runtime.messages import listed
from jdentree.storage.archive import check_writable, replacing

_SAMPLE_ROWS = 2**16


def _hints(args: Namespace) -> Hints:
    missing = None if args.missing is None else tuple(args.missing)
    return Hints(args.encoding, args.delimiter, args.header_row, args.decimal, args.date_order, missing)


def _columns(model: jd.Network | jd.Conditional) -> tuple[Column, ...]:
    """Those that the model needs; a conditional's target is last."""
    parts = parts_of(model)
    return parts.columns if isinstance(model, jd.Network) else parts.columns.select([*parts.graph[0], -1])


def _write(table: pd.DataFrame, header: bool) -> None:
    for place, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            table.isetitem(place, table.iloc[:, place].astype(object).map(protect))
    names = [protect(str(name)) for name in table]
    table.to_csv(sys.stdout, index=False, header=names if header else False, lineterminator="\n")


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


def fit(args: Namespace, note: Note) -> None:
    output = Path(args.output)
    check_writable(output)
    if output.exists() and Path(args.table).exists() and output.samefile(args.table):
        raise ValueError(f"the model would overwrite the table {args.table}; give -o another path")
    kind = args.learner or ("approximate" if args.target is None and args.effort is None else "ensemble")
    settings: dict[str, Any] = {
        "learner": jd.Learner(kind, effort=1.0 if args.effort is None else args.effort)
    }
    table = reading.read_table(args.table, _hints(args), note, args.discrete, args.ignore)
    names = list(table)
    discrete = list(dict.fromkeys(names[reading.find(name, names)] for name in args.discrete))
    print(f"Read {len(table):,} rows:", file=sys.stderr)
    for name in names:
        print(f"  {name}: {_describe(table[name], name in discrete)}", file=sys.stderr)
    settings |= {"discrete": discrete, "seed": args.seed}
    model: jd.Network | jd.Conditional
    try:
        if args.target is None:
            model = jd.fit(table, **settings)
        else:
            model = jd.fit_conditional(table, names[reading.find(args.target, names)], **settings)
    except ValueError as error:
        cause = (
            str(error).replace("drop it", "leave it out with --ignore").replace("`discrete`", "--discrete")
        )
        raise ValueError(cause) from None
    jd.save(model, output)
    print(model)


def _scores(model: jd.Network | jd.Conditional, rows: pd.DataFrame, by_column: bool) -> pd.DataFrame:
    """A cell has no share of its own if it, or one of its parents, was integrated out."""
    names: Sequence[Hashable]
    if isinstance(model, jd.Conditional):
        shares, names = np.asarray(model.log_prob(rows[model.target], rows))[:, None], [model.target]
        total = np.where(np.isnan(shares[:, 0]), 0, shares[:, 0])
    else:
        encoded, names = model.schema.encode(rows), model.schema.names
        total = np.asarray(model.log_marginal(encoded))
        if by_column:
            gaps = np.column_stack(
                [np.isnan(encoded[:, list(parents)]).any(axis=1) for parents in parts_of(model).graph]
            )
            shares = np.where(gaps, np.nan, np.asarray(model.log_prob_by_column(encoded)))
    if not by_column:
        return pd.DataFrame({"log_prob": total})
    return pd.DataFrame(
        np.column_stack([total, shares]), columns=["log_prob", *(f"log_prob_{n}" for n in names)]
    )


def score(args: Namespace, note: Note) -> None:
    model, started = jd.load(args.model), False
    with tqdm(desc="Scoring", unit=" rows", delay=3, leave=False, disable=None) as bar:
        for rows in reading.read_parts(args.table, _hints(args), note, _columns(model)):
            _write(_scores(model, rows, args.by_column), header=not started)
            started = True
            bar.update(len(rows))
    if not started:
        _write(
            _scores(model, pd.DataFrame({c.name: [] for c in _columns(model)}), args.by_column), header=True
        )


def _value(text: str, column: Column) -> Any:
    cell = Text(pd.Series([text], dtype=object), column.name, ())
    conventions = Conventions(Hints(decimal="."), ",")
    try:
        return reading.as_column(cell, column, conventions).iloc[0] if text.strip() else None
    except ValueError:
        example = "12.5, 2024-01-31 or 1..2"
        raise ValueError(
            f"--given cannot read {text!r} as a value of {column.name!r}, like {example}"
        ) from None


def _evidence(pairs: Sequence[str], columns: Sequence[Column]) -> dict[Hashable, Any]:
    names = [column.name for column in columns]
    evidence: dict[Hashable, Any] = {}
    for pair in pairs:
        name = max(
            (str(n) for n in names if pair.startswith(f"{n}=")), key=len, default=pair.partition("=")[0]
        )
        text = pair[len(name) + 1 :]
        if not text:
            raise ValueError(f"--given takes COLUMN=VALUE, not {pair!r}")
        column = columns[reading.find(name, names)]
        if isinstance(column, Discrete):
            evidence.setdefault(column.name, []).append(_value(text, column))
        elif column.name in evidence:
            raise ValueError(f"--given names {column.name!r} twice; for an interval write LOW..HIGH")
        elif ".." in text:
            evidence[column.name] = jd.Between(*(_value(end, column) for end in text.split("..", 1)))
        else:
            evidence[column.name] = _value(text, column)
    return evidence


def _draw_target(
    model: jd.Conditional, key: jax.Array, count: int, given: dict[Hashable, Any]
) -> pd.DataFrame:
    row = {name: value if isinstance(value, list) else [value] for name, value in given.items()}
    single = all(len(cells) == 1 and not isinstance(cells[0], jd.Between) for cells in row.values())
    if not single or not set(model.parents) <= set(row):
        raise ValueError(
            f"a model of {model.target!r} needs one --given value for each of {listed(model.parents)}"
        )
    return model.target_schema.decode(model.sample(key, row, (count,)))


def sample(args: Namespace, note: Note) -> None:
    model = jd.load(args.model)
    if args.missing and not isinstance(model, jd.Network):
        raise ValueError(
            f"--missing needs a model of a whole table, and this is one of {model.target!r} alone"
        )
    columns = parts_of(model).columns if isinstance(model, jd.Network) else parts_of(model).inputs
    given, seed = _evidence(args.given, columns), jax.random.key(args.seed % 2**32)
    for first in range(0, max(args.n, 1), _SAMPLE_ROWS):
        key, count = jax.random.fold_in(seed, first // _SAMPLE_ROWS), min(_SAMPLE_ROWS, args.n - first)
        if isinstance(model, jd.Network):
            rows = model.schema.decode(model.sample(key, (count,), evidence=given, missing=args.missing))
            for name, value in given.items():  # as it was typed, not as float32 and rounding leave it
                if not isinstance(value, list | jd.Between):
                    rows[name] = value
        else:
            rows = _draw_target(model, key, count, given)
        _write(rows, header=not first)


def show(args: Namespace, note: Note) -> None:
    model = jd.load(args.model)
    print(describe(model) if isinstance(model, jd.Network) else model)
    if args.plot:
        from jdentree import plot

        plot.matplotlib.use("agg")
        figure: Any = plot.graph(model).figure
        with replacing(Path(args.plot)) as file:
            figure.savefig(file, format=Path(args.plot).suffix[1:] or "png", bbox_inches="tight")
