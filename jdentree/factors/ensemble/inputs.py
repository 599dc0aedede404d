"""What the experts of one column read: two features of each continuous parent, and a code of each label.

Among many labelled parents, one of two labels is a switch: it is listed with the continuous ones, as 0 or 1.
Rows lie on the last axis throughout this package, where arithmetic over them vectorises.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple

import numpy as np
from scipy.special import ndtri

from jdentree.maps.box import UnitMap
from jdentree.maps.parents import Parents, source_of
from jdentree.maps.views import PLACE, SAMPLE_ROWS, VALUE, asinh, asinh_candidates
from jdentree.runtime.arrays import FARTHEST, Numbers, clip, fixed, is_code, library, padded, room_for
from jdentree.tables.column import Column, Continuous, Discrete

EMBEDDING = 6  # learned features for each label
SHAPE = 9  # numbers that describe the features of a continuous parent
GAINS = [5, 7]  # those of them that scale each feature

# A parent's asinh must correlate so well with its normal scores, or its place is used instead.
_LIKENESS = 0.9
_MANY_LABELS = 8
_LEAST_SPREAD = 0.25  # a rare label would otherwise be a huge feature
_COARSE = 1 / 40  # a recording step of this much of the unit interval


class Features(NamedTuple):
    numbers: Annotated[Numbers, "2*continuous rows"]
    codes: Annotated[Numbers, "labels rows"]  # rows of an expert's embedding; -1 in a padded slot


def fit_shape(column: Continuous, x: np.ndarray, widest: float = np.inf) -> list[float]:
    """A parent's grid, the asinh that makes it most Gaussian, and the standardisations of both features.

    A coarse parent is snapped to its grid, so that recorded and dequantised values get the same answer.
    One that no asinh spreads out, as beside a far code, has its place for a second feature.
    """
    unit = column.unit
    x = x[~np.isnan(x)][:SAMPLE_ROWS]
    v = unit.forward(x)[0]
    step = column.step * unit.slope * (column.step * unit.slope >= _COARSE)
    phase = unit.below + (column.anchor - column.origin - unit.low) * unit.slope
    centre, scale, warped, log_slope = asinh_candidates(v)
    best = np.argmax(np.where(scale <= widest, log_slope - np.log(warped.std(axis=1) + 1e-9), -np.inf))
    second, own, by_place = warped[best], (centre[best], scale[best]), False
    if column.scale is not None and not step:
        normal = ndtri(column.place(x).clip(1e-4, 1 - 1e-4))
        likeness = np.mean((normal - normal.mean()) * second) / max(normal.std() * second.std(), 1e-12)
        if by_place := bool(likeness < _LIKENESS):
            second, own = np.arcsinh(column.place(x) - 0.5), (0.5, 1.0)
    plain, bent = ((part.mean(), 1 / max(part.std(), 1e-4)) for part in (v, second))
    return [phase, step, *own, *plain, *bent, by_place]


def _is_switch(column: Column) -> bool:
    return isinstance(column, Discrete) and len(column.levels) == 2 and not column.missing_route


def switches(parents: Sequence[Column]) -> list[int]:
    """The parents of two labels that are read as one number each, since so many embeddings would be slow."""
    many = sum(isinstance(column, Discrete) for column in parents) > _MANY_LABELS
    return [j for j, column in enumerate(parents) if many and _is_switch(column)]


def switch_shape(codes: np.ndarray) -> list[float]:
    """Its first feature is standardised, and it has no second."""
    return [0, 0, 0, 1, np.nanmean(codes), 1 / max(np.nanstd(codes), _LEAST_SPREAD), 0, 0, 0]


def shapes_of(
    columns: Sequence[Column], values: Sequence[np.ndarray], shapes: Mapping[int, list[float]],
    parents: Sequence[int],
) -> np.ndarray:  # fmt: skip
    """Those of the continuous parents, which `shapes` has, and then those of the switches."""
    found = [shapes[j] for j in parents if j in shapes]
    found += [switch_shape(values[parents[i]]) for i in switches([columns[j] for j in parents])]
    return np.array(found, np.float32).reshape(-1, SHAPE)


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
    number: Annotated[Numbers, "continuous"]  # which of the parents they are
    maps: Annotated[Numbers, "continuous 6"]  # the unit map, the typical value, and 1 for a switch
    shapes: Annotated[Numbers, "continuous SHAPE"]
    label: Annotated[Numbers, "labels"]
    tables: Annotated[Numbers, "labels 4"]  # levels; the code of any other value, and of NaN; the first row

    @staticmethod
    def of(parents: Sequence[Column], shapes: np.ndarray, least: tuple[int, int] = (16, 2)) -> "Inputs":
        """`least` has the numbers and the labels that there is room for."""
        (continuous, sizes), tables, first = roles(parents, len(shapes)), [], 0
        for j, size in sizes.items():
            column = parents[j]
            if isinstance(column, Discrete):
                other = len(column.levels) if column.missing_route else column.typical
                tables.append([len(column.levels), other, other, first])
            else:
                tables.append([0, 0, 1, first])
            first += size
        numbers, labels = room_for(len(continuous), least[0]), room_for(len(sizes), least[1], 4)
        maps = [
            [*own.unit, own.typical, 0] if isinstance(own, Continuous) else [0, 1, 0, 0, own.typical, 1]
            for own in (parents[j] for j in continuous)
        ]
        blank = np.tile(np.eye(1, SHAPE, 3, np.float32), (numbers - len(shapes), 1))  # its features are zero
        return Inputs._make(
            [
                padded(np.array(continuous, np.int32), numbers),
                np.array(maps + [[0, 1, 0.1, 0.1, 0, 0]] * (numbers - len(maps)), np.float32),
                np.concatenate([shapes, blank]),
                padded(np.array(list(sizes), np.int32), labels),
                np.array(tables + [[0, 0, 0, -1]] * (labels - len(tables)), np.int32),
            ]
        )

    @property
    def by_place(self) -> Annotated[np.ndarray, "continuous"]:
        """One where a parent's second feature comes from its place."""
        return np.asarray(self.shapes)[:, -1]

    @property
    def real(self) -> Annotated[np.ndarray, "features"]:
        """Which of an expert's features are not padding."""
        numbers = np.asarray(self.shapes)[:, GAINS].T != 0
        return np.concatenate([*numbers, np.repeat(np.asarray(self.tables)[:, -1] >= 0, EMBEDDING)])

    @property
    def codes(self) -> int:
        """The rows of an expert's embedding."""
        levels, other, missing, first = np.asarray(self.tables).T
        return int((first + np.maximum.reduce([levels, other + 1, missing + 1])).max())

    def features(self, parents: Parents) -> Features:
        xp, (maps, shapes) = library(self.maps), fixed((self.maps.T[..., None], self.shapes.T[..., None]))
        phase, step, centre, scale, *standard, by_place = shapes
        x = parents[source_of(self.number[:, None], VALUE)]
        x = xp.where(maps[5] > 0, xp.where(is_code(x, 2), xp.floor(x), np.nan), x)  # a code has no slope
        v, _ = UnitMap(*maps[:4]).forward(clip(xp.where(xp.isnan(x), maps[4], x), -FARTHEST, FARTHEST))
        v = xp.where(step > 0, phase + xp.rint((v - phase) / xp.where(step > 0, step, 1)) * step, v)
        place = xp.nan_to_num(parents[source_of(self.number[:, None], PLACE)], nan=0.5)
        warped = asinh((xp.where(by_place > 0, place, v) - centre) / scale)
        numbers = xp.concatenate([(v - standard[0]) * standard[1], (warped - standard[2]) * standard[3]])

        label: Numbers = parents[source_of(self.label[:, None], VALUE)]
        levels, other, missing, first = self.tables.T[..., None]
        other = xp.where(xp.isnan(label), missing, other)
        return Features(numbers, first + xp.where(is_code(label, levels), label.astype(np.int32), other))
