"""A column's description in the header of a file, and its scale among the arrays."""

from dataclasses import fields

from jdentree.maps.box import UnitMap
from jdentree.maps.scale import Scale
from jdentree.runtime.arrays import Arrays
from jdentree.runtime.validity import require
from jdentree.runtime.values import Json, from_json, to_json
from jdentree.storage import archive
from jdentree.tables.calendar import Calendar
from jdentree.tables.column import Column, Continuous, Discrete, check_column
from jdentree.tables.columns import Columns

_COLUMN_KINDS: dict[str, type[Continuous] | type[Discrete]] = {"continuous": Continuous, "discrete": Discrete}

_UNSAVED = ("scale", "bend")


def write_column(column: Column) -> dict[str, object]:
    """A column's entry in the header."""
    names = [field.name for field in fields(column) if field.name not in _UNSAVED]
    try:
        described = {name: to_json(getattr(column, name)) for name in names}
    except TypeError as error:
        raise TypeError(f"cannot save column {column.name!r}: {error}") from None
    return {"kind": type(column).__name__.lower(), **described}


def write_scales(columns: Columns) -> Arrays:
    return {
        f"scales/{j}/{name}": array
        for j, column in enumerate(columns)
        if isinstance(column, Continuous) and column.scale
        for name, array in column.scale.arrays.items()
    }


def _read_column(entry: Json, scale: Arrays) -> Column:
    values = {name: from_json(value) for name, value in entry.items() if name not in ("kind", *_UNSAVED)}
    if "unit" in values:
        values["unit"] = UnitMap(*values["unit"])
    if values.get("calendar"):
        values["calendar"] = Calendar(*values["calendar"])
    if scale:
        values["scale"] = Scale.read(scale)
    column = _COLUMN_KINDS[entry["kind"]](**values)
    check_column(column)
    return column


def read_columns(reader: archive.Reader) -> Columns:
    """A file's columns. Those of version 1 have no scale, calendar or text, as their defaults say."""
    entries = enumerate(reader.header["columns"])
    columns = Columns(_read_column(entry, reader.arrays(f"scales/{j}/")) for j, entry in entries)
    require(len(set(columns.names)) == len(columns) > 0, "its column names are not distinct")
    scaled = {column.scale is not None for column in columns if isinstance(column, Continuous)}
    require(len(scaled) < 2, "only some of its columns have a scale")
    return columns
