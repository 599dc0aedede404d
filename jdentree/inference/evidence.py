"""What a user may say about columns, as evidence, an intervention or an event, and what kernels take."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from pandas.api.types import is_hashable, is_list_like

from jdentree.inference.sweep import Sweep
from jdentree.runtime.graphs import Scope
from jdentree.runtime.messages import listed
from jdentree.tables import frames, numbers
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.tables.columns import Columns

Statement = Mapping[Hashable, object]  # for some columns a value, a set of labels or a `Between`
Known = Float[np.ndarray, "..."]  # one centred value, the two ends of an interval, or a mask of labels

_MARGIN = 0.001  # of a step, so that float32 cannot round a sample out of an interval
_DAY_MARGIN = 0.022  # likewise of a day, which may have 23 hours


@dataclass(frozen=True)
class Between:
    """Evidence that a continuous column, or one of ordered labels, lies in an interval, ends included.

    Args:
        low: The least value or label, in the table's own units; None leaves that side open.
        high: The greatest value, or None.
    """

    low: Any = None
    high: Any = None


def _number(value: object, column: Continuous, role: str) -> float:
    found = numbers.to_floats(frames.as_series(value, column.name), column.quantity, column.name)
    if len(found) != 1 or np.isnan(found[0]):
        raise ValueError(f"the {role} on {column.name!r} must be one value or a Between, not {value!r}")
    return float(found[0])


def _recorded_ends(low: float, high: float, column: Continuous, margins: bool) -> Float[np.ndarray, " 2"]:
    """The outer edges of the steps, or the days of a calendar, that lie between `low` and `high`."""
    ends, outwards = np.array([low, high]), np.array([-1, 1])
    if column.calendar:
        is_closed = np.isfinite(ends)
        inner = np.where(is_closed, ends, column.typical + column.origin)
        days = column.calendar.around(inner.min(), inner.max())
        found = days.take([np.searchsorted(days, low), np.searchsorted(days, high, "right") - 1], mode="clip")
        return np.where(is_closed, found + outwards * (0.5 - _DAY_MARGIN * margins) * column.step, ends)
    if not column.step:
        return ends
    steps = outwards * np.floor(outwards * (ends - column.anchor) / column.step + 1e-6)
    return column.anchor + column.step * (steps + outwards * (0.5 - _MARGIN * margins))


def _interval(between: Between, column: Continuous, role: str) -> Known | None:
    """The centred, dequantised values that are recorded as lying in the interval.

    Evidence keeps a margin. An event takes every last value, and is None if there is none.
    """
    whole = role == "event"
    low = -np.inf if between.low is None else _number(between.low, column, role)
    high = np.inf if between.high is None else _number(between.high, column, role)
    start, stop = _recorded_ends(low, high, column, not whole)

    # All of a spike's width is recorded as the spike, so the interval takes all of it or none.
    spikes, (starts, stops) = np.array(column.spikes), column.spike_edges + column.origin
    margin, inside = _MARGIN * (not whole) * (stops - starts), (low <= spikes) & (spikes <= high)
    start = np.max((stops + margin)[spikes < low], initial=start)
    start = np.min((starts + margin)[inside], initial=start)
    stop = np.min((starts - margin)[spikes > high], initial=stop)
    stop = np.max((stops - margin)[inside], initial=stop)

    if whole:  # what lies beyond these two is recorded as them
        start = -np.inf if low <= column.smallest else start
        stop = np.inf if high >= column.largest else stop
    if start < stop and high >= column.smallest and low <= column.largest:
        return (np.array([start, stop]) - column.origin).astype(np.float32)
    if whole and low <= high:
        return None
    raise ValueError(f"no value of {column.name!r} lies in {between}")


def _range(between: Between, column: Discrete, role: str) -> Sequence[int]:
    """The codes of the ordered labels in the interval."""
    if not column.ordered:
        raise TypeError(
            f"column {column.name!r} is discrete and its labels have no order; give a label or a set of "
            "labels, or fit on an ordered Categorical to use a Between"
        )
    low = 0 if between.low is None else _codes([between.low], column, role)[0]
    high = len(column.levels) - 1 if between.high is None else _codes([between.high], column, role)[0]
    if low > high:
        raise ValueError(
            f"no label of {column.name!r} lies in {between}; their order is {listed(column.levels, 20)}"
        )
    return range(low, high + 1)


def _codes(labels: Any, column: Discrete, role: str) -> Sequence[int]:
    """Of one label, several, or a `Between`."""
    if isinstance(labels, Between):
        return _range(labels, column, role)
    wanted = list(labels) if is_list_like(labels) and not isinstance(labels, tuple) else [labels]
    codes = [column.code(label) for label in wanted if is_hashable(label)]
    if not wanted or len(codes) < len(wanted) or len(column.levels) in codes:
        known = listed(column.levels, 20)
        raise ValueError(f"the {role} on {column.name!r} must be among {known}, not {labels!r}")
    return codes


def _known(value: object, column: Column, role: str) -> Known | None:
    """What a statement says of one column. Its `role` is "evidence", "intervention" or "event"."""
    if isinstance(column, Discrete):
        return np.isin(range(len(column.levels)), _codes(value, column, role)).astype(np.float32)
    if isinstance(value, Between):
        return _interval(value, column, role)
    if isinstance(value, set | frozenset):
        raise TypeError(f"column {column.name!r} is continuous; give a value or a Between, not a set")
    number = _number(value, column, role)
    if role != "event":
        return np.array(number - column.origin, np.float32)
    if not (column.step or column.calendar or number in column.spikes):
        raise ValueError(f"column {column.name!r} is not rounded, so an event on it must be a Between")
    return _interval(Between(value, value), column, role)


def _read(statement: Statement, columns: Columns, argument: str, role: str) -> dict[int, Known | None]:
    if not isinstance(statement, Mapping):
        raise TypeError(f"`{argument}` must be a dict from columns to values, not {type(statement).__name__}")
    places = {columns.place(name, f"column in `{argument}`:"): value for name, value in statement.items()}
    return {j: _known(value, columns[j], role) for j, value in places.items()}


def read_event(event: Statement, columns: Columns) -> dict[int, Known | None]:
    """By column: an interval or a mask, or None if no value of the column meets it."""
    if not (found := _read(event, columns, "event", "event")):
        raise ValueError("`event` names no column")
    return found


def both(column: Column, wanted: Known, known: Known | None) -> Known | None:
    """What meets an event's interval or mask and what is known already; None if nothing does."""
    if known is None:
        return wanted
    if isinstance(column, Discrete):
        met = wanted * known if known.ndim else wanted[int(known)]
        return (met if known.ndim else known) if met.any() else None
    if not known.ndim:
        return known if wanted[0] <= known <= wanted[1] else None
    ends = np.array([max(wanted[0], known[0]), min(wanted[1], known[1])])
    return ends if ends[0] < ends[1] else None


