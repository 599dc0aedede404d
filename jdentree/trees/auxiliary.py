"""The auxiliary tree: regions of the parents' space, each pointing to the leaves that lie over it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from jdentree.runtime.arrays import Arrays, in_parts, log_sum_by, run_places, starts_of
from jdentree.trees.boxes import LEAF, WHOLE, Boxes, Split
from jdentree.trees.fitted import PAIRS_AT_ONCE, Fitted
from jdentree.trees.forest import Forest
from jdentree.trees.rows import ALPHA_DRAW, BoxedRows
from jdentree.trees.space import Space

MAX_POINTERS = 2**24  # per tree
_FARTHEST = 50.0  # nats from a region's usual weight; sums of such weights fit in float32


@dataclass(frozen=True)
class Auxiliary:
    """Pointers are sorted by region, and within a region along the target."""

    regions: Forest
    region: Int[np.ndarray, " pointers"]  # numbered as in `regions.leaves`
    leaf: Int[np.ndarray, " pointers"]

    @cached_property
    def sizes(self) -> Int[np.ndarray, " regions"]:
        return np.bincount(self.region)

    def of_tree(self, tree: int, leaves: np.ndarray) -> tuple[Arrays, np.ndarray]:
        """The arrays of one tree, whose leaves are given, and a mask of its pointers."""
        nodes = self.regions.boxes.tree == tree
        pointers = nodes[self.regions.leaves][self.region]
        arrays = {"cells": self.regions.axis[nodes], "sizes": self.sizes[nodes[self.regions.leaves]]}
        return arrays | {"leaf": np.searchsorted(leaves, self.leaf[pointers])}, pointers


def _middle(space: Space, boxes: Boxes) -> np.ndarray:
    """A point of each box: its centre, with the commonest label on a discrete axis that is still whole."""
    return np.where(boxes.centre == WHOLE, space.typical[boxes.tree], boxes.centre).astype(np.int32)


def _information(fitted: Fitted, boxes: Boxes, region: np.ndarray, leaf: np.ndarray) -> np.ndarray:
    """[regions, axes]: the nats per row that a split would tell of which of a region's leaves holds a row.

    This is what constant alphas lose, and the split would win back. `region` must be sorted.
    """
    space, sizes = fitted.likelihood.space, np.bincount(region, minlength=len(boxes))
    allowed = space.can_split(boxes) & (sizes > 1)[:, None]
    allowed[:, space.layout.target] = False
    information = np.zeros(allowed.shape)
    if allowed.any():
        box, axis = np.nonzero(allowed)
        stumps = Split(boxes[box], axis)
        child, place = run_places(sizes[box][stumps.parent])
        stump = stumps.parent[child]
        middles = _middle(space, stumps.children)[child]
        joint = fitted.terms(middles, leaf[starts_of(sizes)[box][stump] + place])[0]
        joint = np.exp(joint - log_sum_by(stump, joint, len(box))[stump]) + 1e-30
        pointer = starts_of(sizes[box])[stump] + place
        apart = np.bincount(child, joint)[child] * np.bincount(pointer, joint)[pointer]
        information[box, axis] = np.bincount(stump, joint * np.log(joint / apart))
    return information


def _affordable(tree: np.ndarray, cost: np.ndarray, rows: np.ndarray, room: np.ndarray) -> np.ndarray:
    """Which regions fit in their tree's remaining budget when the fullest go first."""
    order = np.lexsort((-rows, tree))
    spent = np.cumsum(cost[order]) - starts_of(np.bincount(tree, cost, len(room)))[tree[order]]
    fits = np.zeros(len(tree), bool)
    fits[order] = spent <= room[tree[order]]
    return fits


