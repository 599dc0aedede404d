"""Saving and loading models. docs/format.md describes the file."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from jdentree.columns.column import Column, Continuous, Discrete
from jdentree.columns.schema import Schema
from jdentree.columns.unit import UnitMap
from jdentree.conditionals.conditional import Conditional
from jdentree.conditionals.factor import TreeFactor, arrange, parent_axes
from jdentree.conditionals.learner import KINDS, leaf_family
from jdentree.conditionals.protocol import Factor
from jdentree.ensemble.factor import Ensemble
from jdentree.files import archive
from jdentree.files.checks import check_column, check_tree, require
from jdentree.files.ensembles import check_ensemble
from jdentree.files.values import from_json, to_json
from jdentree.leaves import FAMILIES
from jdentree.leaves.protocol import LeafFamily
from jdentree.network.graph import check_acyclic
from jdentree.network.network import Network
from jdentree.network.settings import Step

FORMAT_VERSION = 1

_COLUMN_KINDS: dict[str, type[Continuous] | type[Discrete]] = {"continuous": Continuous, "discrete": Discrete}


class _UnsupportedError(ValueError):
    """The file may be sound, but cannot be opened here."""


def _write_column(column: Column) -> dict[str, Any]:
    try:
        described = {field.name: to_json(getattr(column, field.name)) for field in fields(column)}
    except TypeError as error:
        raise TypeError(f"cannot save column {column.name!r}: {error}") from None
    return {"kind": type(column).__name__.lower(), **described}


def _read_column(entry: dict[str, Any]) -> Column:
    values = {name: from_json(value) for name, value in entry.items() if name != "kind"}
    if "unit" in values:
        values["unit"] = UnitMap(*values["unit"])
    column = _COLUMN_KINDS[entry["kind"]](**values)
    check_column(column)
    return column


def _axes(columns: Sequence[Column], target: int, parents: Sequence[int]) -> tuple[Column, list[Column]]:
    return columns[target], [columns[j] for j in parent_axes(columns, parents)]


def save(model: Network | Conditional, path: str | os.PathLike[str]) -> None:
    """Writes a model to one file. If that fails or is killed, an earlier file at `path` stays whole."""
    if isinstance(model, Network):
        columns, steps = model._schema._columns, model._steps
        trees = [(j, model._graph[j], factor) for j, factor in enumerate(model._factors)]
    elif isinstance(model, Conditional):
        columns, steps = (*model._inputs._columns, model._column), ()
        trees = [(len(model._inputs), model._parents, model._factor)]
    else:
        raise TypeError(f"save(model, path) takes a Network or a Conditional, not {type(model).__name__}")
    header = {
        "format": "jdentree",
        "version": FORMAT_VERSION,
        "model": "network" if isinstance(model, Network) else "conditional",
        "columns": [_write_column(column) for column in columns],
        "trees": [
            {
                "target": target,
                "parents": parents,
                "kind": factor.kind,
                "leaf": factor.family.name,
                "uniform_share": float(factor.scorer.uniform),
            }
            for target, parents, factor in trees
        ],
        "trace": [{name: to_json(value) for name, value in step._asdict().items()} for step in steps],
    }
    arrays = {
        f"{j}/{name}": array
        for j, parents, factor in trees
        for name, array in sorted(factor.unpack(*_axes(columns, j, parents)).items())
    }
    archive.write(Path(path), header, arrays)


def _read_factor(
    reader: archive.Reader, entry: dict[str, Any], columns: Sequence[Column], families: dict[str, LeafFamily]
) -> Factor:
    target, parents, kind, share = entry["target"], entry["parents"], entry["kind"], entry["uniform_share"]
    places = [target, *parents]
    in_range = all(type(j) is int and 0 <= j < len(columns) for j in places)
    require(in_range and len(set(places)) == len(places), "a tree has parents that are not other columns")
    require(kind in KINDS and 0 < share <= 1, "a tree has an unknown kind or a wrong uniform share")
    if entry["leaf"] not in families:
        raise _UnsupportedError(
            f"its leaves are of the family {entry['leaf']!r}, which is not built in; "
            "pass yours as load(path, leaves=[family])"
        )
    axes, arrays, family = (
        _axes(columns, target, parents),
        reader.arrays(f"{target}/"),
        families[entry["leaf"]],
    )
    if kind == "ensemble":
        check_ensemble(arrays, family, *axes)
        return Ensemble.pack(arrays, family, share, *axes)
    layout, _, levels = arrange(*axes)
    check_tree(arrays, kind, layout, levels, family)
    return TreeFactor.pack(arrays, kind, family, share, *axes)


def _read_model(reader: archive.Reader, families: dict[str, LeafFamily]) -> Network | Conditional:
    header = reader.header
    require(header["format"] == "jdentree" and header["version"] >= 1, "it has another format")
    if header["version"] > FORMAT_VERSION:
        raise _UnsupportedError(
            f"it has format version {header['version']} and this release reads up to {FORMAT_VERSION}; "
            "upgrade jdentree"
        )
    schema, trees = Schema(tuple(map(_read_column, header["columns"]))), header["trees"]
    require(len(set(schema.names)) == len(schema) > 0, "its column names are not distinct")
    last = len(schema) - 1
    targets = {"network": list(range(len(schema))), "conditional": [last]}[header["model"]]
    require([tree["target"] for tree in trees] == targets, "it does not have one tree for each target")
    factors = tuple(_read_factor(reader, tree, schema._columns, families) for tree in trees)
    graph = tuple(tuple(tree["parents"]) for tree in trees)
    if header["model"] == "conditional":
        return Conditional(schema._select(range(last)), schema._select([last]), graph[0], factors[0])
    check_acyclic(graph, schema.names, "its graph")
    steps = (Step(**{name: from_json(value) for name, value in step.items()}) for step in header["trace"])
    return Network(schema, graph, tuple(steps), factors)


def load(path: str | os.PathLike[str], *, leaves: Iterable[LeafFamily] = ()) -> Any:
    """Reads the `Network` or `Conditional` that `save` wrote. No code from the file is run.

    A model with your own leaf family needs that family in `leaves`.
    """
    families = FAMILIES | {family.name: family for family in map(leaf_family, leaves)}
    with Path(path).open("rb") as file:
        try:
            return _read_model(archive.Reader(file), families)
        except _UnsupportedError as error:
            raise ValueError(f"cannot load {path}: {error}") from None
        except Exception as error:  # damage can surface as nearly any error of zipfile, json or NumPy
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{path} is not a jdentree model, or is damaged: {cause}") from error
