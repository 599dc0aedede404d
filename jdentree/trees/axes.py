"""Which column lies on which axis of a tree."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from jdentree.runtime.graphs import Scope
from jdentree.tables.column import Column, Discrete
from jdentree.trees.boxes import Layout
from jdentree.trees.cube import input_levels

Levels = Int[np.ndarray, " axes"]  # the number of labels on each axis of a tree; zero on a continuous one


def parent_axes(columns: Sequence[Column], parents: Sequence[int]) -> list[int]:
    """The parents in the order of a tree's axes: continuous ones first."""
    return sorted(parents, key=lambda j: isinstance(columns[j], Discrete))


def arrange(target: Column, parents: Sequence[Column]) -> tuple[Layout, list[Column], Levels]:
    """A tree's layout, the column on each of its axes, and the number of levels on each."""
    axes = [parents[j] for j in parent_axes(parents, range(len(parents)))]
    levels, is_discrete = [input_levels(column) for column in axes], isinstance(target, Discrete)
    discrete = np.count_nonzero(levels) + is_discrete
    layout = Layout(len(axes) + 1 - int(discrete), int(discrete), is_discrete)
    axes.insert(layout.target, target)
    levels.insert(layout.target, len(target.levels) if isinstance(target, Discrete) else 0)
    return layout, axes, np.array(levels, np.int64)


def columns_in(columns: Sequence[Column], scope: Scope) -> tuple[Column, list[Column]]:
    """A scope's target, and its parents in the order of `parent_axes`."""
    return columns[scope.child], [columns[j] for j in parent_axes(columns, scope.parents)]
