"""Brings processes that each hold a share of a table to one schema, or stops them all with the cause."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jdentree.runtime.faults import Cure, Fault
from jdentree.runtime.hosts import Hosts
from jdentree.runtime.messages import listed
from jdentree.tables import numbers
from jdentree.tables.column import MAX_LEVELS, ROUTE_ROWS, Continuous, factorize
from jdentree.tables.columns import Columns
from jdentree.tables.frames import Cells, dtype_name, named_dtype
from jdentree.tables.infer import RARE_ROWS, check_size
from jdentree.tables.row_weights import RowWeights
from jdentree.trees.cube import shuffle

Plain = tuple[Any, ...]

_MOST_ROWS = 2**31 - 1  # counts are joined in 32 bits


def _spelled(setting: object) -> str:
    """Without what differs between processes by chance: the order of a set, and an object's address."""
    if isinstance(setting, Mapping):
        setting = [(key, _spelled(value)) for key, value in setting.items()]
    if isinstance(setting, list) or (isinstance(setting, tuple) and all(type(x) is tuple for x in setting)):
        return f"[{', '.join(sorted(map(repr, setting)))}]"
    return re.sub(r" at 0x\w+", "", repr(setting))


def check_alike(hosts: Hosts, **settings: object) -> None:
    if not hosts.several:
        return
    first, *others = hosts.gather({name: _spelled(value) for name, value in settings.items()})
    for index, own in enumerate(others, 1):
        if names := [name for name in first | own if first.get(name) != own.get(name)]:
            raise ValueError(
                f"all processes must make the same call, but 0 and {index} differ in `{names[0]}`"
            )


