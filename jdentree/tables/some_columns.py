"""Rows that have only some of a model's columns: those that it is given, or those of a narrower table."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jdentree.runtime.arrays import Values, library, on_host
from jdentree.runtime.forms import package_modes
from jdentree.runtime.messages import listed
from jdentree.tables import frames
from jdentree.tables.columns import Columns
from jdentree.tables.frames import Rows


def with_all_columns(table: frames.Table, columns: Columns) -> pd.DataFrame:
    """The table in pandas, with an empty column for each of `columns` that it lacks."""
    frame = table if isinstance(table, pd.DataFrame) else frames.as_frame(table)
    absent = [name for name in columns.names if name not in frame]
    if len(absent) == len(columns):
        raise ValueError(f"the table has none of the model's columns, which are {listed(columns.names)}")
    return frame.reindex(columns=[*frame, *absent]) if absent else frame


@package_modes()
def with_cells(
    rows: Float[Values, "*rows columns"], places: Sequence[int], cells: Float[Values, "*#rows places"]
) -> Float[Values, "*rows columns"]:
    """`rows` with `cells` in the columns at `places`."""
    source = np.full(rows.shape[-1], -1, np.int32)
    source[list(places)] = range(len(places))
    cells = (cells if (host := on_host(cells)) is None else host)[..., source.clip(0)]
    return library(rows, cells).where(source >= 0, cells, rows)


def without_blanks(
    columns: Columns,
    rows: Float[Values, "*rows columns"],
    places: list[int],
    cure: str,
    result: Float[Values, "... outputs"],
    otherwise: Values | float,
) -> Float[Values, "... outputs"]:
    """`result`, unless rows have blanks in the given columns at `places`.

    That is an error, which ends with the `cure`. Where rows cannot be seen, their result is `otherwise`.
    """
    if (host := on_host(rows)) is None:
        has_blank = jnp.isnan(rows[..., np.array(places)]).any(axis=-1, keepdims=True)
        return jnp.where(has_blank, otherwise, result)
    if blank := [columns[j].name for j in places if np.isnan(host[..., j]).any()]:
        raise ValueError(f"column {listed(blank)} is given, and has missing cells; {cure}")
    return result


def given_rows(columns: Columns, given: Rows | None) -> Float[Values, "*rows given"]:
    """The argument `given` of a network that is given these columns, as an encoded array."""
    if not columns:
        raise ValueError("this network models all its columns; pass `evidence`, or fit it with `given`")
    if given is None:
        raise ValueError(f"this network is given {listed(columns.names)}; pass their values as `given`")
    return columns.encoded(given)
