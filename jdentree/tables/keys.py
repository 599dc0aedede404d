"""Recognises columns that name their rows and say nothing about them."""

import re
from collections.abc import Hashable

import numpy as np

ID_ROWS = 20

_ID_SHARE = 0.95
_NAME = re.compile(r"(?i:(^|[\W_])(id|key|no|nr|number|index|row|rownames?)$)|[a-z](Id|ID|Key)$")


def is_text_key(labels: int, rows: int) -> bool:
    return labels >= max(_ID_SHARE * rows, ID_ROWS)


def is_number_key(name: Hashable, values: np.ndarray) -> bool:
    """Whether all are different whole numbers, and are named, packed or spread as keys are."""
    if len(values) < ID_ROWS or (values != np.rint(values)).any() or len(np.unique(values)) < len(values):
        return False
    ordered, span = np.sort(values), np.ptp(values)
    if _NAME.search(str(name)) or len(values) ** 2 > 20 * (span + 1):  # measurements would have had ties
        return True
    even = (
        np.abs((ordered - ordered[0]) / span - np.linspace(0, 1, len(values))).max()
        < 1.6 / len(values) ** 0.5
    )
    return bool(even and len(values) >= 100 and span > 1e6)
