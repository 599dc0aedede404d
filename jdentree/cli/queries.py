"""The commands that stream a table through a model: `score`, `predict` and `impute`."""

from argparse import Namespace
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

import jdentree as jd
from jdentree.cli.arguments import hints_of
from jdentree.cli.hints import Memory, Note
from jdentree.cli.reading import open_stream
from jdentree.cli.spellings import protect
from jdentree.cli.writing import protected, whole_as, write
from jdentree.model import parts_of
from jdentree.runtime.arrays import Values
from jdentree.runtime.messages import listed
from jdentree.tables.column import Column, Discrete

Model = jd.Network | jd.Conditional
Results = list[tuple[str, ArrayLike]]  # the name and the values of each column to write
Question = Callable[[pd.DataFrame], Results]

_QUANTILES = (0.05, 0.5, 0.95)


def memory_of(model: Model) -> Memory:
    """How the model's own table was read."""
    return Memory.from_json(parts_of(model).reading)


def read_whole(
    source: str, args: Namespace, memory: Memory, columns: Sequence[Column], note: Note
) -> pd.DataFrame:
    """A file's rows that are not blank, read as a model's `columns`."""
    with open_stream(source, hints_of(args), memory, note, columns) as stream:
        return pd.concat([part.rows for part in stream.parts([])]).dropna(how="all").reset_index(drop=True)


def _answer(args: Namespace, note: Note, model: Model, columns: Sequence[Column], ask: Question) -> None:
    """Writes, for each row, the cells to keep and then the results."""
    with open_stream(args.table, hints_of(args), memory_of(model), note, columns) as stream:
        kept = stream.find(args.keep)
        for number, part in enumerate(stream.parts(kept)):
            names, results = zip(*ask(part.rows), strict=True)
            header = [stream.file.names[i] for i in kept]
            if twice := [name for name in header if name in names]:
                raise ValueError(f"--keep names {listed(twice)}, and so is a result named; rename the column")
            header = [] if number else list(map(protect, (*header, *names)))
            write([*part.cells.values(), *map(protected, results)], header)


def _parents(model: jd.Conditional) -> list[Column]:
    return [column for column in parts_of(model).inputs if column.name in model.parents]


def _each(prefix: str, names: Sequence[object], values: Float[Values, "rows names"]) -> Results:
    """A result for each column of `values`."""
    return [(f"{prefix}_{name}", own) for name, own in zip(names, np.asarray(values).T, strict=True)]


def _target_scores(model: jd.Conditional, rows: pd.DataFrame, by_column: bool) -> Results:
    """What `score` writes for a conditional."""
    scores = model.log_prob(rows[model.target], rows)
    names = ["log_prob"] + [f"log_prob_{model.target}"] * by_column
    return [(name, scores) for name in names]


def _expected(
    net: jd.Network, encoded: Float[np.ndarray, "rows columns"], wanted: Bool[np.ndarray, " rows"]
) -> pd.Series:
    """What the blamed cell of each `wanted` row should have been.

    Each column's cells are spelled together, so that dates have no clock and whole numbers no point.
    """
    blamed = net.blame(encoded[wanted]).set_axis(np.flatnonzero(wanted))
    cells = pd.Series(None, range(len(encoded)), object)
    for column in parts_of(net).columns:
        values = blamed.expected[blamed["column"].isin([column.name])].dropna().infer_objects()
        values = values.astype(str) if values.dtype.kind == "M" else whole_as(column, values)
        cells[values.index] = values.astype(object)
    return cells


def _row_scores(net: jd.Network, rows: pd.DataFrame, args: Namespace, limit: float | None) -> Results:
    """What `score` writes for a network. With a `limit`, only rows that pass it get an expected value."""
    encoded, names = net.schema.encode(rows), net.schema.names
    results: Results = [("log_prob", net.log_marginal(encoded))]
    shares: Results = []
    if args.by_column:  # a cell has no share of its own if it, or one of its parents, was integrated out
        gaps = np.column_stack(
            [np.isnan(encoded[:, list(parents)]).any(axis=1) for parents in parts_of(net).graph]
        )
        shares += _each("log_prob", names, np.where(gaps, np.nan, net.log_prob_by_column(encoded)))
    if args.anomaly:
        scores = np.asarray(net.anomaly_score(encoded))
        cells = np.asarray(net.anomaly_score(encoded, by_column=True))
        results += [("anomaly", scores), ("blame", [str(names[j]) for j in cells.argmax(axis=1)])]
        alarm = scores > (-np.inf if limit is None else limit)
        if limit is not None:
            results.append(("alarm", alarm))
        if args.expected:
            results.append(("expected", _expected(net, encoded, alarm)))
        if args.by_column:
            shares += _each("anomaly", names, cells)
    return results + shares


