"""What a user may say about a column when sampling, and its translation to what kernels take."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandas.api.types import is_list_like

from jdentree.runtime.messages import listed
from jdentree.tables import frames, numbers
from jdentree.tables.column import Continuous, Discrete
from jdentree.tables.columns import Columns

_REACH = 0.499  # short of half a step, so that float32 cannot round a sample out of an interval
_DAY_REACH = 0.478  # likewise of a day, which may have 23 hours


@dataclass(frozen=True)
class Between:
    """Evidence that a continuous column, or one of ordered labels, lies in an interval, ends included.

    Args:
        low: The least value or label, in the table's own units; None leaves that side open.
        high: The greatest value, or None.
    """

    low: Any = None
    high: Any = None


def _number(value: Any, column: Continuous) -> float:
    found = numbers.to_floats(frames.as_series(value, column.name), column.quantity, column.name)
    if len(found) != 1 or np.isnan(found[0]):
        raise ValueError(f"the evidence on {column.name!r} must be one value or a Between, not {value!r}")
    return float(found[0])


def _interval(between: Between, column: Continuous) -> np.ndarray:
    """The dequantised values that are recorded as lying in the interval."""
    low = -np.inf if between.low is None else _number(between.low, column)
    high = np.inf if between.high is None else _number(between.high, column)
    ends = np.array([low, high])
    if column.calendar:
        inner = np.where(np.isfinite(ends), ends, column.typical + column.origin)
        allowed = column.calendar.around(inner.min(), inner.max())
        found = allowed[
            np.clip(
                [np.searchsorted(allowed, low), np.searchsorted(allowed, high, "right") - 1],
                0,
                len(allowed) - 1,
            )
        ]
        ends = np.where(np.isfinite(ends), found + np.array([-_DAY_REACH, _DAY_REACH]) * column.step, ends)
    elif column.step:
        first, last = (ends - column.anchor) / column.step
        first, last = np.ceil(first - 1e-6) - _REACH, np.floor(last + 1e-6) + _REACH
        ends = column.anchor + column.step * np.array([first, last])
    # All of a spike's width is recorded as the spike.
    spikes, (starts, stops) = np.array(column.spikes), column.spike_edges + column.origin
    margin, inside = (0.5 - _REACH) * (stops - starts), (low <= spikes) & (spikes <= high)
    ends[0] = np.min(
        (starts + margin)[inside], initial=np.max((stops + margin)[spikes < low], initial=ends[0])
    )
    ends[1] = np.max(
        (stops - margin)[inside], initial=np.min((starts - margin)[spikes > high], initial=ends[1])
    )
    if not ends[0] < ends[1] or high < column.smallest or low > column.largest:
        raise ValueError(f"no value of {column.name!r} lies in {between}")
    return (ends - column.origin).astype(np.float32)


def _range(between: Between, column: Discrete) -> np.ndarray:
    if not column.ordered:
        raise TypeError(
            f"column {column.name!r} is discrete and its labels have no order; give a label or a set of "
            "labels, or fit on an ordered Categorical to use a Between"
        )
    low, high = (
        end if label is None else int(_labels([label], column).argmax())
        for label, end in ((between.low, 0), (between.high, len(column.levels) - 1))
    )
    if low > high:
        raise ValueError(
            f"no label of {column.name!r} lies in {between}; their order is {listed(column.levels, 20)}"
        )
    return np.isin(range(len(column.levels)), range(low, high + 1)).astype(np.float32)


def _labels(labels: Any, column: Discrete) -> np.ndarray:
    if isinstance(labels, Between):
        return _range(labels, column)
    wanted = list(labels) if is_list_like(labels) and not isinstance(labels, tuple) else [labels]
    if not wanted or any(label not in column.levels for label in wanted):
        known = listed(column.levels, 20)
        raise ValueError(f"the evidence on {column.name!r} must be among {known}, not {labels!r}")
    return np.array([label in wanted for label in column.levels], np.float32)


def read_evidence(evidence: Mapping[Hashable, Any], columns: Columns) -> dict[int, np.ndarray]:
    """By column: one value, the two ends of an interval, or a mask of labels."""
    if not isinstance(evidence, Mapping):
        raise TypeError(f"`evidence` must be a dict from columns to values, not {type(evidence).__name__}")
    found = {}
    for name, value in evidence.items():
        j = columns.place(name, "column in `evidence`:")
        column = columns[j]
        if isinstance(column, Discrete):
            mask = _labels(value, column)
            found[j] = mask if mask.sum() > 1 else np.array(mask.argmax(), np.float32)
        elif isinstance(value, Between):
            found[j] = _interval(value, column)
        elif isinstance(value, set | frozenset):
            raise TypeError(f"column {name!r} is continuous; give a value or a Between, not a set")
        else:
            found[j] = np.array(_number(value, column) - column.origin, np.float32)
    return found
