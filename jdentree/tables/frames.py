"""Reads the columns of any supported table as pandas Series."""

import sys
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence, Sized
from itertools import chain, pairwise
from typing import Any, Protocol, TypeGuard

import jax
import numpy as np
import pandas as pd
from jax.typing import ArrayLike
from jaxtyping import Real
from pandas.api.types import is_list_like

from jdentree.runtime.messages import listed

Foreign = Any  # a table or a column of a library that may not be installed, or a name in one

EXACT = 2**53  # float64 holds every integer below this

# Arrow types that pandas can hold, but not work with.
_ONLY_HELD = "dictionary", "string_view", "binary_view", "run_end_encoded", "extension<arrow."


class Table(Protocol):
    """A pandas, polars or pyarrow frame, a dict of columns, or a list of dicts with one for each row."""

    def __getitem__(self, name: Foreign, /) -> Foreign: ...

    def __len__(self) -> int: ...


Rows = Table | ArrayLike  # a table, or an array [..., columns] that is encoded
Cells = dict[Hashable, pd.Series]  # a table by column, as `read` gives it


def _library(value: object) -> str:
    """The name of the package that a value's type comes from."""
    return type(value).__module__.partition(".")[0]


def _is_records(table: object) -> bool:
    return isinstance(table, list) and bool(table) and isinstance(table[0], Mapping)


def by_column(table: Foreign) -> Table:
    """A list of dicts as a dict of columns, in which an absent key is a blank. Any other table as it is."""
    if not _is_records(table):
        return table
    if strays := [i for i, row in enumerate(table) if not isinstance(row, Mapping)]:
        raise TypeError(f"a list of rows must hold only dicts, but row {strays[0]} is {table[strays[0]]!r}")
    return {name: [row.get(name) for row in table] for name in dict.fromkeys(chain.from_iterable(table))}


def _names(table: Foreign) -> list[Hashable] | None:
    """The names of a table's columns, or None if it is no table."""
    if isinstance(table, pd.DataFrame):
        return table.columns.tolist()
    if isinstance(table, Mapping):
        return list(table.keys())
    if _library(table) == "pyarrow" and hasattr(table, "column_names"):
        return list(table.column_names)
    if _library(table) == "polars" and hasattr(table, "get_column"):
        return list(table.columns)
    if isinstance(table, np.ndarray) and table.dtype.names:
        return list(table.dtype.names)
    return None


def is_table(value: object) -> TypeGuard[Table]:
    """Whether `value` has named columns."""
    return isinstance(value, dict | pd.DataFrame) or _is_records(value) or _names(value) is not None


def _from_polars(values: Foreign) -> pd.Series:
    """A polars Series in pandas. Polars' own conversion needs pyarrow, which its users may not have."""
    kind = type(values.dtype).__name__
    if kind == "Enum":
        return pd.Series(pd.Categorical(values.to_list(), values.dtype.categories.to_list(), ordered=True))
    if kind == "String" and sys.modules.get("pyarrow") and values.null_count() < len(values):
        return _from_arrow(values.to_arrow())  # which makes no Python object for each cell
    if kind in ("Date", "Int128", "UInt128") or values.dtype.is_nested():
        return pd.Series(values.to_list(), dtype=object)
    if values.dtype.is_integer() and values.has_nulls():
        return pd.Series(pd.arrays.IntegerArray(values.fill_null(0).to_numpy(), values.is_null().to_numpy()))
    series = pd.Series(values.to_numpy())
    zone = getattr(values.dtype, "time_zone", None)
    return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series


def _by_cell(values: Foreign) -> pd.Series:
    """An Arrow array of any type, slowly."""
    cells = pd.Series(values.to_pylist(), dtype=object)
    return cells.astype("category") if str(values.type).startswith("dictionary") else cells


