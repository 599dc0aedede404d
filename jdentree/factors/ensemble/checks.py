"""Checks everything in a saved ensemble that scoring trusts. Each failure is a ValueError."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jdentree.factors.checks import check_weights
from jdentree.factors.ensemble.expert import BLOCK, DEPTH, HIDDEN
from jdentree.factors.ensemble.factor import filed, folders, grid_of
from jdentree.factors.ensemble.gaussians import BOOSTED, OUTPUTS
from jdentree.factors.ensemble.inputs import EMBEDDING, SHAPE, Shape, roles, used_features
from jdentree.factors.ensemble.warp import KNOTS
from jdentree.runtime.arrays import Arrays
from jdentree.runtime.validity import Shapes, check_shapes, check_sums, require
from jdentree.tables.column import Column, Continuous, Discrete
from jdentree.trees.axes import arrange


def perceptron_shapes(
    shapes: Float[np.ndarray, "..."], parents: Sequence[Column], outputs: int, hidden: int
) -> Shapes:
    """Those that its arrays must have. The `shapes` of its inputs are checked on the way."""
    continuous = sum(isinstance(column, Continuous) for column in parents)
    numbers, labels = roles(parents, len(shapes))
    check_shapes({"shapes": shapes}, {"shapes": (len(numbers), SHAPE)})
    has_first, has_second = used_features(shapes)
    sound = (Shape(*shapes.T).scale > 1e-9).all() and (np.abs(shapes) < 1e9).all() and has_first.all()
    require(sound and (has_second == (np.arange(len(numbers)) < continuous)).all(), "`shapes` are not valid")
    features = len(numbers) + continuous + EMBEDDING * len(labels)
    return {
        "embedding": (sum(labels.values()), EMBEDDING),
        "first": (hidden, features),
        "first_bias": (hidden,),
        "second": (hidden, hidden),
        "second_bias": (hidden,),
        "last": (outputs, hidden),
        "direct": (features,),
        "bias": (outputs,),
    }


def _check_expert(arrays: Arrays, target: Column, parents: Sequence[Column], inputs: np.ndarray) -> None:
    outputs, boosted = (len(target.levels),) * 2 if isinstance(target, Discrete) else (OUTPUTS, BOOSTED)
    shapes, trees = perceptron_shapes(inputs, parents, outputs, HIDDEN), len(arrays["axis"])
    (features,) = shapes["direct"]
    shapes |= {"cut": (trees, DEPTH), "leaves": (trees, 2**DEPTH, boosted)}
    warp = dict.fromkeys(("knots", "heights") * isinstance(target, Continuous), (KNOTS,))
    check_shapes(arrays, shapes | warp, {"axis": (trees, DEPTH)})
    require(trees % BLOCK == 0, "an expert's boosted trees do not fill their blocks")
    require(((arrays["axis"] >= 0) & (arrays["axis"] < features)).all(), "a boosted tree tests no feature")
    check_weights((array for name, array in arrays.items() if name != "cut"), "an expert's")
    if isinstance(target, Continuous):
        knots, rise = arrays["knots"], np.diff(arrays["heights"])
        spans = knots[0] == 0 and 1 in knots and (np.diff(knots) > 0).all()
        require(
            spans and (rise >= 0).all() and not rise[knots[1:] > 1].any(), "a warp does not rise from 0 to 1"
        )


def _check_grids(grids: np.ndarray, target: Column, parents: Sequence[Column]) -> None:
    columns = [column for column in arrange(target, parents)[1] if isinstance(column, Continuous)]
    check_shapes({"grids": grids}, {"grids": (len(columns), 2)})
    for column, grid in zip(columns, grids, strict=True):
        alike = column.scale or (np.sign(grid) == np.sign(grid_of(column))).all()
        require(alike and np.abs(grid).sum(dtype=np.float64) < 1, "a tree's grid does not suit its columns")


def check_ensemble(arrays: Arrays, target: Column, parents: Sequence[Column]) -> None:
    """All but the arrays of the density trees. `parents` are in the order of `parent_axes`."""
    experts, trees, bag = folders(arrays, "experts"), folders(arrays, "trees"), arrays["bag_parents"]
    require(experts and trees, "an ensemble lacks experts or trees")
    continuous = sum(isinstance(column, Continuous) for column in parents)
    members = filed("experts", experts) | filed("trees", trees)
    shapes = {"shapes": (len(arrays["shapes"]), SHAPE), "weights": (len(experts) + len(trees),)}
    shared = {name: array for name, array in arrays.items() if name not in members}
    check_shapes(shared, shapes, {"bag_parents": (bag.size,)})
    check_sums(arrays["weights"], arrays["weights"].sum(), "weights")
    require(arrays["weights"].min() > 0, "a member of an ensemble has no weight")
    for expert in experts:
        _check_expert(expert, target, parents, arrays["shapes"])
    distinct = len(set(bag.tolist()) & set(range(len(parents)))) == len(bag)
    discrete = (bag >= continuous).tolist()
    require(distinct and discrete == sorted(discrete), "`bag_parents` are not parents")
    for tree in trees:
        _check_grids(tree["grids"], target, [parents[j] for j in bag])
