"""Saving and loading models. docs/format.md describes the file."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from jdentree.conditional import Conditional
from jdentree.factors.factor import Factor
from jdentree.factors.registry import KINDS, format_of
from jdentree.factors.ruled import Ruled
from jdentree.fitting.mixture import clusters_at
from jdentree.inference.anomalies.clusters import Clusters
from jdentree.inference.blanks import Blanks
from jdentree.inference.copula import Copula
from jdentree.maps.sigmoid import ALGEBRAIC, Sigmoid
from jdentree.model import Parts, Step, parts_of
from jdentree.network import Network
from jdentree.runtime.forms import package_modes
from jdentree.runtime.graphs import Scope, check_acyclic
from jdentree.runtime.validity import check_shapes, require
from jdentree.runtime.values import Json, from_json, to_json
from jdentree.storage import archive
from jdentree.storage.columns import read_columns, write_column, write_scales
from jdentree.storage.migrations import Logistic, current_arrays, current_trend
from jdentree.tables.clock import Part, columns_read, has_part
from jdentree.tables.column import Column
from jdentree.trees.axes import columns_in, parent_axes
from jdentree.trees.leaves import FAMILIES, leaf_family
from jdentree.trees.leaves.protocol import LeafFamily

FORMAT_VERSION = 4
_COPULA = "copula/"
_CLUSTERS = "clusters/"
_SIGMOIDS: dict[object, Sigmoid] = {sigmoid.name: sigmoid for sigmoid in (ALGEBRAIC, Logistic())}


class _UnsupportedError(ValueError):
    """The file may be sound, but cannot be opened here."""


def _name(sigmoid: Sigmoid | None) -> str | None:
    """How a header names the sigmoid of a trend, or its lack of one."""
    return sigmoid.name if sigmoid else None


def _sigmoid(trend: Json) -> Sigmoid | None:
    """The inverse of `_name`."""
    name = current_trend(trend)
    require(name is None or name in _SIGMOIDS, "a trend has an unknown sigmoid")
    return _SIGMOIDS.get(name)


@package_modes()
def save(model: Network | Conditional, path: str | os.PathLike[str]) -> None:
    """Writes a model to one file. If that fails or is killed, an earlier file at `path` stays whole.

    Args:
        model: A network or a conditional.
        path: Where to write it.
    """
    if not isinstance(model, Network | Conditional):
        raise TypeError(f"save(model, path) takes a Network or a Conditional, not {type(model).__name__}")
    parts = parts_of(model)
    columns, blanks = parts.columns, parts.blanks
    every = zip(parts.scopes + blanks.scopes, parts.factors + blanks.factors, strict=True)
    trees = [(scope, factor) for scope, factor in every if scope.child not in parts.given]
    header = {
        "format": "jdentree",
        "version": FORMAT_VERSION,
        "model": "network" if isinstance(model, Network) else "conditional",
        "columns": [write_column(column) for column in columns],
        "trees": [
            {
                "target": target,
                "parents": parents,
                "kind": factor.structure.kind,
                "trend": _name(factor.structure.sigmoid),
                "parts": [part and (part[0], _name(part[1])) for part in factor.structure.parts],
                "reads": factor.structure.reads,
                "leaf": factor.structure.family.name,
                "uniform_share": factor.structure.uniform,
            }
            for (target, parents), factor in trees
        ],
        "blanks": {"columns": blanks.columns, "telling": blanks.telling},
        "given": parts.given,
        "graph_given": parts.graph_given,
        "reading": parts.reading,
        "trace": [{name: to_json(value) for name, value in step._asdict().items()} for step in parts.steps],
    }
    arrays = {
        f"{scope.child}/{name}": array
        for scope, factor in trees
        for name, array in sorted(factor.arrays.items())
    }
    if parts.copula:
        arrays |= {_COPULA + name: array for name, array in parts.copula.arrays.items()}
    if parts.clusters:
        arrays |= {_CLUSTERS + name: array for name, array in parts.clusters.arrays.items()}
    archive.write(Path(path), header, arrays | write_scales(columns))


def _read_factor(
    reader: archive.Reader, entry: Json, columns: Sequence[Column], families: dict[str, LeafFamily]
) -> Factor:
    """The factor that one entry of the header's `trees` describes, checked against its columns."""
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
    family = families[entry["leaf"]]
    arrays = current_arrays(reader.arrays(f"{target}/"), reader.header["version"])
    parts = tuple(part and (part[0], _sigmoid(part[1])) for part in entry.get("parts", ()))
    form = Ruled.of(kind, parts) if parts else format_of(kind, _sigmoid(entry.get("trend")))
    scope, reads = Scope(target, parents), entry.get("reads")
    read = columns_in(columns, scope)[1]
    if reads is not None:
        reads = tuple((i, None if part is None else Part(part)) for i, part in reads)
        sound = (i in range(len(read)) and (part is None or has_part(read[i], part)) for i, part in reads)
        require(all(sound), "a tree reads what is no part of a parent")
        read = columns_read(read, reads)
        require(parent_axes(read, range(len(read))) == [*range(len(read))], "a tree reads out of order")
    form.check(arrays, family, columns[target], read)
    return Factor.of(form, arrays, family, share).reading(reads)