def _from_arrow(values: Foreign) -> pd.Series:
    """An Arrow array in pandas."""
    from pyarrow import types

    if types.is_integer(values.type) and values.null_count:  # which would otherwise pass through floats
        whole, missing = np.asarray(values.fill_null(0)), np.asarray(values.is_null())
        return pd.Series(pd.arrays.IntegerArray(whole, missing))
    try:
        return values.to_pandas()
    except (ValueError, TypeError, NotImplementedError):  # what it converts depends on pyarrow's version
        return _by_cell(values)


def from_pandas(values: pd.Series) -> pd.Series:
    """A Series in a type that pandas can compute with: not sparse, and none of Arrow's rarer ones."""
    if isinstance(values.dtype, pd.ArrowDtype) and str(values.dtype).startswith(_ONLY_HELD):
        return _by_cell(values.array.__arrow_array__()).set_axis(values.index)
    return values.sparse.to_dense() if isinstance(values.dtype, pd.SparseDtype) else values


def as_series(values: Foreign, name: Hashable) -> pd.Series:
    """One column, or one value, as a Series. The result may share memory with `values`."""
    if isinstance(values, pd.Series):
        return from_pandas(values)
    if _library(values) == "polars":
        return _from_polars(values)
    if _library(values) == "pyarrow":
        return _from_arrow(values)
    if isinstance(values, jax.Array):
        try:
            values = np.asarray(values)
        except jax.errors.TracerArrayConversionError:
            raise TypeError(
                f"column {name!r} is traced by JAX; inside jit, vmap or grad pass an array "
                "from schema.encode(table) instead of a table"
            ) from None
    if getattr(values, "ndim", 1) > 1:
        raise ValueError(f"column {name!r} has shape {values.shape}; a column must be one-dimensional")
    if isinstance(values, np.ndarray):
        values = values if values.dtype.isnative else values.astype(values.dtype.newbyteorder())
        return pd.Series(values if np.ma.isMaskedArray(values) else np.atleast_1d(values), copy=False)
    series = pd.Series(values if is_list_like(values) else [values])
    if isinstance(values, list) and series.dtype.kind == "f" and series.abs().max() >= EXACT:
        return pd.Series(pd.array(values))  # which does not round long whole numbers beside a blank
    return series


def _require_names(table: Table) -> list[Hashable]:
    if (names := _names(table)) is None:
        raise TypeError(
            "expected a pandas, polars or pyarrow table, a dict of columns or a list of dicts, "
            f"not {type(table).__name__}"
        )
    return names


def _check_aligned(indexes: dict[Hashable, pd.Index]) -> None:
    """Refuses Series with the same keys in other orders, which we pair by position and pandas by key."""
    for (name, index), (other, next_index) in pairwise(indexes.items()):
        if not index.equals(next_index) and index.isin(next_index).all():
            raise ValueError(
                f"columns {name!r} and {other!r} have their index in different orders; "
                "align them with pandas.DataFrame(columns), or pass arrays"
            )


def _checked_names(table: Table, names: Sequence[Hashable] | None) -> Sequence[Hashable]:
    """`names`, or all by default, checked to name one column each."""
    present = _require_names(table)
    count = Counter(present)
    names = present if names is None else names
    if absent := [name for name in names if name not in count]:
        raise ValueError(f"the table has no column {listed(absent)}; its columns are {listed(present)}")
    if repeated := [name for name in dict.fromkeys(names) if count[name] > 1]:
        raise ValueError(f"the table has more than one column named {listed(repeated)}; rename or drop one")
    return names


def read(table: Table, names: Sequence[Hashable] | None = None) -> Cells:
    """The columns `names` of a table (all by default), checked to be present, unique and equally long."""
    table = by_column(table)
    columns = {name: as_series(table[name], name) for name in _checked_names(table, names)}
    lengths = {len(series): name for name, series in columns.items()}
    if len(lengths) > 1:
        sizes = ", ".join(f"{name!r} has {length}" for length, name in lengths.items())
        raise ValueError(f"columns must have the same number of rows, but {sizes}")
    if isinstance(table, Mapping):
        _check_aligned({n: c.index for n, c in columns.items() if isinstance(table[n], pd.Series | Mapping)})
    return columns