def build(
    fitted: Fitted, rows: BoxedRows, min_rows: int, min_gain: float | None, max_pointers: int | None
) -> Auxiliary:
    """Splits each region until no leaf's border runs through it.

    The paper stops there. With `min_gain`, regions are split further while that gains so many nats.

    A region with under `min_rows` rows, or one that could take its tree past `max_pointers`, stays whole and
    takes the leaves over its middle. They still tile the target's axis, so the result stays normalised.
    """
    space, forest = fitted.likelihood.space, fitted.forest
    target, axes = space.layout.target, space.layout.axes
    widest, mass = forest.widest(target), np.exp(fitted.log_mass)
    boxes, region, node = space.roots, forest.roots, forest.roots
    splits, pointers, numbered, spent = [], [], 0, np.zeros(len(boxes))
    while len(boxes):
        region, node = forest.reach(boxes.centre, region, node, free=target)
        cuts = forest.axis[node] != LEAF
        votes = np.bincount(
            region[cuts] * axes + forest.axis[node[cuts]], mass[node[cuts]], len(boxes) * axes
        )
        votes, tally = votes.reshape(-1, axes), rows.tally
        count = tally.mass * tally.unit
        enough = count > max(min_rows, 1) - 1e-3  # equal weights give a whole number, but for rounding
        axis = np.where(votes.any(axis=1) & (enough | (min_rows == 0)), votes.argmax(axis=1), LEAF)
        if min_gain is not None:
            index = np.flatnonzero(((axis == LEAF) & enough)[region])
            index = index[np.argsort(region[index], kind="stable")]
            gain = count[:, None] * _information(
                fitted, boxes, region[index], forest.leaf_number[node[index]]
            )
            axis = np.where(gain.max(axis=1) > min_gain, gain.argmax(axis=1), axis)
        bound = np.bincount(region, widest[node], len(boxes))
        promised = spent + np.bincount(boxes.tree, bound, len(spent))
        if max_pointers is not None:
            cost = np.maximum(Split(boxes, axis).arity - 1, 0) * bound
            axis = np.where(_affordable(boxes.tree, cost, count, max_pointers - promised), axis, LEAF)
        split = Split(boxes, axis := rows.hosts.agreed(axis))
        if (spent + np.bincount(boxes.tree[region], split.arity[region], len(spent))).max() > MAX_POINTERS:
            raise ValueError(
                f"an auxiliary tree needs over {MAX_POINTERS:,} pointers; "
                "give the Learner a `max_pointers` or `cell_rows`, or use the kind 'joint'"
            )
        closed = axis[region] == LEAF
        whose, leaf = forest.reach(
            _middle(space, boxes), region[closed], node[closed], free=target, points=True
        )
        pointers.append((numbered + whose, leaf))
        spent += np.bincount(boxes.tree[whose], minlength=len(spent))
        run, branch = run_places(split.arity[region])
        region, node = split.first[region[run]] + branch, node[run]
        splits.append(split)
        rows, numbered, boxes = rows.route(split), numbered + len(boxes), split.children
    regions = Forest.of(splits)
    region, node = map(np.concatenate, zip(*pointers, strict=True))
    order = np.lexsort((forest.boxes.centre[node, target], region))
    return Auxiliary(regions, regions.leaf_number[region[order]], forest.leaf_number[node[order]])


def _leaf_weights(
    fitted: Fitted, auxiliary: Auxiliary, rows: BoxedRows, posterior: bool
) -> Float[np.ndarray, " pointers"]:
    """Each pointer's P(l) P(parents | l), summed over its region's rows, up to a factor for the region."""
    space, (row, region) = rows.space, rows.rows.fetched()
    points, weights = space.coordinates(rows.boxes.tree[region], row), space.points.weights_of(row)
    empty = np.flatnonzero(rows.tally.rows == 0)
    points = np.concatenate([points, _middle(space, rows.boxes[empty])])
    region, weights = np.append(region, empty), np.append(weights, np.ones(len(empty)))

    first, total = starts_of(auxiliary.sizes), np.zeros(len(auxiliary.leaf))
    usual = log_sum_by(auxiliary.region, fitted.log_weight[auxiliary.leaf], len(first))
    for part in in_parts(auxiliary.sizes[region], max(PAIRS_AT_ONCE, len(total))):
        point, place = run_places(auxiliary.sizes[own := region[part]])
        pointer = first[own][point] + place
        logs = fitted.terms(points[part].take(point, axis=0), auxiliary.leaf[pointer])[0]
        logs -= (log_sum_by(point, logs, len(own)) if posterior else usual[own])[point]
        each = weights[part][point] * np.exp(logs.clip(-_FARTHEST, _FARTHEST))
        total += np.bincount(pointer, each, len(total))
    return rows.hosts.total(total)


def alphas(
    fitted: Fitted, auxiliary: Auxiliary, rows: BoxedRows, posterior: bool, most_rows: float
) -> Float[np.ndarray, " pointers"]:
    """The constant weight of each pointer: the paper's alpha.

    It averages P(l) P(parents | l) over about `most_rows` of the region's rows, or with `posterior`
    P(l | parents). The paper leaves regions without rows open; they use their middle.
    """
    space, regions = fitted.likelihood.space, auxiliary.regions
    if fitted.likelihood.joint and space.layout.parents:  # without parents, no row changes a leaf's weight
        total = np.log(
            _leaf_weights(fitted, auxiliary, rows.settle(regions).sample(most_rows, ALPHA_DRAW), posterior)
        )
    else:
        total = fitted.log_weight[auxiliary.leaf]
    return np.exp(total - log_sum_by(auxiliary.region, total, len(regions.leaves))[auxiliary.region])