def sampled(count: int, most: int, hosts: Hosts) -> np.ndarray:
    """This process's part of a sample of all rows, of which it has `count`. No seed changes the sample."""
    stops = np.cumsum([0, *hosts.gather(count)])
    if stops[-1] > _MOST_ROWS:
        raise ValueError(Fault(f"the table has {stops[-1]:,} rows, and the limit is 2**31", Cure.FEWER))
    if stops[-1] <= most:
        return np.arange(count)
    return np.sort(shuffle(count, 0)[: np.diff(stops * most // stops[-1])[hosts.index]])


def shared_weights(each: np.ndarray, hosts: Hosts) -> RowWeights:
    """This process's weights, scaled so that those of all processes add up to their effective size."""
    uneven, mass, squares = np.sum(hosts.gather([(each != 1).any(), each.sum(), each @ each]), axis=0)
    return RowWeights(len(each), each * (mass / squares) if uneven else None)


def sample_weights(weights: RowWeights, rows: np.ndarray, hosts: Hosts) -> RowWeights:
    """Those of every process's `rows`."""
    each = np.concatenate(hosts.gather(weights.each[rows]))
    return RowWeights(len(each)) if weights.uneven is None else RowWeights.of(each)


def _telling(name: Hashable, series: pd.Series, rows: np.ndarray, as_labels: bool) -> pd.Series:
    """The cells outside `rows` that a schema must know of: some blanks, and the extremes or each label."""
    blank = series.isna().to_numpy()
    if blank.all() or series.dtype.kind == "c":
        places = rows[:0]
    elif not as_labels and (quantity := numbers.quantity_of(series)):
        values = numbers.to_floats(series, quantity, name)
        if np.isinf(values).any():
            cause = f"column {name!r} has an infinite value in row {np.isinf(values).argmax()}"
            raise ValueError(Fault(cause, Cure.FINITE))
        places = np.array([np.nanargmin(values), np.nanargmax(values)])
    else:
        index = factorize(series, name)[0]
        # A label that the sample has too seldom brings enough rows to be neither an id nor pooled.
        scarce = np.bincount(index[rows] + 1, minlength=index.max() + 2)[index + 1] <= RARE_ROWS
        early = pd.Series(index).groupby(index).cumcount().to_numpy() <= RARE_ROWS
        places = np.flatnonzero(scarce & early)[: (RARE_ROWS + 1) * (MAX_LEVELS + 2)]
    return series.iloc[np.setdiff1d(np.append(places, np.flatnonzero(blank)[:ROUTE_ROWS]), rows)]


def _as_plain(series: pd.Series) -> Plain:
    """A column as arrays and plain values, which processes can exchange."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return (
            "category",
            series.cat.codes.to_numpy(),
            _as_plain(series.cat.categories.to_series()),
            series.cat.ordered,
        )
    is_array = isinstance(series.dtype, np.dtype) and series.dtype != object
    values = series.to_numpy() if is_array else series.astype(object).where(series.notna(), None).tolist()
    return dtype_name(series), values


def _as_series(plain: Plain) -> pd.Series:
    """The inverse of `_as_plain`."""
    dtype, values, *labels = plain
    if labels:
        return pd.Series(pd.Categorical.from_codes(values, pd.Index(_as_series(labels[0])), labels[1]))
    return pd.Series(values, dtype=named_dtype(dtype))


def _one_column(name: Hashable, parts: list[tuple[int, pd.Series]]) -> pd.Series:
    """The parts end to end, each with its process. One without values has its type only by accident."""
    held = {index: part for index, part in parts if part.notna().any()}
    if not held:
        return pd.Series(np.full(sum(len(part) for _, part in parts), np.nan))
    kinds = {numbers.quantity_of(part) or "label": index for index, part in held.items()}
    if len(kinds) > 1:
        where = " and ".join(f"{kind}s in process {index}" for kind, index in kinds.items())
        raise ValueError(f"column {name!r} holds {where}; read it as one type in all")
    dtypes = list(dict.fromkeys(part.dtype for part in held.values()))
    none = next(iter(held.values())).iloc[:0].reset_index(drop=True)
    pieces = [part if part.notna().any() else none.reindex(range(len(part))) for _, part in parts]
    whole = pd.concat(pieces, ignore_index=True)
    if len(dtypes) > 1 and any(getattr(dtype, "ordered", False) for dtype in dtypes):
        raise ValueError(f"column {name!r} has ordered categories, so all processes must give the same ones")
    if len(dtypes) > 1 and all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
        return whole.astype("category")
    return whole


def pooled(cells: Cells, rows: np.ndarray, discrete: list[Hashable], hosts: Hosts) -> Cells:
    """The `rows` of all processes, and then each column's telling cells. The first process orders them."""
    check_size(len(cells), max(map(len, cells.values()), default=0))
    shares = hosts.gather(
        {
            name: (_as_plain(series.iloc[rows]), _as_plain(_telling(name, series, rows, name in discrete)))
            for name, series in cells.items()
        }
    )
    for index, share in enumerate(shares):
        if absent := [name for other in shares for name in other if name not in share]:
            raise ValueError(
                f"process {index} has no column {listed(dict.fromkeys(absent))}, which others have"
            )
    return {
        name: _one_column(
            name, [(i, _as_series(share[name][part])) for part in (0, 1) for i, share in enumerate(shares)]
        )
        for name in shares[0]
    }


def with_extremes(columns: Columns, cells: Cells, weights: RowWeights) -> tuple[np.ndarray, RowWeights]:
    """The pooled sample, encoded, and two more rows with any extremes that lie beyond it."""
    count = weights.rows
    encoded = np.full((count + 2, len(columns)), np.nan)
    for found, column in zip(encoded.T, columns, strict=True):
        values = column.encode(cells[column.name], {})
        found[:count] = values[:count]
        if isinstance(column, Continuous):
            ends = np.array([np.nanargmin(values), np.nanargmax(values)])
            found[count:] = np.where(ends < count, np.nan, values[ends])
        else:
            found[count:] = column.typical
    if weights.uneven is None:
        return encoded, RowWeights(count + 2)
    return encoded, RowWeights.of(np.append(weights.uneven, [weights.uneven.min()] * 2))
