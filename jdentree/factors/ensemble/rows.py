"""The rows that a perceptron learns from, an expert's or the smooth learner's."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Num

from jdentree.factors.ensemble.inputs import SHAPE, Features, Inputs, fit_shape, switch_shape, switches
from jdentree.maps.parents import VIEWS, Parents
from jdentree.maps.views import PLACE
from jdentree.runtime.arrays import FARTHEST, padded, room_for, take
from jdentree.runtime.graphs import Scope
from jdentree.runtime.stacks import Table
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.tables.row_weights import RowWeights

PART = 1024  # rows that are prepared or validated at once


def in_parts(values: Num[np.ndarray, " rows"], dtype: type) -> list[Num[np.ndarray, " part"]]:
    """Cut into parts of one size, the last of which is padded."""
    return [padded(values[first : first + PART].astype(dtype), PART) for first in range(0, len(values), PART)]


class DeviceRows(NamedTuple):
    """A row's entries are adjacent, since rows are read at random."""

    numbers: Float[Array, "rows features"]
    codes: Int[Array, "rows labels"]
    target: Num[Array, "rows ..."]  # as the likelihood takes it; a label's code is an integer

    def at(self, rows: Int[Array, " batch"]) -> tuple[Features, Num[Array, "batch ..."]]:
        return Features(take(self.numbers, rows).T, take(self.codes, rows).T), take(self.target, rows)


@dataclass(frozen=True)
class Examples:
    """One column's rows. A perceptron trains on the first `known`, and the others are held out to stop it."""

    target: Column
    inputs: Inputs
    features: Features
    y: Float[np.ndarray, " rows"]  # centred values, or codes
    weights: RowWeights
    known: int

    @property
    def levels(self) -> int:
        """The number of the target's labels; zero if it is continuous."""
        return len(self.target.levels) if isinstance(self.target, Discrete) else 0

    @cached_property
    def training(self) -> "Examples":
        """Without the held-out rows."""
        rows = slice(self.known)
        features = Features(*(part[:, rows] for part in self.features))
        return Examples(self.target, self.inputs, features, self.y[rows], self.weights[rows], self.known)

    @cached_property
    def held(self) -> Int[np.ndarray, " held"]:
        return np.arange(self.known, len(self.y))

    def of_held(self, parts: Sequence[Float[Array, " part"]]) -> Float[np.ndarray, " held"]:
        """Joins what was worked out for the held-out rows `in_parts`."""
        return np.concatenate([np.zeros(0, np.float32), *parts])[: len(self.held)]

    def merit(self, scores: Float[np.ndarray, " held"]) -> float:
        """The mean of the held-out rows' log-likelihoods; zero if there are none."""
        weights = self.weights[self.held]
        return float(weights.sum(scores)) / max(weights.size, 1)

    def on_device(self, target: Num[np.ndarray, "rows ..."]) -> DeviceRows:
        """The features beside this form of the target, padded to one of a few lengths."""
        size = room_for(len(target), 2**13, 8)
        arrays = self.features.numbers.T, self.features.codes.T, target
        return jax.device_put(DeviceRows(*(padded(array, size) for array in arrays)))


class ExampleTable:
    """A table's dequantised values, with the shape of each continuous column's features."""

    def __init__(
        self,
        columns: Sequence[Column],
        values: Sequence[Float[np.ndarray, " rows"]],
        weights: RowWeights,
        widest: float = math.inf,
    ) -> None:
        """`columns` are as parents are read. No asinh has a scale beyond `widest`."""
        self._columns, self._values, self._weights = columns, values, weights
        self._shapes = {
            j: fit_shape(column, values[j], widest)
            for j, column in enumerate(columns)
            if isinstance(column, Continuous)
        }

    def shapes(self, parents: Sequence[int]) -> Float[np.ndarray, "numbers fields"]:
        """Those of the continuous parents, and then those of the switches."""
        found = [self._shapes[j] for j in parents if j in self._shapes]
        found += [
            switch_shape(self._values[parents[i]]) for i in switches([self._columns[j] for j in parents])
        ]
        return np.array(found, np.float32).reshape(-1, SHAPE)

    def examples(self, target: Column, scope: Scope, rows: Int[np.ndarray, " rows"], held: int) -> Examples:
        """Of these rows, the last `held` of which are held out. Their features are those of scoring."""
        inputs = Inputs.of([self._columns[j] for j in scope.parents], self.shapes(scope.parents))
        sheet = np.zeros((max(len(scope.parents), 1), 2, len(rows)), np.float32)  # values and places
        for vectors, j in zip(sheet, scope.parents, strict=False):
            column, x = self._columns[j], self._values[j][rows]
            place = column.place(x) if isinstance(column, Continuous) else x
            vectors[:] = np.clip([x, place], -FARTHEST, FARTHEST)
        parent, view = np.divmod(np.arange(VIEWS * len(sheet)), VIEWS)
        with np.errstate(all="ignore"):
            features = inputs.features(
                Parents(sheet.reshape(-1, len(rows)), Table(2 * parent + (view == PLACE)))
            )
        y = self._values[scope.child][rows]
        return Examples(target, inputs, features, y, self._weights[rows], len(rows) - held)