def _read_model(reader: archive.Reader, families: dict[str, LeafFamily]) -> Network | Conditional:
    """The model in an open file. Whatever is out of place raises, so no damage reaches a scorer."""
    header = reader.header
    require(header["format"] == "jdentree" and header["version"] >= 1, "it has another format")
    if header["version"] > FORMAT_VERSION:
        raise _UnsupportedError(
            f"it has format version {header['version']} and this release reads up to {FORMAT_VERSION}; "
            "upgrade jdentree"
        )

    # The columns, and after them an indicator for each that had blanks.
    columns, trees, blanks = read_columns(reader), header["trees"], Blanks()
    count = len(columns)
    if header["version"] > 1:
        gappy, telling = tuple(header["blanks"]["columns"]), tuple(map(tuple, header["blanks"]["telling"]))
        require(len(set(gappy) & set(range(count))) == len(gappy), "its blanks are not those of its columns")
        blanks = Blanks(gappy, telling=telling)
    whole, given = blanks.extend(columns), tuple(header.get("given", ()))
    distinct = {j for j in given if type(j) is int and 0 <= j < count and j not in blanks.columns}
    require(len(distinct) == len(given) < count, "its given columns are not some of its columns")

    # A factor for each target, of which the first `own` are not those of indicators.
    modelled, own = [j for j in range(len(whole)) if j not in given], count - len(given)
    targets = {"network": modelled, "conditional": [count - 1]}[header["model"]]
    require([tree["target"] for tree in trees] == targets, "it does not have one tree for each target")
    factors = tuple(_read_factor(reader, tree, whole, families) for tree in trees)
    scopes = tuple(Scope(tree["target"], tuple(tree["parents"])) for tree in trees)
    require(all(j < count for _, parents in scopes[:own] for j in parents), "a column reads an indicator")
    require(isinstance(reading := header.get("reading", ""), str), "its reading is not text")
    covered = columns_in(columns, scopes[0])[1] if header["model"] == "conditional" else columns
    copula = Copula.read(arrays, covered) if (arrays := reader.arrays(_COPULA)) else None
    if header["model"] == "conditional":
        return Conditional(Parts.of(columns, scopes, factors, copula=copula, reading=reading))

    # What only a network has.
    graph = [list(parents) for _, parents in sorted([*scopes, *(Scope(j, ()) for j in given)])]
    for parent, child in blanks.telling:
        require(parent in graph[child], "its blanks tell along an arc that it does not have")
        graph[child].append(count + blanks.columns.index(parent))
    check_acyclic(graph, whole.names, "its graph")
    clusters = Clusters.read(arrays, count) if (arrays := reader.arrays(_CLUSTERS)) else None
    if (centres := reader.arrays("centres").get("")) is not None:
        check_shapes({"centres": centres}, {"centres": (max(len(centres), 1), count)})
        clusters = clusters_at(columns, centres)
    steps = [Step(**{name: from_json(value) for name, value in step.items()}) for step in header["trace"]]
    blanks = replace(blanks, scopes=scopes[own:], factors=factors[own:])
    parts = Parts.of(columns, scopes[:own], factors[:own], blanks=blanks, copula=copula, clusters=clusters)
    # Before format 4, a given graph shows as arcs that no search has left a trace of.
    stated = header.get("graph_given", not steps and any(parts.graph)) is True
    return Network(replace(parts, steps=tuple(steps), reading=reading, graph_given=stated).with_given(given))


@package_modes()
def load(path: str | os.PathLike[str], *, leaves: Iterable[LeafFamily] = ()) -> Network | Conditional:
    """Reads a model that `save` wrote, in this release or an earlier one. No code from the file is run.

    Args:
        path: The file.
        leaves: Your own leaf families, if the model has any.

    Returns:
        The `Network` or `Conditional` that was saved.
    """
    families: dict[str, LeafFamily] = {**FAMILIES, **{f.name: f for f in map(leaf_family, leaves)}}
    with Path(path).open("rb") as file:
        try:
            return _read_model(archive.Reader(file), families)
        except _UnsupportedError as error:
            raise ValueError(f"cannot load {path}: {error}") from None
        except Exception as error:  # damage can surface as nearly any error of zipfile, json or NumPy
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{path} is not a jdentree model, or is damaged: {cause}") from error
