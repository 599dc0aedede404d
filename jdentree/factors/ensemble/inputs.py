"""What the experts of one column read: two features of each continuous parent, and a code of each label.

Among many labelled parents, one of two labels is a switch: it is listed with the continuous ones, as 0 or 1.
Rows lie on the last axis throughout this package, where arithmetic over them vectorises.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtri

from jdentree.maps.box import UnitMap
from jdentree.maps.parents import Parents, source_of
from jdentree.maps.views import PLACE, SAMPLE_ROWS, VALUE, asinh, asinh_candidates, likelihoods
from jdentree.runtime.arrays import FARTHEST, Numbers, clip, fixed, is_code, library, or_one, room_for
from jdentree.runtime.shapes import PerColumn
from jdentree.tables.column import Column, Continuous, Discrete

EMBEDDING = 6  # learned features for each label

# A parent's asinh must correlate so well with its normal scores, or its place is used instead.
_LIKENESS = 0.9
_MANY_LABELS = 8
_LEAST_SPREAD = 0.25  # a rare label would otherwise be a huge feature
_COARSE = 1 / 40  # a recording step of this much of the unit interval


class Features(NamedTuple):
    numbers: Float[Numbers, "features rows"]  # the first feature of each number, and then the second
    codes: Int[Numbers, "labels rows"]  # rows of an expert's embedding; -1 in a padded slot


class Shape(NamedTuple):
    """How a number's two features follow from its unit coordinate. By default both are zero."""

    phase: PerColumn = 0.0  # the grid that it is snapped to, unless the step is zero
    step: PerColumn = 0.0
    centre: PerColumn = 0.0  # of the asinh, which is the second feature
    scale: PerColumn = 1.0
    mean: PerColumn = 0.0  # what standardises each feature
    gain: PerColumn = 0.0
    second_mean: PerColumn = 0.0
    second_gain: PerColumn = 0.0
    by_place: PerColumn = 0.0  # one if the asinh is of its place


SHAPE = len(Shape._fields)


def used_features(shapes: Float[Numbers, "numbers fields"]) -> Bool[np.ndarray, "2 numbers"]:
    """Whether each number has a first feature, and a second."""
    shape = Shape(*np.asarray(shapes).T)
    return np.array([shape.gain, shape.second_gain]) != 0


def fit_shape(column: Continuous, x: Float[np.ndarray, " rows"], widest: float) -> Shape:
    """A parent's grid, the asinh that makes it most Gaussian, and the standardisations of both features.

    A coarse parent is snapped to its grid, so that recorded and dequantised values get the same answer.
    One that no asinh spreads out, as beside a far code, has its place for a second feature.
    """
    unit = column.unit
    x = x[~np.isnan(x)][:SAMPLE_ROWS]
    v, _ = unit.forward(x)
    step = column.step * unit.slope * (column.step * unit.slope >= _COARSE)
    phase = unit.below + (column.anchor - column.origin - unit.low) * unit.slope
    centres, scales, warped, log_slope = asinh_candidates(v)
    best = np.argmax(np.where(scales <= widest, likelihoods(warped, log_slope), -np.inf))
    centre, scale, second, by_place = centres[best], scales[best], warped[best], False
    if column.scale is not None and not step:
        place = column.place(x)
        normal = ndtri(place.clip(1e-4, 1 - 1e-4))
        likeness = np.mean((normal - normal.mean()) * second) / max(normal.std() * second.std(), 1e-12)
        if by_place := bool(likeness < _LIKENESS):
            centre, scale, second = 0.5, 1.0, np.arcsinh(place - 0.5)
    gain, second_gain = (1 / max(feature.std(), 1e-4) for feature in (v, second))
    return Shape(phase, step, centre, scale, v.mean(), gain, second.mean(), second_gain, float(by_place))


def _is_switch(column: Column) -> bool:
    return isinstance(column, Discrete) and len(column.levels) == 2 and not column.missing_route


def switches(parents: Sequence[Column]) -> list[int]:
    """The parents of two labels that are read as one number each, since so many embeddings would be slow."""
    many = sum(isinstance(column, Discrete) for column in parents) > _MANY_LABELS
    return [j for j, column in enumerate(parents) if many and _is_switch(column)]


def switch_shape(codes: Float[np.ndarray, " rows"]) -> Shape:
    """Its first feature is standardised, and it has no second."""
    return Shape(mean=np.nanmean(codes), gain=1 / max(np.nanstd(codes), _LEAST_SPREAD))


