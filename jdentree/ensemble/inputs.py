"""What the experts of one column read: two features of each continuous parent, and a code of each label.

Rows lie on the last axis throughout this package, where arithmetic over them vectorises.
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from jdentree.columns.column import Column, Continuous, Discrete
from jdentree.columns.unit import UnitMap
from jdentree.columns.views import SAMPLE_ROWS, asinh, asinh_candidates
from jdentree.runtime.arrays import padded, room_for, take
from jdentree.scoring.scorer import is_code

EMBEDDING = 6  # learned features for each label
SHAPE = 9  # numbers that describe the features of a continuous parent

_LIKENESS = (
    0.9  # a parent's asinh must correlate so well with its normal scores, or its place is used instead
)
_COARSE = 1 / 40  # a recording step of this much of the unit interval


class Features(NamedTuple):
    numbers: Annotated[Array, "2*continuous rows"]
    codes: Annotated[Array, "labels rows"]  # rows of an expert's embedding; -1 in a padded slot


def fit_shape(column: Continuous, x: np.ndarray) -> list[float]:
    """A parent's grid, the asinh that makes it most Gaussian, and the standardisations of both features.

    A coarse parent is snapped to its grid, so that recorded and dequantised values get the same answer.
    One that no asinh spreads out, as beside a far code, has its place for a second feature.
    """
    unit = column.unit
    x = x[~np.isnan(x)][:SAMPLE_ROWS]
    v = unit.forward(x, np)[0]
    step = column.step * unit.slope * (column.step * unit.slope >= _COARSE)
    phase = unit.below + (column.anchor - column.origin - unit.low) * unit.slope
    centre, scale, warped, log_slope = asinh_candidates(v)
    best = np.argmax(log_slope - np.log(warped.std(axis=1) + 1e-9))
    second, own, by_place = warped[best], (centre[best], scale[best]), False
    if column.scale is not None and not step:
        normal = ndtri(column.place(x).clip(1e-4, 1 - 1e-4))
        likeness = np.mean((normal - normal.mean()) * second) / max(normal.std() * second.std(), 1e-12)
        if by_place := bool(likeness < _LIKENESS):
            second, own = np.arcsinh(column.place(x) - 0.5), (0.5, 1.0)
    plain, bent = ((part.mean(), 1 / max(part.std(), 1e-4)) for part in (v, second))
    return [phase, step, *own, *plain, *bent, by_place]


def label_sizes(parents: Sequence[Column]) -> dict[int, int]:
    """The rows of embedding that parents take. Whether a continuous one is missing counts as a label."""
    return {
        j: len(column.levels) + column.missing_route if isinstance(column, Discrete) else 2
        for j, column in enumerate(parents)
        if isinstance(column, Discrete) or column.missing_route
    }


class Inputs(NamedTuple):
    number: Annotated[Array, "continuous"]  # which of the parents they are
    maps: Annotated[Array, "continuous 5"]  # the unit map, and the typical value
    shapes: Annotated[Array, "continuous SHAPE"]
    label: Annotated[Array, "labels"]
    tables: Annotated[Array, "labels 4"]  # levels; the code of any other value, and of NaN; the first row

    @staticmethod
    def of(parents: Sequence[Column], shapes: np.ndarray) -> "Inputs":
        continuous = {j: column for j, column in enumerate(parents) if isinstance(column, Continuous)}
        sizes, tables, first = label_sizes(parents), [], 0
        for j, size in sizes.items():
            column = parents[j]
            if isinstance(column, Discrete):
                other = len(column.levels) if column.missing_route else column.typical
                tables.append([len(column.levels), other, other, first])
            else:
                tables.append([0, 0, 1, first])
            first += size
        numbers, labels = room_for(len(continuous), 16), room_for(len(sizes), 2, 4)
        maps = [[*column.unit, column.typical] for column in continuous.values()]
        blank = np.tile(np.eye(1, SHAPE, 3, np.float32), (numbers - len(shapes), 1))  # its features are zero
        return Inputs._make(
            [
                padded(np.array(list(continuous), np.int32), numbers),
                np.array(maps + [[0, 1, 0.1, 0.1, 0]] * (numbers - len(maps)), np.float32),
                np.concatenate([shapes, blank]),
                padded(np.array(list(sizes), np.int32), labels),
                np.array(tables + [[0, 0, 0, -1]] * (labels - len(tables)), np.int32),
            ]
        )

    @property
    def arity(self) -> int:
        """At least the number of parents."""
        return len(self.number) + len(self.label)

    @property
    def by_place(self) -> Annotated[np.ndarray, "continuous"]:
        """One where a parent's second feature comes from its place."""
        return np.asarray(self.shapes)[:, -1]

    def real(self, parents: Sequence[Column]) -> Annotated[np.ndarray, "features"]:
        """Which of an expert's features are not padding."""
        numbers = np.arange(len(self.number)) < sum(isinstance(column, Continuous) for column in parents)
        labels = np.arange(len(self.label)) < len(label_sizes(parents))
        return np.concatenate([numbers, numbers, np.repeat(labels, EMBEDDING)])

    def features(
        self, parents: Annotated[Array, "arity rows"], places: Annotated[Array, "arity rows"]
    ) -> Features:
        maps, shapes = jax.lax.stop_gradient((self.maps.T[..., None], self.shapes.T[..., None]))
        phase, step, centre, scale, *standard, by_place = shapes
        x = take(parents, self.number)
        v, _ = UnitMap(*maps[:4]).forward(jnp.clip(jnp.where(jnp.isnan(x), maps[4], x), -1e38, 1e38))
        v = jnp.where(step > 0, phase + jnp.rint((v - phase) / jnp.where(step > 0, step, 1)) * step, v)
        t = (jnp.where(by_place > 0, jnp.nan_to_num(take(places, self.number), nan=0.5), v) - centre) / scale
        warped = asinh(t)
        numbers = jnp.concatenate([(v - standard[0]) * standard[1], (warped - standard[2]) * standard[3]])

        x, (levels, other, missing, first) = take(parents, self.label), self.tables.T[..., None]
        code = jnp.where(is_code(x, levels), x.astype(jnp.int32), jnp.where(jnp.isnan(x), missing, other))
        return Features(numbers, first + code)