class Conditions(NamedTuple):
    """Evidence and interventions, by column."""

    known: Mapping[int, Known]
    cut: frozenset[int] = frozenset()  # those that were set, not seen

    @staticmethod
    def read(evidence: Statement | None, do: Statement | None, columns: Columns) -> "Conditions":
        """From a user's statements. A set of one label becomes that label's code."""
        seen = _read({} if evidence is None else evidence, columns, "evidence", "evidence")
        done = _read({} if do is None else do, columns, "do", "intervention")
        if twice := [columns[j].name for j in done if j in seen]:
            raise ValueError(
                f"column {listed(twice)} is in both `do` and `evidence`; it is either set or seen"
            )
        found = {}
        for j, known in (seen | done).items():
            assert known is not None
            one_label = isinstance(columns[j], Discrete) and known.sum() == 1
            found[j] = np.array(known.argmax(), np.float32) if one_label else known
            if j in done and found[j].ndim:
                raise ValueError(f"`do` must set {columns[j].name!r} to one value, not a range or a set")
        return Conditions(found, frozenset(done))

    @property
    def seen(self) -> bool:
        """Whether there is any evidence, besides interventions."""
        return bool(self.known.keys() - self.cut)

    def never_blank(self, indicators: Mapping[int, Scope]) -> "Conditions":
        """Adds that these cells are present. `indicators` has the one of each column that may be blank."""
        present = {own.child: np.zeros((), np.float32) for j, own in indicators.items() if j in self.known}
        cut = self.cut | {own.child for j, own in indicators.items() if j in self.cut}
        return Conditions({**self.known, **present}, cut)

    def applied_to(self, sweep: Sweep) -> Sweep:
        """The sweep with these intervals, sets and interventions. Single values go in the `row`."""
        allowed = {j: known for j, known in self.known.items() if known.ndim}
        return replace(sweep, allowed=allowed, cut=self.cut)

    def row(self, width: int) -> Float[np.ndarray, "1 width"]:
        """The known values, with NaN wherever no single value is known."""
        row = np.full((1, width), np.nan, np.float32)
        for j, known in self.known.items():
            row[0, j] = np.nan if known.ndim else known
        return row