def shape(table: Table) -> tuple[int, int]:
    """How many rows and columns a table has, without converting any."""
    if isinstance(table, Mapping):
        sizes = (len(cells) for cells in table.values() if is_list_like(cells) and isinstance(cells, Sized))
        return max(sizes, default=1), len(table)
    return len(table), len(table[0] if _is_records(table) else _require_names(table))


def as_frame(table: Table) -> pd.DataFrame:
    """A pandas copy of any table."""
    if isinstance(table, pd.DataFrame):
        return table.copy()
    return pd.DataFrame({name: series.reset_index(drop=True) for name, series in read(table).items()})


def record(table: Table, names: Sequence[Hashable]) -> list[object] | None:
    """The cells `names` of a dict of single values, or of a pandas frame of one row.

    Any other table gives None, and so does one that `read` would refuse. A frame's integers may be floats.
    """
    if isinstance(table, pd.DataFrame) and len(table) == 1 and table.columns.is_unique:
        try:
            table = dict(zip(table.columns.tolist(), table.iloc[0].tolist(), strict=True))
        except (ValueError, TypeError, OverflowError, NotImplementedError):  # its types do not go together
            return None
    if not isinstance(table, dict):
        return None
    cells = [table.get(name, ()) for name in names]  # an absent column is no scalar
    return cells if all(map(pd.api.types.is_scalar, cells)) else None


def sliceable_columns(table: Table, names: Sequence[Hashable]) -> tuple[int, list[Foreign]]:
    """The table's length, and its columns `names`. A dict without columns is one row.

    A frame's columns stay in their own library, since converting them whole could copy them.
    """
    if not isinstance(table, Mapping):
        columns = [table[name] for name in _checked_names(table, names)]
        return len(table), columns
    if columns := list(read(table, names).values()):
        return len(columns[0]), columns
    return next((len(as_series(values, name)) for name, values in table.items()), 1), []


def sliced(column: Foreign, rows: slice) -> Foreign:
    """Some rows of a column of any library, by position."""
    if rows == slice(0, len(column)):
        return column
    return column.iloc[rows] if isinstance(column, pd.Series) else column[rows]


def is_arrow_text(series: pd.Series) -> bool:
    """Whether pandas keeps the column as Arrow's strings, as pandas 3 keeps text if pyarrow is installed."""
    array = series.array
    if not isinstance(array, pd.arrays.ArrowExtensionArray):
        return False
    return str(array.__arrow_array__().type) in ("string", "large_string")


def places_among(text: pd.Series, labels: Sequence[Hashable]) -> Real[np.ndarray, " rows"]:
    """The place among `labels` of each cell of Arrow's strings, or NaN if it is no printable one of them."""
    import pyarrow.compute

    cells = text.array.__arrow_array__()
    # Arrow cannot hold every Python string, but it can hold the printable ones.
    printable = [label if isinstance(label, str) and label.isprintable() else None for label in labels]
    places = pyarrow.compute.index_in(cells, pyarrow.array(printable, cells.type), skip_nulls=True)
    return places.to_numpy()


def dtype_name(series: pd.Series) -> str:
    """A name that pandas can turn back into the dtype."""
    try:
        pd.api.types.pandas_dtype(str(series.dtype))
    except (TypeError, NotImplementedError):
        return "datetime64[us, UTC]" if isinstance(series.dtype, pd.DatetimeTZDtype) else "object"
    return str(series.dtype)


def named_dtype(name: str) -> np.dtype | pd.api.extensions.ExtensionDtype:
    """The inverse of `dtype_name`. Before pandas 3, "str" is NumPy's, which would spell a blank as "nan"."""
    dtype = pd.api.types.pandas_dtype(name)
    return np.dtype(object) if dtype.kind == "U" and isinstance(dtype, np.dtype) else dtype
