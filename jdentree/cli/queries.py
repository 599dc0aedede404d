"""The commands that stream a table through a model: `score`, `predict` and `impute`."""

from argparse import Namespace
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

import jdentree as jd
from jdentree.cli.arguments import hints_of
from jdentree.cli.hints import Memory, Note
from jdentree.cli.reading import open_stream
from jdentree.cli.spellings import protect
from jdentree.cli.writing import protected, whole_as, write
from jdentree.model import parts_of
from jdentree.runtime.messages import listed
from jdentree.tables.column import Column, Discrete

Model = jd.Network | jd.Conditional
Results = list[tuple[str, pd.Series]]
Question = Callable[[pd.DataFrame], Results]

_QUANTILES = (0.05, 0.5, 0.95)


def memory_of(model: Model) -> Memory:
    return Memory.from_json(parts_of(model).reading)


def read_whole(
    source: str, args: Namespace, memory: Memory, columns: Sequence[Column], note: Note
) -> pd.DataFrame:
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


def _each(prefix: str, names: Sequence[object], values: object) -> Results:
    return [(f"{prefix}_{n}", pd.Series(v)) for n, v in zip(names, np.asarray(values).T, strict=True)]


def _target_scores(model: jd.Conditional, rows: pd.DataFrame, by_column: bool) -> Results:
    scores = np.asarray(model.log_prob(rows[model.target], rows))
    shares = _each("log_prob", [model.target], scores[:, None]) if by_column else []
    return [("log_prob", pd.Series(scores)), *shares]


def _expected(net: jd.Network, encoded: np.ndarray, wanted: np.ndarray) -> pd.Series:
    """Each column's cells are spelled together, so that dates have no clock and whole numbers no point."""
    cells, found = np.full(len(encoded), None, object), net.blame(encoded[wanted])
    columns = parts_of(net).columns
    blamed = np.where(found.expected.notna(), list(map(columns.place, found["column"])), -1)
    for j in np.unique(blamed[blamed >= 0]):
        values = whole_as(columns[j], found.expected[own := blamed == j].infer_objects())
        values = values.astype(str) if values.dtype.kind == "M" else values
        cells[np.flatnonzero(wanted)[own]] = values.to_numpy(object)
    return pd.Series(cells, dtype=object)


def _row_scores(net: jd.Network, rows: pd.DataFrame, args: Namespace, limit: float | None) -> Results:
    """With a `limit`, only rows that raise an alarm get an expected value."""
    encoded, names = net.schema.encode(rows), net.schema.names
    results, shares = [("log_prob", pd.Series(np.asarray(net.log_marginal(encoded))))], []
    if args.by_column:  # a cell has no share of its own if it, or one of its parents, was integrated out
        gaps = np.column_stack([np.isnan(encoded[:, list(js)]).any(axis=1) for js in parts_of(net).graph])
        shares = _each("log_prob", names, np.where(gaps, np.nan, np.asarray(net.log_prob_by_column(encoded))))
    if args.anomaly:
        scores = np.asarray(net.anomaly_score(encoded))
        cells = np.asarray(net.anomaly_score(encoded, by_column=True))
        worst = np.array(list(map(str, names)), object)[cells.argmax(axis=1)]
        results += [("anomaly", pd.Series(scores)), ("blame", pd.Series(worst, dtype=object))]
        alarm = scores > (-np.inf if limit is None else limit)
        results += [("alarm", pd.Series(alarm))] * (limit is not None)
        results += [("expected", _expected(net, encoded, alarm))] if args.expected else []
        shares += _each("anomaly", names, cells) if args.by_column else []
    return results + shares


def require_network(model: Model, what: str, cure: str) -> jd.Network:
    if isinstance(model, jd.Conditional):
        raise ValueError(
            f"{what} needs a model of a whole table, and this is one of {model.target!r}; {cure}"
        )
    return model


def score(args: Namespace, note: Note) -> None:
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
    target = parts_of(model).target
    if isinstance(target, Discrete):
        probs = np.asarray(model.probs(rows))
        return [("likeliest", target.decode(probs.argmax(axis=1))), *_each("prob", target.levels, probs)]
    mean = model.mean(rows)
    if target.quantity == "number" and not target.offset:
        mean = mean.astype(np.float32)  # which is written without digits that mean nothing
    quantiles = map(pd.Series, model.quantile(np.array(levels)[:, None], rows))
    return [
        ("mean", pd.Series(mean)),
        *((f"quantile_{q}", whole_as(target, values)) for q, values in zip(levels, quantiles, strict=True)),
    ]


def predict(args: Namespace, note: Note) -> None:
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
    net = require_network(jd.load(args.model), "impute", "use predict, or fit one without --target")
    modelled = parts_of(net).columns
    with open_stream(args.table, hints_of(args), memory_of(net), note, modelled, partial=True) as stream:
        file, width = stream.file, len(stream.file.names)
        stream.find(args.keep)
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
                name = column.name
                cells[i] = file.conventions.fill(
                    cells.get(i, empty), rows.get(name, empty), filled.get(name, empty)
                )
            write(list(cells.values()), header, file.delimiter)
            header = []
        if totals := file.totals:
            write(
                [pd.Series([cell], dtype=object) for cell in [*totals, *[""] * len(added)]],
                [],
                file.delimiter,
            )
