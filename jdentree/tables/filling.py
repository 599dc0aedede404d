"""Writes a model's values into a table's blanks, in the types and spellings of the cells around them."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jdentree.tables import frames, numbers
from jdentree.tables.column import Column, Discrete, factorize


def _spelled_like(cells: pd.Series, column: Column, encoded: Float[np.ndarray, " blanks"]) -> pd.Series:
    """Encoded values as cells. Where `cells` has Decimals for floats, or 1 for the label "1", so do they."""
    if not isinstance(column, Discrete):
        if column.decimals is None and (places := numbers.decimals_of(cells)) is not None:
            return numbers.to_decimals(column.recorded(encoded), places)
        return column.decode(encoded)
    new, spellings = column.decode(encoded), {}
    for label in factorize(cells, column.name)[1]:
        if (code := column.code(label)) < len(column.levels) and column.levels[code] != label:
            spellings[column.levels[code]] = label
    return pd.Series([spellings.get(label, label) for label in new], dtype=object) if spellings else new


def filled(cells: pd.Series, column: Column, encoded: Float[np.ndarray, " rows"]) -> pd.Series:
    """`cells` with the missing ones taken from `encoded`, in its own dtype wherever that can hold them."""
    if isinstance(cells.dtype, pd.ArrowDtype):
        cells = frames.from_pandas(cells)
    missing, result = cells.isna().to_numpy(), cells.copy()
    if not missing.any():
        return result
    new = _spelled_like(cells, column, encoded[missing])
    if missing.all() and cells.dtype.kind != new.dtype.kind:  # an empty column's dtype is an accident
        return new.set_axis(cells.index)
    if isinstance(cells.dtype, pd.CategoricalDtype):
        lacking = [label for label in new.dropna().unique() if label not in cells.cat.categories]
        result = result.cat.add_categories(lacking)
    try:
        result[missing] = new.astype(result.dtype).array
    except (TypeError, ValueError):  # a label that the dtype cannot hold
        result = cells.astype(object)
        result[missing] = new.to_numpy(object)
        result = result.infer_objects()
    return result
