"""The commands that judge whole tables, and say so in their exit status: `compare` and `drift`."""

import warnings
from argparse import Namespace
from pathlib import Path

import pandas as pd

import jdentree as jd
from jdentree.cli.arguments import hints_of
from jdentree.cli.hints import Note
from jdentree.cli.models import save_picture
from jdentree.cli.names import Names
from jdentree.cli.queries import memory_of, read_whole, require_network
from jdentree.cli.reading import read_table
from jdentree.cli.writing import protected, write
from jdentree.model import parts_of
from jdentree.runtime.messages import listed
from jdentree.storage.archive import check_writable
from jdentree.tables.infer import infer_columns

_ALARM = 3  # one and two are errors


def compare(args: Namespace, note: Note) -> int:
    if args.plot:
        check_writable(Path(args.plot))
    (real, _), file = read_table(args.real, hints_of(args), note, args.discrete, args.ignore)
    discrete = [real.columns[Names(list(real)).find(name)] for name in args.discrete]
    if real.dropna(how="all").empty:
        raise ValueError(f"{args.real}: it has no rows")
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they speak of a model
        columns = infer_columns(dict(real.dropna(axis=1, how="all").items()), discrete, {}, False, ())
    if left_out := [name for name in real if name not in columns.names]:
        note(f"column {listed(left_out)} is empty or like an id, so it is not compared")
    others = (
        read_whole(path, args, file.memory, columns, note) for path in (args.other, args.holdout) if path
    )
    report = jd.compare(real[list(columns.names)].astype(dict.fromkeys(discrete, "category")), *others)
    print(report)
    if args.plot:
        from jdentree.plot import comparison

        save_picture(lambda: comparison(report), Path(args.plot))
    checks = (
        ("detection", report.detection, args.max_detection),
        ("nearer", report.nearer or 0, args.max_nearer),
        ("copies", report.excess_copies, args.max_copies),
        ("broken", max(report.rules.share, default=0), args.max_broken),
    )
    failed = [f"{value:.3g} is over --max-{name} {limit:g}" for name, value, limit in checks if value > limit]
    if failed:
        note("; ".join(failed))
    return _ALARM * bool(failed)


def drift(args: Namespace, note: Note) -> int:
    net = require_network(jd.load(args.model), "drift", "fit one without --target")
    columns, memory = parts_of(net).columns, memory_of(net)
    found = net.drift(
        *(read_whole(path, args, memory, columns, note) for path in (args.reference, args.table))
    )
    found["alarm"] = (found.p_value < args.level) & (found["size"] >= args.min_size)
    names = pd.Series(list(map(str, found.index)), found.index, object)
    write(
        [protected(cells).reset_index(drop=True) for cells in (names, *dict(found.items()).values())],
        ["column", *found],
    )
    if found.alarm.any():
        note(f"drift in {listed(found.index[found.alarm])}")
    return _ALARM * bool(found.alarm.any())