def require_network(model: Model, what: str, cure: str) -> jd.Network:
    """The model, unless it is a conditional, which `what` cannot take."""
    if isinstance(model, jd.Conditional):
        raise ValueError(
            f"{what} needs a model of a whole table, and this is one of {model.target!r}; {cure}"
        )
    return model


def score(args: Namespace, note: Note) -> None:
    """Writes each row's log-probability, and on request how odd it is."""
    if args.false_alarms and not args.reference:
        raise ValueError("--false-alarms needs a --reference of ordinary rows that the model has not seen")
    args.anomaly |= bool(args.reference) or args.expected
    model = jd.load(args.model)
    if isinstance(model, jd.Conditional) and not args.anomaly:
        columns = [*_parents(model), parts_of(model).target]
        _answer(args, note, model, columns, lambda rows: _target_scores(model, rows, args.by_column))
    else:
        net = require_network(model, "--anomaly", "fit one without --target")
        columns, limit = list(parts_of(net).columns), None
        if args.reference:
            ordinary = read_whole(args.reference, args, memory_of(net), columns, note)
            limit = net.anomaly_threshold(ordinary, false_alarms=args.false_alarms or 0.01)
            note(f"an anomaly score over {limit:.6g} raises an alarm")
        _answer(args, note, net, columns, lambda rows: _row_scores(net, rows, args, limit))


def _predictions(model: jd.Conditional, rows: pd.DataFrame, levels: Sequence[float]) -> Results:
    """What `predict` writes: the probabilities of labels, or else the mean and the quantiles at `levels`."""
    target = parts_of(model).target
    if isinstance(target, Discrete):
        probs = np.asarray(model.probs(rows))
        return [("likeliest", target.decode(probs.argmax(axis=1))), *_each("prob", target.levels, probs)]
    mean = model.mean(rows)
    if target.quantity == "number" and not target.offset:
        mean = mean.astype(np.float32)  # which is written without digits that mean nothing
    results: Results = [("mean", mean)]
    for q, values in zip(levels, model.quantile(np.array(levels)[:, None], rows), strict=True):
        results.append((f"quantile_{q}", whole_as(target, pd.Series(values))))
    return results


def predict(args: Namespace, note: Note) -> None:
    """Writes a conditional's prediction for each row."""
    model = jd.load(args.model)
    if isinstance(model, jd.Network):
        raise ValueError(
            "predict needs a model of one column, and this is one of a whole table; "
            "fit one with --target, or let impute fill the column"
        )
    if args.quantiles and isinstance(parts_of(model).target, Discrete):
        raise ValueError(
            f"column {model.target!r} holds labels, which have no quantiles; leave out --quantiles"
        )
    levels = list(dict.fromkeys(args.quantiles or _QUANTILES))
    _answer(args, note, model, _parents(model), lambda rows: _predictions(model, rows, levels))


def impute(args: Namespace, note: Note) -> None:
    """Writes a table with its gaps filled, and with any columns of the model that it lacks."""
    net = require_network(jd.load(args.model), "impute", "use predict, or fit one without --target")
    modelled = parts_of(net).columns
    with open_stream(args.table, hints_of(args), memory_of(net), note, modelled, partial=True) as stream:
        file, width = stream.file, len(stream.file.names)
        present = {column.name for column in stream.columns.values()}
        added = [column for column in modelled if column.name not in present]
        if added:
            note(f"the table has no column {listed(column.name for column in added)}, so that was added")
        columns = stream.columns | dict(enumerate(added, width))
        header = file.header and [*file.header, *(protect(str(column.name)) for column in added)]
        for rows, cells in stream.parts(range(width)):
            gappy = rows[rows.isna().any(axis=1) | bool(added)]
            filled = pd.DataFrame(net.impute(gappy)).set_axis(gappy.index) if len(gappy) else gappy
            empty = pd.Series(None, rows.index, object)
            for i, column in columns.items():
                read, new = rows.get(column.name, empty), filled.get(column.name, empty)
                cells[i] = file.conventions.fill(cells.get(i, empty), read, new)
            write(list(cells.values()), header, file.delimiter)
            header = []
        if totals := file.totals:
            write([pd.Series([cell]) for cell in [*totals, *[""] * len(added)]], [], file.delimiter)
