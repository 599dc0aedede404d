"""The commands that judge whole tables, and say so in their exit status: `compare` and `drift`."""

import warnings
from argparse import Namespace
from pathlib import Path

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
    """Prints the report on synthetic rows. Returns the exit status, which is an alarm beyond any limit."""
    if args.plot:
        check_writable(Path(args.plot))
    (real, _), file = read_table(args.real, hints_of(args), note, args.discrete, args.ignore)
    discrete = Names(list(real)).spelled(args.discrete)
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
        save_picture("comparison", report, Path(args.plot))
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
    """Writes each column's test for a change. Returns the exit status, which is an alarm if any changed."""
    net = require_network(jd.load(args.model), "drift", "fit one without --target")
    columns, memory = parts_of(net).columns, memory_of(net)
    reference = read_whole(args.reference, args, memory, columns, note)
    found = net.drift(reference, read_whole(args.table, args, memory, columns, note))
    found["alarm"] = (found.p_value < args.level) & (found["size"] >= args.min_size)
    results = list(map(str, found.index)), *(found[name] for name in found)
    write(list(map(protected, results)), ["column", *found])
    if changed := list(found.index[found.alarm]):
        note(f"drift in {listed(changed)}")
    return _ALARM * bool(changed)
