"""The command `sample`."""

from argparse import Namespace
from collections.abc import Hashable, Sequence
from typing import cast

import jax
import numpy as np
import pandas as pd

import jdentree as jd
from jdentree.cli.cells import Text
from jdentree.cli.conventions import Conventions
from jdentree.cli.hints import Hints, Memory, Note
from jdentree.cli.names import Names
from jdentree.cli.queries import memory_of, require_network
from jdentree.cli.reading import open_stream
from jdentree.cli.spellings import protect
from jdentree.cli.writing import protected, whole_as, write
from jdentree.conditional import given_array
from jdentree.model import parts_of
from jdentree.runtime.messages import listed
from jdentree.tables.column import Column, Discrete

Given = dict[Hashable, Hashable | list[Hashable] | jd.Between]  # a value, some labels or an interval

_SAMPLE_ROWS = 2**16


def _value(text: str, column: Column, note: Note) -> Hashable:
    """What the user has typed after --given, as a value of the column; None for an open end."""
    cell = Text(pd.Series([text], dtype=object), column.name, ())
    conventions = Conventions(Hints(decimal="."), Memory(), ",", note)
    try:
        return conventions.read_as(cell, column).iloc[0] if text.strip() else None
    except ValueError:
        example = "12.5, 2024-01-31 or 1..2"
        raise ValueError(
            f"--given cannot read {text!r} as a value of {column.name!r}, like {example}"
        ) from None


def _evidence(pairs: Sequence[str], columns: Sequence[Column], note: Note) -> Given:
    """Reads each COLUMN=VALUE of --given. A column's name may itself have an equals sign."""
    names = [column.name for column in columns]
    evidence: Given = {}
    for pair in pairs:
        starts = (str(name) for name in names if pair.startswith(f"{name}="))
        name = max(starts, key=len, default=pair.partition("=")[0])
        text = pair[len(name) + 1 :]
        if not text:
            raise ValueError(f"--given takes COLUMN=VALUE, not {pair!r}")
        column = columns[Names(names).find(name)]
        if isinstance(column, Discrete):
            cast(list, evidence.setdefault(column.name, [])).append(_value(text, column, note))
        elif column.name in evidence:
            raise ValueError(f"--given names {column.name!r} twice; for an interval write LOW..HIGH")
        elif ".." in text:
            evidence[column.name] = jd.Between(*(_value(end, column, note) for end in text.split("..", 1)))
        else:
            evidence[column.name] = _value(text, column, note)
    return evidence


def _draw_target(model: jd.Conditional, key: jax.Array, count: int, given: Given) -> pd.DataFrame:
    """Draws a conditional's target, given one value for each of its parents."""
    row = {name: value if isinstance(value, list) else [value] for name, value in given.items()}
    one_each = all(len(cells) == 1 and not isinstance(cells[0], jd.Between) for cells in row.values())
    if not one_each or not set(model.parents) <= set(row):
        raise ValueError(
            f"a model of {model.target!r} needs one --given value for each of {listed(model.parents)}"
        )
    return model.target_schema.decode(model.sample(key, given_array(model, row), (count,)))


def _spelled(model: jd.Network | jd.Conditional, rows: pd.DataFrame) -> dict[Hashable, pd.Series]:
    """The columns of drawn rows, ready to write."""
    columns = parts_of(model).columns
    return {name: protected(whole_as(columns[columns.place(name)], cells)) for name, cells in rows.items()}


def _for_rows(net: jd.Network, args: Namespace, note: Note) -> None:
    """Writes draws for each row of --given-rows, with its cells as they were, in the form of its file."""
    columns, key = parts_of(net).given_columns, jax.random.key(args.seed % 2**32)
    if not columns or args.given:
        raise ValueError(
            "--given-rows needs a model that was fitted with --given, and takes no --given itself"
        )
    with open_stream(args.given_rows, Hints(), memory_of(net), note, columns) as stream:
        file, header = stream.file, [protect(str(name)) for name in net.schema.names]
        for part in stream.parts(list(stream.columns)):
            count = len(part.rows) * args.n
            for first in range(0, max(count, 1), _SAMPLE_ROWS):
                draws = np.arange(first, min(first + _SAMPLE_ROWS, count))
                given = part.rows.iloc[draws // max(args.n, 1)]
                key, own = jax.random.split(key)
                cells = _spelled(net, net.schema.decode(net.sample(own, given=given, missing=args.missing)))
                for place, column in stream.columns.items():
                    cells[column.name] = part.cells[place][given.index].reset_index(drop=True)
                write(list(cells.values()), header, file.delimiter, file.conventions.decimal or ".")
                header = []


def _for_values(model: jd.Network | jd.Conditional, args: Namespace, note: Note) -> None:
    """Writes draws that meet the values of --given, if there are any."""
    columns = parts_of(model).columns if isinstance(model, jd.Network) else parts_of(model).inputs
    given, seed = _evidence(args.given, columns, note), jax.random.key(args.seed % 2**32)
    if lacking := [name for name in parts_of(model).given_columns.names if name not in given]:
        raise ValueError(f"this model needs a --given value for {listed(lacking)}, or else --given-rows")
    for first in range(0, max(args.n, 1), _SAMPLE_ROWS):
        key = jax.random.fold_in(seed, first // _SAMPLE_ROWS)
        count = min(_SAMPLE_ROWS, args.n - first)
        if isinstance(model, jd.Network):
            rows = model.schema.decode(model.sample(key, (count,), evidence=given, missing=args.missing))
            for name, value in given.items():  # as it was typed, not as float32 and rounding leave it
                if not isinstance(value, list | jd.Between):
                    rows[name] = value
        else:
            rows = _draw_target(model, key, count, given)
        header = [] if first else [protect(str(name)) for name in rows]
        write(list(_spelled(model, rows).values()), header)


def sample(args: Namespace, note: Note) -> None:
    """Writes rows that are drawn from a model, a part at a time."""
    model = jd.load(args.model)
    if args.missing:
        require_network(model, "--missing", "fit one without --target")
    if args.given_rows:
        _for_rows(require_network(model, "--given-rows", "fit one with --given"), args, note)
    else:
        _for_values(model, args, note)