def roles(parents: Sequence[Column], shapes: int) -> tuple[list[int], dict[int, int]]:
    """The parents that are read as numbers, and the rows of embedding that those read as labels take.

    There are switches only if there are shapes for them. Whether a number is missing counts as a label.
    """
    numbers = [j for j, column in enumerate(parents) if isinstance(column, Continuous)]
    numbers += switches(parents) * (shapes > len(numbers))
    return numbers, {
        j: len(column.levels) + column.missing_route if isinstance(column, Discrete) else 2
        for j, column in enumerate(parents)
        if j not in numbers or column.missing_route
    }


class Inputs(NamedTuple):
    """The parents that are read as numbers and those that are read as labels, each with some padding."""

    number: Int[Numbers, "*members numbers"]  # which of the parents they are
    maps: Float[Numbers, "*members numbers 6"]  # the unit map, the typical value, and 1 for a switch
    shapes: Float[Numbers, "*members numbers fields"]  # each one's `Shape`
    label: Int[Numbers, "*members labels"]
    # The levels, the code of any other value and that of NaN, and the first row of the embedding:
    tables: Int[Numbers, "*members labels 4"]

    @staticmethod
    def of(
        parents: Sequence[Column],
        shapes: Float[np.ndarray, "numbers fields"],
        least: tuple[int, int] = (16, 2),
    ) -> "Inputs":
        """`least` has the numbers and the labels that there is room for."""
        numbers, labels = roles(parents, len(shapes))
        tables, first = [], 0
        for j, size in labels.items():
            column = parents[j]
            if isinstance(column, Discrete):
                other = len(column.levels) if column.missing_route else column.typical
                tables.append([len(column.levels), other, other, first])
            else:
                tables.append([0, 0, 1, first])
            first += size
        maps = [
            [*column.unit, column.typical, 0]
            if isinstance(column, Continuous)
            else [0, 1, 0, 0, column.typical, 1]
            for column in (parents[j] for j in numbers)
        ]
        more_numbers = room_for(len(numbers), least[0]) - len(numbers)
        more_labels = room_for(len(labels), least[1], 4) - len(labels)
        return Inputs(
            number=np.array(numbers + [0] * more_numbers, np.int32),
            maps=np.array(maps + [[0, 1, 0.1, 0.1, 0, 0]] * more_numbers, np.float32),
            shapes=np.array([*shapes] + [Shape()] * more_numbers, np.float32),
            label=np.array([*labels] + [0] * more_labels, np.int32),
            tables=np.array(tables + [[0, 0, 0, -1]] * more_labels, np.int32),
        )

    @property
    def by_place(self) -> Float[np.ndarray, " numbers"]:
        """One where a parent's second feature comes from its place."""
        return Shape(*self.shapes.T).by_place

    @property
    def real(self) -> Bool[np.ndarray, " features"]:
        """Which of an expert's features are not padding."""
        return np.concatenate([*used_features(self.shapes), np.repeat(self.tables[:, -1] >= 0, EMBEDDING)])

    @property
    def codes(self) -> int:
        """The rows of an expert's embedding."""
        levels, other, missing, first = self.tables.T
        return int((first + np.maximum.reduce([levels, other + 1, missing + 1])).max())

    @property
    def embedding_room(self) -> int:
        """The rows that it is padded to."""
        return room_for(self.codes, 128, 8)

    def features(self, parents: Parents) -> Features:
        return Features(self._numbers(parents), self._codes(parents))

    def _numbers(self, parents: Parents) -> Float[Numbers, "features rows"]:
        xp = library(self.maps)
        *box, typical, is_switch = fixed(self.maps.T[..., None])
        shape = Shape(*fixed(self.shapes.T[..., None]))
        x, place = (parents.read(source_of(self.number[:, None], view)) for view in (VALUE, PLACE))
        x = xp.where(is_switch > 0, xp.where(is_code(x, 2), xp.floor(x), np.nan), x)  # a code has no slope
        v, _ = UnitMap(*box).forward(clip(xp.where(xp.isnan(x), typical, x), -FARTHEST, FARTHEST))
        snapped = shape.phase + xp.rint((v - shape.phase) / or_one(shape.step)) * shape.step
        v = xp.where(shape.step > 0, snapped, v)
        second = asinh(
            (xp.where(shape.by_place > 0, xp.nan_to_num(place, nan=0.5), v) - shape.centre) / shape.scale
        )
        return xp.concatenate(
            [(v - shape.mean) * shape.gain, (second - shape.second_mean) * shape.second_gain]
        )

    def _codes(self, parents: Parents) -> Int[Numbers, "labels rows"]:
        xp = library(self.tables)
        label = parents.read(source_of(self.label[:, None], VALUE))
        levels, other, missing, first = self.tables.T[..., None]
        other = xp.where(xp.isnan(label), missing, other)
        return first + xp.where(is_code(label, levels), label.astype(np.int32), other)
